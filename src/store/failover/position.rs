//! What the tails so far amount to.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::tail::{Head, Piece};
use crate::store::catalog::{Catalog, TailMark};
use crate::store::epochs::Epochs;
use crate::store::segments::first_line;

/// A server would have to sleep through this many starts of others to find its next name free.
const MAX_FENCES: usize = 4096;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(in crate::store) struct Position {
    pub(in crate::store) mark: TailMark,
    pub(super) term: String,
    pub(super) history: String,
    pub(in crate::store) epochs: Epochs,
    pub(super) next_segment: u32,
    /// The length of each segment that no tail has closed.
    pub(in crate::store) open: BTreeMap<u32, u32>,
    /// Who need not wait for the lease. The empty id stands for any.
    pub(super) successor: Option<String>,
}

impl Position {
    /// Where the tails go on from the bucket's catalog, if it has any.
    pub(super) fn after(remote: &Catalog) -> Option<Self> {
        Some(Self {
            mark: remote.tail_mark()?.clone(),
            term: remote.epochs.current().into(),
            history: remote.history.clone(),
            epochs: remote.epochs.clone(),
            next_segment: remote.next_segment,
            open: BTreeMap::new(),
            successor: None,
        })
    }

    /// Where the next piece of a segment must start. `None` if all of it is known.
    pub(super) fn len_of(&self, id: u32, salt: &str) -> Option<u32> {
        let empty_len = || (id >= self.next_segment).then(|| first_line(id, salt).len() as u32);
        self.open.get(&id).copied().or_else(empty_len)
    }

    /// Whether `head` is of the next tail, and leaves no gap.
    pub(super) fn is_followed_by(&self, head: &Head) -> bool {
        let fits = |Piece { id, segment, start, end }: &Piece| {
            self.len_of(*id, &segment.salt).is_none_or(|len| len == *start && start <= end)
                && segment.end.is_none_or(|closed| closed == *end)
                && *id < head.next_segment
        };
        head.number == self.mark.next
            && (head.fence.is_some() || head.term == self.term)
            && head.pieces.iter().all(fits)
    }

    pub(super) fn advance(&mut self, head: &Head) {
        for Piece { id, segment, end, .. } in &head.pieces {
            match segment.end {
                None if self.len_of(*id, &segment.salt).is_some() => self.open.insert(*id, *end),
                _ => self.open.remove(id),
            };
        }
        self.next_segment = self.next_segment.max(head.next_segment);
        (self.mark.next, self.mark.below) = (head.number + 1, self.mark.below.max(head.below));
        self.successor.clone_from(&head.successor);
        let Some(fence) = &head.fence else { return };
        self.term.clone_from(&head.term);
        self.successor = Some(fence.server.clone());
        // Another history comes with a catalog of its own, and with no tails before that.
        if fence.history == self.history {
            self.epochs.clone_from(&fence.epochs);
        }
        self.mark.fences.insert(head.number);
        if self.mark.fences.len() > MAX_FENCES {
            self.mark.fences.pop_first();
        }
    }

    /// The head of a next tail that adds nothing.
    pub(super) fn next_head(&self) -> Head {
        let Self { mark, term, next_segment, .. } = self;
        let (number, below) = (mark.next, mark.below);
        Head { number, term: term.clone(), below, next_segment: *next_segment, ..Head::default() }
    }

    /// Whether `local`, all of whose segments are closed, has just the records that the tails have.
    pub(super) fn matches(&self, local: &Catalog) -> bool {
        let end_of = |id| local.segments.get(id).and_then(|segment| segment.end);
        (&local.history, local.next_segment) == (&self.history, self.next_segment)
            && self.open.iter().all(|(id, &len)| end_of(id) == Some(len))
    }
}
