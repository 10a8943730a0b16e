//! The edge's repository as the target of one copy. Packets arrive in any order, and versions
//! appear in the order in which they were asked for.

use std::collections::{BTreeSet, HashMap};

use bytes::Bytes;

use super::context::Context;
use crate::client::{Error, Sink};
use crate::edge::error::store_failure;
use crate::packet::{Hash, Kind, Packet, Urc, Version};
use crate::repo::ReplicaWrite;
use crate::store::{LARGE_DATA_BYTES, Pin, StoreError, references};

const BATCH_WRITES: usize = 1024;
const BATCH_BYTES: usize = 8 << 20;
/// Beyond this, versions no longer wait for their turn. Only very long heads can get there.
const MAX_WAITING_BYTES: usize = 96 << 20;

pub(super) struct OrderedSink<'a> {
    context: &'a Context,
    /// A version that is here may still lack a piece, since records have been lost.
    checks_pieces: bool,
    /// Each version's place in the order.
    ranks: HashMap<Hash, usize>,
    /// The places of those that are lacking and have not come yet.
    awaited: BTreeSet<usize>,
    blobs: Vec<ReplicaWrite>,
    /// Versions without their large data. A nested manifest has no place, and waits for nothing.
    waiting: Vec<(Option<usize>, Bytes)>,
    waiting_bytes: usize,
    unflushed_bytes: usize,
    /// Keeps gc away from each Blob until the version around it is there.
    pins: Vec<Pin<'a>>,
    pushed: &'a mut HashMap<Hash, Packet>,
}

impl<'a> OrderedSink<'a> {
    pub(super) fn new(
        context: &'a Context,
        versions: &[Version],
        checks_pieces: bool,
        pushed: &'a mut HashMap<Hash, Packet>,
    ) -> Self {
        Self {
            context,
            checks_pieces,
            ranks: versions.iter().map(|version| version.hash).zip(0..).collect(),
            awaited: BTreeSet::new(),
            blobs: Vec::new(),
            waiting: Vec::new(),
            waiting_bytes: 0,
            unflushed_bytes: 0,
            pins: Vec::new(),
            pushed,
        }
    }

    /// Stores the versions that waited for one that has not come.
    pub(super) fn finish(mut self) -> Result<(), Error> {
        self.awaited.clear();
        self.flush()
    }

    fn is_lacking(&self, item: &Urc) -> Result<bool, StoreError> {
        let store = &self.context.repository.store;
        let present = match item {
            Urc::Hash(hash) => match store.view()?.state(*hash) {
                Err(StoreError::Damaged(_)) => None,
                state => state?.filter(|it| !it.detached).map(|_| *hash),
            },
            Urc::Name(coordinate, selector) => {
                store.view()?.tip(coordinate, selector)?.map(|tip| tip.hash)
            }
        };
        let Some(hash) = present.filter(|hash| self.checks_pieces && hash.kind != Kind::Blob)
        else {
            return Ok(present.is_none());
        };
        let parts = match store.read_blocking(hash) {
            Err(StoreError::Damaged(_)) => return Ok(true),
            stored => references(&stored?.head()),
        };
        let view = store.view()?;
        for part in parts {
            // Fetching a manifest again has the copy go through its own pieces.
            if part.kind != Kind::Blob || !view.has_record(part)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Sink for OrderedSink<'_> {
    fn lacks(&mut self, items: &[Urc]) -> Result<Vec<bool>, Error> {
        let mut lacking = Vec::with_capacity(items.len());
        for item in items {
            let version = match item {
                Urc::Name(_, selector) => selector.hash,
                Urc::Hash(piece) => {
                    self.pins.extend(self.context.repository.store.pin(vec![*piece]));
                    if let Some(rank) = self.ranks.remove(piece) {
                        self.awaited.remove(&rank);
                    }
                    None
                }
            };
            let lacks = self.is_lacking(item).map_err(store_failure)?;
            self.awaited.extend(version.filter(|_| lacks).and_then(|hash| self.ranks.get(&hash)));
            lacking.push(lacks);
        }
        Ok(lacking)
    }

    fn take_received(&mut self, item: &Urc) -> Option<Packet> {
        let Urc::Name(_, selector) = item else { return None };
        self.pushed.remove(&selector.hash?).filter(|packet| item.matches(&packet.head()))
    }

    fn put(&mut self, packet: Packet) -> Result<(), Error> {
        self.unflushed_bytes += packet.bytes().len();
        let head = packet.head();
        // Or a manifest's link would let one origin write under another's prefix.
        if let Some(version) = head.version().filter(|it| self.context.is_anothers(it)) {
            tracing::warn!("{version} is left out, since another origin has that prefix");
            return Ok(());
        }
        let is_large = head.frame.data_len > LARGE_DATA_BYTES;
        if head.plex.is_some() {
            let len = if is_large { head.frame.head_len } else { packet.bytes().len() };
            let rank = self.ranks.get(&packet.hash()).copied();
            if let Some(rank) = &rank {
                self.awaited.remove(rank);
            }
            // A copy, since the packet may be part of a much larger buffer.
            self.waiting.push((rank, Bytes::copy_from_slice(&packet.bytes()[..len])));
            self.waiting_bytes += len;
        }
        if is_large || head.plex.is_none() {
            self.pins.extend(self.context.repository.store.pin(vec![head.blob]));
            let blob = std::iter::successors(Some(packet), Packet::inner).last();
            self.blobs.extend(blob.map(ReplicaWrite::Store));
        }
        if self.waiting_bytes > MAX_WAITING_BYTES {
            self.awaited.clear();
        }
        let is_full = self.unflushed_bytes >= BATCH_BYTES || self.blobs.len() >= BATCH_WRITES;
        if is_full { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.unflushed_bytes = 0;
        // After a failure nothing may be indexed, since its Blob may not be there.
        let mut waiting = std::mem::take(&mut self.waiting);
        self.context.write(std::mem::take(&mut self.blobs))?;
        waiting.sort_by_key(|version| version.0);
        let turn = self.awaited.first().copied().unwrap_or(usize::MAX);
        let later = waiting.split_off(waiting.partition_point(|version| version.0 < Some(turn)));
        for versions in waiting.chunks(BATCH_WRITES) {
            let writes = versions.iter().map(|version| ReplicaWrite::Index(version.1.clone()));
            self.context.write(writes.collect())?;
        }
        self.waiting_bytes = later.iter().map(|version| version.1.len()).sum();
        self.waiting = later;
        Ok(())
    }
}
