//! Erases one packet from every segment at once.

use foldhash::HashSet;

use super::Collector;
use super::mark::may_refer;
use crate::packet::{Hash, Head, Kind, Version};
use crate::store::record::Entry;
use crate::store::{StoreError, references};

/// What the logs have of a hash.
#[derive(Default)]
pub(crate) struct Holders {
    /// It and every packet around it, oldest first, each with its Plex's hash.
    pub(crate) versions: Vec<(Version, Hash)>,
    /// What those hold or link to.
    parts: HashSet<Hash>,
}

impl Collector<'_> {
    /// `None` if no record has the hash.
    pub(crate) fn holders(&mut self, hash: Hash) -> Result<Option<Holders>, StoreError> {
        let mut holders = Holders::default();
        for (id, segment) in &self.checkpoint()?.segments {
            for entry in self.entries(*id, segment)?.unwrap_or_default() {
                let is_held = entry.change.hashes().any(|layer| layer == hash);
                let may_be_held =
                    is_held || (hash.kind == Kind::Blob && entry.change.blob.is_none());
                if entry.change.detach || !may_be_held {
                    continue;
                }
                let parts = self.parts_of(&entry)?;
                if parts.contains(&hash) {
                    holders.parts.extend(parts);
                    let plex = entry.change.name.as_ref().map(|name| name.plex_hash());
                    let around = entry.change.events(|layer| layer.kind >= hash.kind);
                    holders
                        .versions
                        .extend(around.into_iter().filter_map(|it| Some((it.version, plex?))));
                }
            }
        }
        holders.versions.sort_by_key(|(version, _)| (version.tai, version.hash));
        holders.versions.dedup();
        Ok((!holders.parts.is_empty()).then_some(holders))
    }

    fn parts_of(&self, entry: &Entry) -> Result<Vec<Hash>, StoreError> {
        let mut parts: Vec<_> = entry.change.hashes().collect();
        if may_refer(entry)
            && let Some(body) =
                entry.location.read(&*self.store.segments.file(entry.location.segment)?)?
            && let Ok(head) = Head::parse(&body)
        {
            parts.extend(references(&head));
        }
        Ok(parts)
    }

    /// Erases `hash` and its holders, which must have been detached, and those of their parts that
    /// nothing else needs.
    pub(crate) fn purge(&mut self, hash: Hash, holders: Holders) -> Result<(), StoreError> {
        self.purged = holders.versions.iter().map(|it| it.0.hash).chain([hash]).collect();
        let parts: Vec<_> = holders.parts.difference(&self.purged).copied().collect();
        for &part in &parts {
            let state = self.store.view()?.state(part)?;
            if part.kind == Kind::Blob || state.is_none_or(|state| state.detached) {
                self.store.pins.add_candidate_unless_pinned(part);
            }
        }
        self.mark_referenced()?;
        for part in parts.into_iter().filter(|part| *part != Hash::of_blob(b"")) {
            if !self.is_candidate(part) {
                self.warn(format!("{part} stays, since it is in use. Purge it too if it must go"));
            }
        }
        let checkpoint = self.checkpoint()?;
        self.sweep(&Vec::from_iter(
            checkpoint.segments.iter().map(|(&id, segment)| (id, segment)),
        ))?;
        let is_left = self.store.view()?.has_record(hash)?;
        if is_left && !self.is_dry_run { Err(StoreError::NotPurged(hash)) } else { Ok(()) }
    }
}
