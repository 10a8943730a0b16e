//! A partition's changes that are not saved yet.

use std::collections::BTreeMap;
use std::ops::Bound;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::keys::{Key, Value};
use super::progress::Progress;
use crate::packet::{Hash, Tai};
use crate::store::record::{Entry, Place};

/// The record that a hash is read from, and its second copy.
#[derive(Clone, Copy)]
pub(super) struct Holder {
    seq: u64,
    first: Place,
    second: Option<Place>,
}

impl Holder {
    pub(super) fn places(&self) -> impl Iterator<Item = Place> + use<> {
        std::iter::once(self.first).chain(self.second)
    }
}

#[derive(Default)]
pub(super) struct Recent {
    /// A value of `None` hides the saved entry.
    pub(super) names: BTreeMap<Key, Option<Value>>,
    pub(super) changes: BTreeMap<u64, Value>,
    /// What is to be added to each group's saved usage.
    pub(super) usage: HashMap<Box<str>, i64>,
    pub(super) holders: HashMap<Hash, Holder>,
    /// The records that gc has copied a hash to, and with `false` those in which it has given it up.
    /// Only the partition that the hash's digest picks has these.
    pub(super) moved: HashMap<Hash, SmallVec<[(Place, bool); 2]>>,
    /// Of any version in `names`.
    pub(super) latest_tai: Tai,
    pub(super) has_detachments: bool,
    /// How far these changes go in the segments that only this partition has written.
    pub(super) progress: Progress,
}

impl Recent {
    pub(super) fn len(&self) -> usize {
        self.names.len() + self.changes.len() + self.holders.len() + self.moved.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len() == 0 && self.progress.segments.is_empty()
    }

    /// Notes a record's hashes. An older record of one is not needed, and need not be kept.
    pub(super) fn hold(&mut self, entry: &Entry) {
        let new = Holder { seq: entry.change.seq, first: entry.place(), second: None };
        let rank = |holder: &Holder| (holder.seq, holder.first.segment);
        for hash in entry.change.hashes() {
            let holder = self.holders.entry(hash).or_insert(new);
            if rank(&new) > rank(holder) {
                *holder = new;
            } else if rank(&new) == rank(holder) && new.first != holder.first {
                holder.second = Some(new.first);
            }
        }
    }

    /// Each place of a hash, and whether it holds it.
    pub(super) fn places(&self, hash: Hash) -> impl Iterator<Item = (Place, bool)> {
        let holder = self.holders.get(&hash).into_iter().flat_map(Holder::places);
        holder
            .map(|place| (place, true))
            .chain(self.moved.get(&hash).into_iter().flatten().copied())
    }

    pub(super) fn add_usage(&mut self, group: &str, bytes: i64) {
        match self.usage.get_mut(group) {
            Some(sum) => *sum = sum.saturating_add(bytes),
            None => drop(self.usage.insert(group.into(), bytes)),
        }
    }

    /// The first name at or after `key`, or going backwards the last one before it.
    pub(super) fn seek(&self, key: &[u8], forwards: bool) -> Option<(Key, Option<Value>)> {
        let (key, value) = if forwards {
            self.names.range::<[u8], _>((Bound::Included(key), Bound::Unbounded)).next()
        } else {
            self.names.range::<[u8], _>((Bound::Unbounded, Bound::Excluded(key))).next_back()
        }?;
        Some((Key::from_slice(key), value.as_deref().map(Value::from_slice)))
    }
}
