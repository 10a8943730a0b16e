//! From a hash to its records. The index has only candidates, and each record proves itself.

use std::ops::Range;

use smallvec::SmallVec;

use super::View;
use super::run::RunEntry;
use super::status::Status;
use crate::packet::{Hash, Kind};
use crate::runtime::read_lock;
use crate::store::StoreError;
use crate::store::record::{Entry, Place};
use crate::store::records::{AtPlace, Record};

pub(super) type Places = SmallVec<[Place; 4]>;

/// What the index has of a stored packet.
#[derive(Debug, Clone, Copy)]
pub(crate) struct State {
    /// The number of the latest change to it.
    pub(in crate::store) seq: u64,
    pub(crate) detached: bool,
}

/// The records that hold a hash.
#[derive(Default)]
pub(super) struct Holders {
    /// The one that it is read from, and its second copy.
    pub(super) newest: SmallVec<[Record; 2]>,
    pub(super) all: Places,
}

impl View<'_> {
    fn all_partitions(&self) -> Range<usize> {
        0..self.index.partition_count()
    }

    /// Where the hash may be, by the runs and the recent changes of `partitions`.
    fn places(&self, hash: Hash, partitions: Range<usize>) -> Result<Places, StoreError> {
        let (index, fingerprint) = (self.index, self.index.ids.fingerprint(hash));
        // In this order, since gc copies before it removes, and a table leaves after its run has come.
        let listing = index.records.segments.listing();
        let mut found = SmallVec::<[RunEntry; 4]>::new();
        let entry = |(place, is_held)| RunEntry { fingerprint, place, is_held };
        for partition in &index.partitions[partitions] {
            for table in partition.tables.load().recent() {
                found.extend(read_lock(table).places(hash).map(entry));
            }
        }
        for run in index.runs.current.load().iter() {
            index.checked(run.find(fingerprint, self.may_wait, &mut found))?;
        }
        found.sort_unstable();
        found.dedup_by_key(|entry| entry.place);
        found.retain(|entry| entry.is_held && !listing.was_removed(entry.place.segment));
        Ok(found.iter().map(|entry| entry.place).collect())
    }

    fn holders_among(&self, hash: Hash, partitions: Range<usize>) -> Result<Holders, StoreError> {
        let rank = |record: &Record| (record.entry.change.seq, record.entry.location.segment);
        // Each new start needs gc to have removed another segment in between.
        'anew: loop {
            let (mut holders, mut has_unreadable) = (Holders::default(), false);
            for place in self.places(hash, partitions.clone())? {
                let record = match self.at(place)? {
                    AtPlace::Removed => continue 'anew,
                    AtPlace::Record(record) if record.holds(hash) => record,
                    other => {
                        has_unreadable |= matches!(other, AtPlace::Unreadable);
                        continue;
                    }
                };
                holders.all.push(place);
                holders.newest.retain(|older| rank(older) >= rank(&record));
                if holders.newest.first().is_none_or(|newest| rank(newest) == rank(&record)) {
                    holders.newest.push(record);
                }
            }
            let is_damaged = has_unreadable && holders.all.is_empty();
            return if is_damaged { Err(StoreError::Damaged(hash)) } else { Ok(holders) };
        }
    }

    pub(super) fn holders(&self, hash: Hash) -> Result<Holders, StoreError> {
        self.holders_among(hash, self.all_partitions())
    }

    /// The record of a packet, and its second copy if it has one.
    pub(in crate::store) fn records(
        &self,
        hash: Hash,
    ) -> Result<SmallVec<[Record; 2]>, StoreError> {
        Ok(self.holders(hash)?.newest)
    }

    pub(in crate::store) fn at(&self, place: Place) -> Result<AtPlace, StoreError> {
        self.index.records.at(place, self.may_wait)
    }

    /// Whether a packet is stored: indexed or detached, sound or damaged.
    pub(crate) fn has_record(&self, hash: Hash) -> Result<bool, StoreError> {
        is_stored(self.holders(hash))
    }

    /// As [`Self::has_record`], without a look at what other partitions have just written. So a
    /// Blob that is new inside a Plex may be stored once more, which does no harm.
    pub(crate) fn has_blob(&self, blob: Hash) -> Result<bool, StoreError> {
        let own = self.index.partition_of(self.index.ids.of_digest(&blob.digest));
        is_stored(self.holders_among(blob, own..own + 1))
    }

    /// `None` if no record has the hash.
    pub(crate) fn state(&self, hash: Hash) -> Result<Option<State>, StoreError> {
        self.records(hash)?.first().map(|record| self.state_in(&record.entry, hash)).transpose()
    }

    /// The state of one of a record's layers, if it is read from that record.
    pub(in crate::store) fn state_if_read_from(
        &self,
        entry: &Entry,
        hash: Hash,
    ) -> Result<Option<State>, StoreError> {
        let places = self.places(hash, self.all_partitions())?;
        let is_here = |record: &Record| record.entry.location == entry.location;
        let is_read = places.contains(&entry.place())
            && (places.len() == 1 || self.records(hash)?.first().is_some_and(is_here));
        is_read.then(|| self.state_in(entry, hash)).transpose()
    }

    pub(super) fn state_in(&self, entry: &Entry, hash: Hash) -> Result<State, StoreError> {
        let change = &entry.change;
        let status = match change.name.as_ref().filter(|_| hash.kind != Kind::Blob) {
            // A new view, since this one's tables can be older than the record.
            Some(name) => Self::new(self.index, self.may_wait)
                .at_coordinate(name.coordinate.as_str(), |it, node| {
                    it.status(node, name.tai, hash)
                })?,
            None => Status::Unknown,
        };
        let (seq, detached) = (status.seq(), matches!(status, Status::Detached { .. }));
        Ok(State { seq: seq.unwrap_or(change.seq), detached })
    }
}

fn is_stored(holders: Result<Holders, StoreError>) -> Result<bool, StoreError> {
    match holders {
        Err(StoreError::Damaged(_)) => Ok(true),
        holders => Ok(!holders?.all.is_empty()),
    }
}
