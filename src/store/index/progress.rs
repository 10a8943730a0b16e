//! How much of the logs the index has.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::store::change::Change;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(in crate::store) struct SegmentProgress {
    pub(in crate::store) indexed_to: u32,
    /// How many mirrored changes lie before `indexed_to`.
    pub(in crate::store) mirrored: u32,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(in crate::store) struct Progress {
    pub(in crate::store) segments: BTreeMap<u32, SegmentProgress>,
    pub(in crate::store) last_seq: u64,
    /// The latest TAI that the server chose, in nanoseconds.
    pub(in crate::store) last_chosen_tai: u64,
}

impl Progress {
    pub(in crate::store) fn of(&self, segment: u32) -> SegmentProgress {
        self.segments.get(&segment).copied().unwrap_or_default()
    }

    pub(in crate::store) fn note(&mut self, change: &Change) {
        self.last_seq = self.last_seq.max(change.seq);
        if let Some(name) = change.name.as_ref().filter(|_| change.chosen_tai) {
            self.last_chosen_tai = self.last_chosen_tai.max(name.tai.as_nanos());
        }
    }

    pub(super) fn extend(&mut self, later: &Self) {
        for (&id, &to) in &later.segments {
            let known = self.segments.entry(id).or_default();
            *known = to.max(*known);
        }
        self.last_seq = self.last_seq.max(later.last_seq);
        self.last_chosen_tai = self.last_chosen_tai.max(later.last_chosen_tai);
    }
}
