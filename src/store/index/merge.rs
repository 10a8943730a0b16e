//! Merges runs of about one size, so that a look-up has few to ask.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use super::Index;
use super::run::{Run, RunEntry};
use crate::runtime::lock;
use crate::store::StoreError;
use crate::store::records::AtPlace;

/// Runs whose sizes lie within this factor are merged once there are this many.
const FAN_IN: usize = 4;
const MAX_INPUTS: usize = 16;
/// A hash with more places than this, such as the empty Blob's, loses its older ones.
const MAX_PLACES: usize = 4;

struct Input<'a> {
    run: &'a Run,
    next_page: usize,
    entries: std::vec::IntoIter<RunEntry>,
}

impl Input<'_> {
    fn peek(&mut self) -> Result<Option<RunEntry>, StoreError> {
        if self.entries.len() == 0 && self.next_page < self.run.page_count() {
            let (entries, page_count) = self.run.read_from(self.next_page)?;
            (self.entries, self.next_page) = (entries.into_iter(), self.next_page + page_count);
        }
        Ok(self.entries.as_slice().first().copied())
    }
}

/// Appends the entries of the lowest fingerprint that is left.
fn take_group(inputs: &mut [Input<'_>], group: &mut Vec<RunEntry>) -> Result<(), StoreError> {
    let mut lowest = u64::MAX;
    for input in &mut *inputs {
        lowest = input.peek()?.map_or(lowest, |entry| entry.fingerprint.min(lowest));
    }
    for input in inputs {
        while input.peek()?.is_some_and(|entry| entry.fingerprint == lowest) {
            group.extend(input.entries.next());
        }
    }
    Ok(())
}

impl Index {
    /// Does one merge that is due, if `has_room` for its bytes. False if it does none.
    pub(in crate::store) fn merge_once(
        &self,
        has_room: &dyn Fn(u64) -> bool,
    ) -> Result<bool, StoreError> {
        let tier = |run: &Arc<Run>| run.info.entry_count.max(1).ilog(FAN_IN);
        self.merge_picked(has_room, |mut idle| {
            idle.sort_by_key(|run| run.info.entry_count);
            let due = idle.chunk_by(|a, b| tier(a) == tier(b)).find(|runs| runs.len() >= FAN_IN);
            due.into_iter().flatten().take(MAX_INPUTS).cloned().collect()
        })
    }

    /// Rewrites each run of which half lies in segments that gc has removed.
    pub(super) fn shrink_runs(&self, has_room: &dyn Fn(u64) -> bool) -> Result<(), StoreError> {
        for run in self.runs.current.load_full().iter() {
            let (sample, listing) = (self.checked(run.sample())?, self.records.segments.listing());
            let dead = sample.iter().filter(|it| listing.was_removed(it.place.segment)).count();
            if 2 * dead >= sample.len() {
                let pick =
                    |idle: Vec<_>| idle.into_iter().filter(|it| Arc::ptr_eq(it, run)).collect();
                self.merge_picked(has_room, pick)?;
            }
        }
        Ok(())
    }

    /// `pick` gets the runs that no other thread is merging.
    fn merge_picked(
        &self,
        has_room: &dyn Fn(u64) -> bool,
        pick: impl FnOnce(Vec<Arc<Run>>) -> Vec<Arc<Run>>,
    ) -> Result<bool, StoreError> {
        let mut merging = lock(&self.merging);
        let current = self.runs.current.load_full();
        let runs =
            pick(current.iter().filter(|it| !merging.contains(&it.info.id)).cloned().collect());
        drop(current);
        if runs.is_empty() || !has_room(runs.iter().map(|run| run.bytes()).sum()) {
            return Ok(false);
        }
        let ids = Vec::from_iter(runs.iter().map(|run| run.info.id));
        merging.extend(&ids);
        drop(merging);
        let merged =
            self.checked(self.merge(&runs)).map(|run| self.runs.change(Some(run), &ids, |_| {}));
        lock(&self.merging).retain(|id| !ids.contains(id));
        merged.map(|()| true)
    }

    fn merge(&self, runs: &[Arc<Run>]) -> Result<Run, StoreError> {
        let listing = Arc::clone(&self.records.segments.listing());
        let input = |run| Input { run, next_page: 0, entries: Vec::new().into_iter() };
        let mut inputs = Vec::from_iter(runs.iter().map(|run| input(&**run)));
        // In falling order, so that its entries come off the end.
        let mut group = Vec::new();
        let mut next = || {
            while group.is_empty() {
                take_group(&mut inputs, &mut group)?;
                match group.len() {
                    _ if self.stop.is_set() => return Err(StoreError::Cancelled),
                    0 => return Ok(None),
                    1 => {}
                    _ => {
                        group.sort_unstable();
                        group.dedup_by_key(|entry| entry.place);
                        group.reverse();
                    }
                }
                group.retain(|entry| !listing.was_removed(entry.place.segment));
                if group.iter().filter(|entry| entry.is_held).count() > MAX_PLACES {
                    self.drop_older_places(&mut group)?;
                }
            }
            Ok(group.pop())
        };
        let capacity = runs.iter().map(|run| run.info.entry_count).sum();
        self.runs.write(capacity, std::iter::from_fn(|| next().transpose()))
    }

    /// Leaves a place out if its hash is read from another. Hashes can share the fingerprint.
    fn drop_older_places(&self, group: &mut Vec<RunEntry>) -> Result<(), StoreError> {
        let (view, mut newest) = (self.view(true)?, foldhash::HashMap::default());
        let mut kept = Vec::new();
        for &entry in group.iter() {
            let is_its = |hash: &_| self.ids.fingerprint(*hash) == entry.fingerprint;
            if entry.is_held
                && let AtPlace::Record(record) = self.records.at(entry.place, true)?
                && let Some(hash) = record.entry.change.hashes().find(is_its)
            {
                let places: &Vec<_> = match newest.entry(hash) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(slot) => {
                        slot.insert(view.records(hash)?.iter().map(|it| it.entry.place()).collect())
                    }
                };
                if !places.is_empty() && !places.contains(&entry.place) {
                    continue;
                }
            }
            kept.push(entry);
        }
        *group = kept;
        Ok(())
    }
}
