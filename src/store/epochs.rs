//! Each start of a store is an epoch. A cursor names one, so it tells a folder that has been
//! rolled back or copied from the one that gave the cursor out.

use serde::{Deserialize, Serialize};

/// A cursor from before this many starts counts as one from another history.
const MAX_EPOCHS: usize = 256;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Epoch {
    name: String,
    /// Its changes lie below this number. The next start finds that out.
    end_seq: Option<u64>,
}

/// Oldest first.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Epochs(Vec<Epoch>);

impl Epochs {
    /// Ends the last epoch at `end_seq`, and begins the one called `name`.
    pub(super) fn begin(&mut self, name: String, end_seq: u64, history: &str) {
        match self.0.last_mut() {
            Some(last) => last.end_seq = Some(end_seq),
            // Before there were epochs, a cursor named the history.
            None => self.0.push(Epoch { name: history.into(), end_seq: Some(end_seq) }),
        }
        self.0.push(Epoch { name, end_seq: None });
        self.0.drain(..self.0.len().saturating_sub(MAX_EPOCHS));
    }

    pub(super) fn current(&self) -> &str {
        self.0.last().map_or("", |epoch| &epoch.name)
    }

    /// For a server that lacks the changes from `end_seq` on.
    pub(super) fn end_all_by(&mut self, end_seq: u64) {
        self.0.iter_mut().for_each(|it| it.end_seq = it.end_seq.map(|end| end.min(end_seq)));
    }

    /// The number below which the store has an epoch's changes. The present one has no end.
    pub(super) fn end_of(&self, name: &str) -> Option<u64> {
        self.0.iter().find(|epoch| epoch.name == name).map(|it| it.end_seq.unwrap_or(u64::MAX))
    }
}
