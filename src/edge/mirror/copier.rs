//! Copies and withdraws versions of one prefix, and remembers those that could not be copied.

use std::collections::HashMap;

use super::context::Context;
use super::sink::OrderedSink;
use crate::client::{Client, Error, Sink};
use crate::packet::{Hash, Packet, Version};
use crate::repo::ReplicaWrite;

pub(super) const BATCH_VERSIONS: usize = 1024;
const MAX_INCOMPLETE: usize = 10_000;

pub(super) struct Copier<'a> {
    context: &'a Context,
    /// Versions that the origin has and that could not be copied whole.
    incomplete: HashMap<Hash, Version>,
    /// There were more of those than are remembered, so only a comparison finds them again.
    pub(super) has_forgotten: bool,
    /// Versions that wait for their turn are lost with a connection, so a failure halves this.
    batch_len: usize,
    /// The packets that came with the latest events, and need no request.
    pub(super) pushed: HashMap<Hash, Packet>,
}

impl<'a> Copier<'a> {
    pub(super) fn new(context: &'a Context, incomplete: &[String]) -> Self {
        let versions = incomplete.iter().filter_map(|text| text.parse::<Version>().ok());
        let incomplete = versions.map(|version| (version.hash, version)).collect();
        Self {
            context,
            incomplete,
            has_forgotten: false,
            batch_len: BATCH_VERSIONS,
            pushed: HashMap::new(),
        }
    }

    pub(super) fn incomplete(&self) -> impl ExactSizeIterator<Item = &Version> {
        self.incomplete.values()
    }

    /// The versions appear in the order of the list.
    pub(super) fn copy(
        &mut self,
        origin: &mut Client,
        versions: &[Version],
        checks_pieces: bool,
    ) -> Result<(), Error> {
        let versions = Vec::from_iter(versions.iter().filter(|it| self.context.owns(it)).cloned());
        for versions in versions.chunks(self.batch_len) {
            let mut sink =
                OrderedSink::new(self.context, versions, checks_pieces, &mut self.pushed);
            let copied = origin.copy_to(versions, &mut sink).inspect_err(|_| {
                self.batch_len = versions.len().div_ceil(2);
                let _ = sink.flush();
            })?;
            sink.finish()?;
            self.batch_len = (self.batch_len * 2).min(BATCH_VERSIONS);
            self.note_incomplete(versions, copied.incomplete);
        }
        Ok(())
    }

    fn note_incomplete(&mut self, tried: &[Version], failures: Vec<(Version, Error)>) {
        let known: HashMap<_, _> = tried
            .iter()
            .filter_map(|version| self.incomplete.remove_entry(&version.hash))
            .collect();
        for (version, cause) in failures {
            if self.incomplete.len() >= MAX_INCOMPLETE {
                self.has_forgotten = true;
                continue;
            }
            if !known.contains_key(&version.hash) {
                tracing::warn!("cannot copy {version} yet: {cause}");
            }
            self.incomplete.insert(version.hash, version);
        }
    }

    /// Seals go first, since a Plex stays while a Seal is around it.
    pub(super) fn withdraw(&mut self, versions: &[Version]) -> Result<(), Error> {
        for are_seals in [true, false] {
            let layer = versions.iter().filter(|version| version.signer.is_some() == are_seals);
            let layer = layer.filter(|version| self.context.owns(version));
            self.context.write(layer.cloned().map(ReplicaWrite::Withdraw).collect())?;
        }
        versions.iter().for_each(|version| drop(self.incomplete.remove(&version.hash)));
        Ok(())
    }
}
