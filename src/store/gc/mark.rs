//! Finds out what is garbage.

use std::sync::LazyLock;

use super::Collector;
use crate::packet::{Hash, Kind};
use crate::store::catalog::Segment;
use crate::store::index::State;
use crate::store::record::Entry;
use crate::store::{StoreError, references};

static EMPTY_BLOB: LazyLock<Hash> = LazyLock::new(|| Hash::of_blob(b""));

/// Whether only its head can tell what a record refers to.
pub(super) fn may_refer(entry: &Entry) -> bool {
    entry.change.mirrored || entry.change.blob.is_none_or(|blob| blob == EMPTY_BLOB.digest)
}

impl Collector<'_> {
    /// The layers that are read from this record and no other, outermost first.
    pub(super) fn layers_read_from(&self, entry: &Entry) -> Result<Vec<(Hash, State)>, StoreError> {
        let (view, mut layers) = (self.store.view()?, Vec::new());
        for hash in entry.change.hashes().filter(|_| !entry.change.detach) {
            layers.extend(view.state_if_read_from(entry, hash)?.map(|state| (hash, state)));
        }
        Ok(layers)
    }

    pub(super) fn find_candidates(&mut self, id: u32, segment: &Segment) -> Result<(), StoreError> {
        for entry in self.entries(id, segment)?.unwrap_or_default() {
            for (hash, state) in self.layers_read_from(&entry)? {
                if state.seq >= self.horizon || !(state.detached || hash.kind == Kind::Blob) {
                    break;
                }
                self.store.pins.add_candidate_unless_pinned(hash);
            }
        }
        Ok(())
    }

    /// A write that ended before the candidates were found is in this checkpoint. A later one has
    /// a pin, which marks what it needs.
    pub(super) fn mark_referenced(&mut self) -> Result<(), StoreError> {
        if self.store.pins.lock().candidates.is_empty() {
            return Ok(());
        }
        for (id, segment) in &self.checkpoint()?.segments {
            match self.entries(*id, segment)? {
                Some(entries) => entries.iter().try_for_each(|entry| self.mark_needed_by(entry))?,
                None => self.mark_every_blob(),
            }
        }
        self.trace_newly_live()
    }

    /// The Blob that this record renews, while the renewal is within the grace period.
    pub(super) fn young_renewal(&self, entry: &Entry) -> Option<[u8; 32]> {
        entry.change.renewed_blob.filter(|_| entry.change.seq >= self.horizon)
    }

    fn mark_needed_by(&mut self, entry: &Entry) -> Result<(), StoreError> {
        // A purge knows no grace period.
        if let Some(digest) = self.young_renewal(entry).filter(|_| self.purged.is_empty()) {
            self.store.pins.lock().mark_live(Hash { kind: Kind::Blob, digest });
        }
        let has_candidate_part = entry.change.hashes().skip(1).any(|hash| self.is_candidate(hash));
        if !has_candidate_part && !may_refer(entry) {
            return Ok(());
        }
        let layers = self.layers_read_from(entry)?;
        let stays = |hash: &Hash| hash.kind != Kind::Blob && !self.is_candidate(*hash);
        let Some(outer) = layers.iter().map(|layer| layer.0).find(stays) else { return Ok(()) };
        let inner = entry.change.hashes().filter(|hash| hash.kind < outer.kind);
        inner.for_each(|hash| self.store.pins.lock().mark_live(hash));
        if may_refer(entry) { self.mark_references_of(outer) } else { Ok(()) }
    }

    pub(super) fn trace_newly_live(&mut self) -> Result<(), StoreError> {
        loop {
            let Some(hash) = self.store.pins.lock().newly_live.pop() else { return Ok(()) };
            // A write can ask for a packet that has been dropped already.
            if self.store.view()?.has_record(hash)? {
                self.mark_references_of(hash)?;
            }
        }
    }

    fn mark_references_of(&mut self, hash: Hash) -> Result<(), StoreError> {
        match self.store.read_blocking(hash) {
            Ok(stored) => {
                let (head, mut pins) = (stored.head(), self.store.pins.lock());
                head.hashes().chain(references(&head)).for_each(|hash| pins.mark_live(hash));
            }
            Err(StoreError::Damaged(_)) => {
                self.warn(format!("{hash} is damaged and may need any Blob, so every Blob stays"));
                self.mark_every_blob();
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn mark_every_blob(&self) {
        self.store.pins.lock().candidates.retain(|hash| hash.kind != Kind::Blob);
    }
}
