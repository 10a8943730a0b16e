//! One shard's reads of what the cache has, in memory or on the disk.

use std::cell::RefCell;
use std::sync::Arc;

use foldhash::HashSet;

use super::context::Context;
use super::era::Era;
use super::flight::Answer;
use super::holdings::{Holdings, is_blob};
use super::key::Key;
use super::memory::{Absence, Held, OwnCopies, Use};
use crate::packet::{Kind, MARKLINE_BYTES, Urc};
use crate::repo::owner_among;
use crate::runtime::Signal;
use crate::store::{FileSpan, LARGE_DATA_BYTES, ShardReadCounts, Stored};

/// A Blob's record above this has large data.
const LARGE_RECORD_BYTES: usize = 2 * LARGE_DATA_BYTES;

/// What the cache has for an address. The origin may no longer vouch for it.
pub(super) enum Known {
    InMemory(Held),
    OnDisk(Held),
    Absent(Absence),
}

impl Known {
    pub(super) fn held(&self) -> Option<&Held> {
        match self {
            Self::InMemory(held) | Self::OnDisk(held) => Some(held),
            Self::Absent(_) => None,
        }
    }

    pub(super) fn era(&self) -> Era {
        match self {
            Self::InMemory(held) | Self::OnDisk(held) => held.era,
            Self::Absent(absence) => absence.era,
        }
    }
}

pub(super) struct LocalReader {
    pub(super) context: Arc<Context>,
    pub(super) counts: ShardReadCounts,
    copies: RefCell<OwnCopies>,
    checking: RefCell<HashSet<Key>>,
    checked: Signal,
}

struct Checking<'a>(&'a LocalReader, Key);

impl<'a> Checking<'a> {
    fn begin(reader: &'a LocalReader, key: Key) -> Self {
        reader.checking.borrow_mut().insert(key);
        Self(reader, key)
    }
}

impl Drop for Checking<'_> {
    fn drop(&mut self) {
        self.0.checking.borrow_mut().remove(&self.1);
        self.0.checked.notify();
    }
}

impl LocalReader {
    pub(super) fn new(context: Arc<Context>, counts: ShardReadCounts) -> Self {
        let (copies, (checking, checked)) =
            (OwnCopies::new(&context.holdings.memory), Default::default());
        Self { copies: copies.into(), context, counts, checking, checked }
    }

    fn holdings(&self) -> &Holdings {
        &self.context.holdings
    }

    /// A small packet that is still right, if it can be had without a wait.
    pub(super) fn at_hand(&self, key: Key, is_blob: bool) -> Option<Stored> {
        let Some(held) = self.copies.borrow_mut().get(&self.holdings().memory, key) else {
            return self.in_page_cache(key, is_blob);
        };
        held.stored.prefetch();
        let is_right =
            is_blob || self.context.upstreams[held.origin as usize].vouches_for(held.era);
        (is_right && held.stored.is_whole()).then(|| {
            self.count_hit(key, &held.stored, true);
            held.stored
        })
    }

    fn in_page_cache(&self, key: Key, is_blob: bool) -> Option<Stored> {
        let disk = &self.holdings().disk;
        let slot = disk.find(key).filter(|slot| slot.len as usize <= LARGE_RECORD_BYTES)?;
        let origin =
            self.context.upstreams.iter().position(|it| is_blob || it.vouches_for(slot.era))?;
        let stored = Stored::from_bytes(disk.read_at_once(key, slot)?).filter(Stored::is_whole)?;
        let held = Held { stored, era: slot.era, origin: origin as u32 };
        self.holdings().promote(key, slot, &held);
        self.count_hit(key, &held.stored, false);
        Some(held.stored)
    }

    /// Counts it as a hit.
    pub(super) fn serve(&self, key: Key, known: Known) -> Answer {
        match known {
            Known::Absent(absence) => {
                self.counts.memory_hits.add(1);
                absence.refusal.map_or(Answer::Absent, Answer::Forbidden)
            }
            Known::InMemory(held) => {
                self.count_hit(key, &held.stored, true);
                Answer::Packet(held.stored)
            }
            Known::OnDisk(held) => {
                self.count_hit(key, &held.stored, false);
                Answer::Packet(held.stored)
            }
        }
    }

    fn count_hit(&self, key: Key, stored: &Stored, is_from_memory: bool) {
        let Holdings { memory, disk, keys, .. } = self.holdings();
        let usage = memory.note_use(key);
        if usage == Use::Awaited {
            return self.counts.disk_misses.add(1);
        }
        if usage == Use::FirstHit || !is_from_memory {
            disk.note_hit(key);
        }
        if !stored.is_whole() {
            disk.note_hit(keys.of(&stored.head().blob.into()));
        }
        if is_from_memory && stored.is_whole() {
            &self.counts.memory_hits
        } else {
            &self.counts.disk_hits
        }
        .add(1);
    }

    /// Large data is attached.
    pub(super) async fn look_up(&self, address: &Urc, key: Key) -> Option<Known> {
        let in_memory = self.copies.borrow_mut().get(&self.holdings().memory, key);
        let is_in_memory = in_memory.is_some();
        let mut held = match in_memory {
            Some(held) => held,
            None => match self.read_from_disk(address, key).await {
                Some(held) => held,
                None => return self.holdings().memory.absence(key).map(Known::Absent),
            },
        };
        if !held.stored.is_whole() {
            let blob = self.holdings().keys.of(&held.stored.head().blob.into());
            let data = self.checked_span(blob, Some(held.stored.data_len())).await;
            if data.is_none() {
                self.holdings().forget(key);
            }
            held.stored.attached_data = Some(data?.into());
        }
        Some(if is_in_memory { Known::InMemory(held) } else { Known::OnDisk(held) })
    }

    /// The last `len` bytes of a Blob's record, or all. A shard's readers share one check of it.
    async fn checked_span(&self, key: Key, len: Option<usize>) -> Option<FileSpan> {
        let disk = &self.holdings().disk;
        let is_free = || (!self.checking.borrow().contains(&key)).then_some(());
        self.checked.wait_for(is_free).await;
        let slot = disk.find(key)?;
        let _checking = disk.needs_check(slot).then(|| Checking::begin(self, key));
        disk.checked_span(key, slot, len.unwrap_or(slot.len as usize)).await
    }

    async fn read_from_disk(&self, address: &Urc, key: Key) -> Option<Held> {
        let disk = &self.holdings().disk;
        let slot = disk.find(key)?;
        let bytes = if is_blob(address) && slot.len as usize > LARGE_RECORD_BYTES {
            let (blob, mut start) =
                (self.checked_span(key, None).await?, vec![0; 2 * MARKLINE_BYTES]);
            blob.file.read_async(&mut start, blob.offset).await.ok()?;
            start.into()
        } else {
            disk.read(key, slot).await?
        };
        let stored = Stored::from_bytes(bytes)?;
        let routes = &self.context.repository.followed.upstreams;
        let origin = match address {
            Urc::Hash(hash) if hash.kind == Kind::Blob => 0,
            Urc::Hash(_) => owner_among(routes, &stored.head().version()?.to_string())?,
            Urc::Name(coordinate, _) => {
                owner_among(routes, &[coordinate.as_str(), "/|/"].concat())?
            }
        };
        let held = Held { stored, era: slot.era, origin: origin as u32 };
        self.holdings().promote(key, slot, &held);
        Some(held)
    }
}
