//! What gc does to the index. None of it changes which versions are indexed.

use super::Index;
use super::apply::set_layer;
use super::generations::digest_key;
use super::keys::KeptChange;
use super::progress::SegmentProgress;
use super::status::Status;
use crate::packet::{Hash, Kind};
use crate::runtime::lock;
use crate::store::StoreError;
use crate::store::record::{Entry, Location, Place};

impl Index {
    fn note_moved(&self, hash: Hash, place: Place, is_held: bool) -> Result<(), StoreError> {
        self.change_partition(self.partition_of(self.ids.of_digest(&hash.digest)), |batch| {
            batch.active().moved.entry(hash).or_default().push((place, is_held));
            Ok(())
        })
    }

    /// Has `layers` read from `copy`, unless a write has given them a newer record.
    pub(in crate::store) fn note_copy(
        &self,
        copy: &Entry,
        layers: &[Hash],
    ) -> Result<(), StoreError> {
        layers.iter().try_for_each(|&hash| self.note_moved(hash, copy.place(), true))?;
        let is_named = !copy.is_copy && layers.iter().any(|hash| hash.kind != Kind::Blob);
        let Some(name) = copy.change.name.as_ref().filter(|_| is_named) else { return Ok(()) };
        // Brings the pages in, so that the partition's writer does not wait for the disk below.
        self.view(true)?.known(name)?;
        self.change_partition(self.partition_of(self.ids.of_change(&copy.change)), |batch| {
            let known = batch.table().known(&self.ids, name)?;
            for (layer, &old) in name.layers().zip(&known.layers) {
                if matches!(old, Status::Indexed { seq, .. } if seq == copy.change.seq) {
                    set_layer(batch.active(), &known.node, name, copy, layer, old);
                }
            }
            Ok(())
        })?;
        self.advance_generations([copy].into_iter());
        Ok(())
    }

    /// Says that every record up to there has been noted, in a segment that no partition's log writes.
    pub(in crate::store) fn note_copied_to(&self, (segment, progress): (u32, SegmentProgress)) {
        lock(&self.pending).segments.insert(segment, progress);
    }

    /// Every place of a Blob or a detached packet. None if a write has replaced its record `from`.
    pub(in crate::store) fn places_to_drop(
        &self,
        hash: Hash,
        from: Location,
    ) -> Result<Vec<(Hash, Place)>, StoreError> {
        let view = self.view(true)?;
        let holders = view.holders(hash)?;
        let may_go = match holders.newest.first().filter(|it| it.entry.location == from) {
            Some(record) => hash.kind == Kind::Blob || view.state_in(&record.entry, hash)?.detached,
            None => false,
        };
        Ok(holders.all.iter().filter(|_| may_go).map(|&place| (hash, place)).collect())
    }

    pub(in crate::store) fn drop_places(&self, places: &[(Hash, Place)]) -> Result<(), StoreError> {
        for &(hash, place) in places {
            self.note_moved(hash, place, false)?;
            self.hash_generations.advance(digest_key(hash));
        }
        Ok(())
    }

    /// Has caches look these up again.
    pub(in crate::store) fn outdate_hashes(&self, hashes: impl Iterator<Item = Hash>) {
        hashes.for_each(|hash| self.hash_generations.advance(digest_key(hash)));
    }

    /// Saves an index that needs nothing of a segment with these records, and does not know it.
    pub(in crate::store) fn forget_segment(
        &self,
        id: u32,
        entries: &[Entry],
    ) -> Result<(), StoreError> {
        for entry in entries.iter().filter(|entry| entry.change.name.is_some()) {
            self.keep_change(entry)?;
            self.save_if_due()?;
        }
        self.save_all()?;
        let _none_moves = lock(&self.saving_all);
        self.runs.change(None, &[], |state| state.progress.segments.retain(|&its, _| its != id));
        self.runs.save()
    }

    /// If the history reads a change from this record, it gets the change itself.
    fn keep_change(&self, entry: &Entry) -> Result<(), StoreError> {
        let (seq, number) =
            (entry.change.seq, self.partition_of(self.ids.of_change(&entry.change)));
        if seq < self.first_kept_change() {
            return Ok(());
        }
        let kept = self.view(true)?.in_partition(number, |table| table.change_from(seq))?;
        if kept != Some((seq, KeptChange::InRecord(entry.place()).encode())) {
            return Ok(());
        }
        self.change_partition(number, |batch| {
            batch.active().changes.insert(seq, KeptChange::Encoded(&entry.encoded_change).encode());
            Ok(())
        })
    }
}
