//! The latest changes in the order of their numbers, for watchers that resume.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use super::keys::{self, CHANGES, KeptChange, Value};
use super::{Index, View};
use crate::store::change::Change;
use crate::store::records::AtPlace;
use crate::store::{Event, StoreError};

impl Index {
    pub(in crate::store) fn first_kept_change(&self) -> u64 {
        self.first_kept_seq.load(SeqCst)
    }

    /// Gives up all but the latest saved changes. Each partition drops its own at its next save.
    pub(super) fn shorten_history(&self) -> Result<(), StoreError> {
        let tables = Vec::from_iter(self.partitions.iter().map(|it| it.table(true)));
        let metas = || tables.iter().map(|table| table.tables.stored.meta);
        let mut first_kept = metas().map(|meta| meta.first_kept_seq).max().unwrap_or(0);
        let excess =
            metas().map(|meta| meta.kept_count).sum::<u64>().saturating_sub(self.history_len);
        if excess > 0 {
            let mut keys = Vec::from_iter(tables.iter().map(|table| table.saved_keys(CHANGES)));
            let mut next_of = |number: usize| {
                let key = self.checked(keys[number].next().transpose());
                key.map(|key| key.map(|key| Reverse((keys::seq_of(&key), number))))
            };
            let oldest = (0..tables.len()).filter_map(|number| next_of(number).transpose());
            let mut oldest: BinaryHeap<_> = oldest.collect::<Result<_, _>>()?;
            for _ in 0..excess {
                let Some(Reverse((seq, number))) = oldest.pop() else { break };
                first_kept = first_kept.max(seq + 1);
                oldest.extend(next_of(number)?);
            }
        }
        self.first_kept_seq.fetch_max(first_kept, SeqCst);
        Ok(())
    }
}

impl View<'_> {
    /// The events of up to `limit` changes in `range`, and where the rest start. `None` if some
    /// of them are no longer kept.
    pub(crate) fn changes(
        &self,
        mut range: Range<u64>,
        limit: usize,
    ) -> Result<Option<(Vec<Event>, u64)>, StoreError> {
        let head = |number, seq| self.in_partition(number, |table| table.change_from(seq));
        let heads = (0..self.index.partition_count()).map(|number| head(number, range.start));
        let mut heads: Vec<_> = heads.collect::<Result<_, _>>()?;
        // Asked once the view has its tables, so that none of them has dropped more.
        if range.start < self.index.first_kept_change() {
            return Ok(None);
        }
        let (start, mut events) = (range.start, Vec::new());
        for _ in 0..limit {
            let next = heads.iter().enumerate().filter_map(|(at, it)| Some((at, it.as_ref()?)));
            let next = next.min_by_key(|(_, (seq, _))| seq).filter(|it| it.1.0 < range.end);
            let Some((number, &(seq, ref value))) = next else {
                return Ok(Some((events, range.end)));
            };
            let step = self.kept_change(number, seq, value);
            match step.and_then(|change| Ok((change, head(number, seq + 1)?))) {
                Ok((Some(change), following)) => {
                    events.extend(change.events(|_| true));
                    (heads[number], range.start) = (following, seq + 1);
                }
                Ok((None, _)) | Err(StoreError::Uncached(_)) if range.start > start => break,
                Ok((None, _)) => return Ok(None),
                Err(error) => return Err(error),
            }
        }
        Ok(Some((events, range.start)))
    }

    /// `None` if damage has taken it.
    fn kept_change(
        &self,
        partition: usize,
        seq: u64,
        value: &Value,
    ) -> Result<Option<Change>, StoreError> {
        let place = match KeptChange::decode(value) {
            Some(KeptChange::InRecord(place)) => place,
            Some(KeptChange::Encoded(change)) => return Ok(Change::decode(change)),
            None => return self.index.checked(Err(StoreError::IndexDamaged)),
        };
        match self.at(place)? {
            AtPlace::Record(record) => Ok(Some(record.entry.change).filter(|it| it.seq == seq)),
            AtPlace::Unreadable => Ok(None),
            // gc has put the change itself into the index since this view began.
            AtPlace::Removed => {
                let view = Self::new(self.index, self.may_wait);
                match view.in_partition(partition, |table| table.change_from(seq))? {
                    Some((found, now)) if found == seq && now != *value => {
                        view.kept_change(partition, seq, &now)
                    }
                    _ => Ok(None),
                }
            }
        }
    }
}
