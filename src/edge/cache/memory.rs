//! Fetched packets and remembered absences in memory, which all shards share.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64};

use super::era::Era;
use super::key::Key;
use crate::store::{Cache, LARGE_DATA_BYTES, SharedCache, Stored};
use crate::wire::Refusal;

/// Apart from the packets, so that unknown names push none of them out.
const ABSENCE_BYTES: usize = 8 << 20;
const LONGEST_REFUSAL_BYTES: usize = 4 << 10;
/// With several shards, their own copies take one part in this many.
const OWN_SHARE: usize = 16;
const HITS_PER_COPY: u32 = 32;
const GENERATIONS: usize = 1 << 14;
const MARKS: usize = 1 << 18;
/// In a mark: the packet was fetched ahead, and its reader has yet to come.
const UNREAD: u16 = 1;

/// A packet that the cache has. Large data is not attached to it in memory.
#[derive(Clone)]
pub(super) struct Held {
    pub(super) stored: Stored,
    pub(super) era: Era,
    /// That of the route that owns it. It means nothing for a Blob.
    pub(super) origin: u32,
}

#[derive(Clone)]
pub(super) struct Absence {
    pub(super) era: Era,
    /// If the origin has refused the name, and not said that it lacks it.
    pub(super) refusal: Option<Refusal>,
}

/// What a read from memory means for the disk's choice of what to keep.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    /// It is the read that the packet was fetched ahead for, and so no hit.
    Awaited,
    FirstHit,
    LaterHit,
}

pub(super) struct Memory {
    packets: SharedCache<Key, Held>,
    absences: SharedCache<Key, Absence>,
    /// Raised when a packet is dropped, which outdates the shards' copies.
    generations: Box<[AtomicU32]>,
    /// Which keys have been hit since the disk last asked. A lost mark costs a little work.
    marks: Box<[AtomicU16]>,
    own_bytes: usize,
    pub(super) evictions: AtomicU64,
}

fn mark_of(key: Key) -> u16 {
    (key.fingerprint() as u16 | 2) & !UNREAD
}

impl Memory {
    pub(super) fn new(limit_bytes: usize, shard_count: usize) -> Self {
        let all_own = if shard_count > 1 { limit_bytes / OWN_SHARE } else { 0 };
        Self {
            packets: SharedCache::new(limit_bytes - all_own, LARGE_DATA_BYTES),
            absences: SharedCache::new(ABSENCE_BYTES, LONGEST_REFUSAL_BYTES),
            generations: (0..GENERATIONS).map(|_| 0.into()).collect(),
            marks: (0..MARKS).map(|_| 0.into()).collect(),
            own_bytes: all_own / shard_count,
            evictions: 0.into(),
        }
    }

    fn generation(&self, key: Key) -> &AtomicU32 {
        &self.generations[key.place(GENERATIONS)]
    }

    /// The place of its counter, and that one's value.
    pub(super) fn generation_of(&self, key: Key) -> (usize, u32) {
        (key.place(GENERATIONS), self.generation(key).load(SeqCst))
    }

    pub(super) fn has_generation(&self, counter: usize, value: u32) -> bool {
        self.generations[counter].load(SeqCst) == value
    }

    fn mark(&self, key: Key) -> &AtomicU16 {
        &self.marks[key.place(MARKS)]
    }

    pub(super) fn keep(&self, key: Key, mut held: Held) {
        held.stored.attached_data = None;
        let bytes = held.stored.memory_bytes();
        let evicted = self.packets.insert(key, held, bytes);
        self.evictions.fetch_add(evicted.len() as u64, Relaxed);
    }

    pub(super) fn keep_absence(&self, key: Key, absence: Absence) {
        let bytes = absence.refusal.as_ref().map_or(0, |refusal| refusal.detail.capacity());
        self.absences.insert(key, absence, bytes);
    }

    pub(super) fn absence(&self, key: Key) -> Option<Absence> {
        self.absences.get(&key)
    }

    /// That of the packet or the absence at `key`.
    pub(super) fn era_of(&self, key: Key) -> Option<Era> {
        let of_packet = self.packets.peek(&key).map(|held| held.era);
        of_packet.or_else(|| Some(self.absences.peek(&key)?.era))
    }

    pub(super) fn remove(&self, key: Key) {
        self.packets.remove(&key);
        self.absences.remove(&key);
        self.generation(key).fetch_add(1, SeqCst);
    }

    pub(super) fn note_fetched_ahead(&self, key: Key) {
        self.mark(key).store(mark_of(key) | UNREAD, Relaxed);
    }

    /// Has the next hit of `key` count as a first one.
    pub(super) fn forget_uses(&self, key: Key) {
        if self.mark(key).load(Relaxed) & !UNREAD == mark_of(key) {
            self.mark(key).store(0, Relaxed);
        }
    }

    /// It writes nothing for a hot key.
    pub(super) fn note_use(&self, key: Key) -> Use {
        let (usage, mark) = match self.mark(key).load(Relaxed) {
            found if found == mark_of(key) => return Use::LaterHit,
            found if found == mark_of(key) | UNREAD => (Use::Awaited, 0),
            _ => (Use::FirstHit, mark_of(key)),
        };
        self.mark(key).store(mark, Relaxed);
        usage
    }
}

/// One shard's copies of the hottest packets, which it reads without writing to shared memory.
pub(super) struct OwnCopies {
    copies: Option<Cache<Key, (u32, Held)>>,
    shared_hit_count: u32,
}

impl OwnCopies {
    pub(super) fn new(memory: &Memory) -> Self {
        Self {
            copies: (memory.own_bytes > 0).then(|| Cache::new(memory.own_bytes)),
            shared_hit_count: 0,
        }
    }

    pub(super) fn get(&mut self, memory: &Memory, key: Key) -> Option<Held> {
        if memory.mark(key).load(Relaxed) == mark_of(key) | UNREAD {
            return memory.packets.peek(&key);
        }
        let Some(copies) = &mut self.copies else { return memory.packets.get(&key) };
        let generation = memory.generation(key).load(SeqCst);
        if let Some((_, held)) = copies.get(&key).filter(|copy| copy.0 == generation) {
            return Some(held.clone());
        }
        let held = memory.packets.get(&key)?;
        self.shared_hit_count = self.shared_hit_count.wrapping_add(1);
        if self.shared_hit_count.is_multiple_of(HITS_PER_COPY) {
            let copy = Held { stored: held.stored.unshared(), ..held };
            copies.insert(key, (generation, copy), held.stored.memory_bytes());
        }
        Some(held)
    }
}
