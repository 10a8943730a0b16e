//! What the active server's records and gc do to a standby's index.

use std::collections::BTreeMap;

use crate::runtime::{read_lock, write_lock};
use crate::store::change::Change;
use crate::store::epochs::Epochs;
use crate::store::index::SegmentProgress;
use crate::store::record::Entry;
use crate::store::scan::Scanner;
use crate::store::{Event, Store, StoreError};

/// As many as one of the active server's batches can have.
const APPLIED_AT_ONCE: usize = 1024;

impl Store {
    /// In the order of their numbers, which is one that the active server could have shown.
    pub(super) fn apply_received(
        &self,
        entries: &mut [Entry],
        progress: &BTreeMap<u32, SegmentProgress>,
        announce: &mut dyn FnMut(&[Event]),
    ) -> Result<(), StoreError> {
        entries.sort_by_key(|entry| entry.change.seq);
        entries.last().inspect(|last| self.sequence.receive(last.change.seq + 1));
        for entries in entries.chunks(APPLIED_AT_ONCE) {
            self.note_chosen_tai(entries);
            let events = self.index.apply_in_order(entries)?;
            let stored = entries.iter().map(|entry| &entry.change).filter(|change| !change.detach);
            self.damage.end(stored.flat_map(Change::hashes));
            announce(&events);
            self.index.save_if_due()?;
        }
        progress.iter().for_each(|(&id, &to)| self.index.note_copied_to((id, to)));
        Ok(())
    }

    /// Every change below `below` has been announced.
    pub(super) fn follow_epochs(&self, epochs: &Epochs, below: u64) {
        if *read_lock(&self.epochs) != *epochs {
            write_lock(&self.epochs).clone_from(epochs);
        }
        self.sequence.settle_received(below);
    }

    /// The copies of what was still needed have come before.
    pub(super) fn remove_received(&self, id: u32) -> Result<(), StoreError> {
        let Some(segment) = self.segments.with_catalog(|it| it.segments.get(&id).cloned()) else {
            return Ok(());
        };
        let entries = Scanner::new(&*self.segments.file(id)?, id, &segment)?.contents(0)?.entries;
        self.remove_segment(id, &entries)?;
        self.index.outdate_hashes(entries.iter().flat_map(|entry| entry.change.hashes()));
        Ok(())
    }
}
