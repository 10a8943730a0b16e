//! Small packets, by the address that they were asked for. So a hot read, by name or by hash, is one
//! look-up.
//!
//! Several shards share one cache, so that a packet takes its room once. Each also keeps its own
//! copies of the hottest, which it reads without writing to memory that another core uses.

use std::hash::Hasher;
use std::sync::Arc;

use quick_cache::Equivalent;
use smallvec::SmallVec;

use super::LARGE_DATA_BYTES;
use super::cache::{Cache, SharedCache, allocated_bytes};
use super::index::Tip;
use super::read_counts::ShardReadCounts;
use super::record::Place;
use super::stored::Stored;
use crate::packet::{Coordinate, Hash};

/// The shards' own copies take one part in this many.
const OWN_SHARE: usize = 16;
/// One hit in this many in the shared cache is copied. So a hot packet soon is, at little cost.
const HITS_PER_COPY: u32 = 32;

#[derive(PartialEq, Eq)]
enum Address {
    Hash(Hash),
    /// Most lie in the entry itself, which saves a cache miss.
    Name(SmallVec<[u8; 48]>),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Asked<'a> {
    Hash(Hash),
    Name(&'a [u8]),
}

impl Address {
    fn asked(&self) -> Asked<'_> {
        match self {
            Self::Hash(hash) => Asked::Hash(*hash),
            Self::Name(name) => Asked::Name(name),
        }
    }
}

impl std::hash::Hash for Address {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.asked().hash(state);
    }
}

impl Equivalent<Address> for Asked<'_> {
    fn equivalent(&self, address: &Address) -> bool {
        *self == address.asked()
    }
}

impl Asked<'_> {
    /// With what an entry for `stored` holds elsewhere.
    fn to_key(self, stored: &Stored) -> (Address, usize) {
        let bytes = stored.memory_bytes();
        match self {
            Self::Hash(hash) => (Address::Hash(hash), bytes),
            Self::Name(name) => {
                let name = SmallVec::from_slice(name);
                let name_bytes = if name.spilled() { allocated_bytes(name.len()) } else { 0 };
                (Address::Name(name), bytes + name_bytes)
            }
        }
    }
}

/// What tells whether an entry is still right.
#[derive(Clone, Copy)]
enum Basis {
    /// The generation that the hash had before it was looked up.
    Generation(u64),
    /// The parts of a [`Tip`] that its packet does not tell.
    Tip { place: Place, generation: (u64, u64) },
}

type Entry = (Basis, Stored);

pub(super) struct CachedTip {
    pub(super) stored: Stored,
    pub(super) generation: (u64, u64),
    place: Place,
}

impl CachedTip {
    pub(super) fn with_tip(self) -> Option<(Tip, Stored)> {
        let Self { stored, generation, place } = self;
        Some((Tip::of(&stored.head(), place, generation)?, stored))
    }
}

/// The memory for all shards' caches.
#[derive(Clone)]
pub(crate) struct CacheRoom {
    own_bytes: usize,
    shared: Option<Arc<SharedCache<Address, Entry>>>,
}

impl CacheRoom {
    pub(crate) fn new(limit_bytes: usize, shard_count: usize) -> Self {
        if shard_count == 1 {
            return Self { own_bytes: limit_bytes, shared: None };
        }
        let all_own = limit_bytes / OWN_SHARE;
        let shared = SharedCache::new(limit_bytes - all_own, LARGE_DATA_BYTES);
        Self { own_bytes: all_own / shard_count, shared: Some(shared.into()) }
    }
}

pub(super) struct PacketCache {
    own: Cache<Address, Entry>,
    shared: Option<Arc<SharedCache<Address, Entry>>>,
    shared_hit_count: u32,
    counts: ShardReadCounts,
}

impl PacketCache {
    pub(super) fn new(CacheRoom { own_bytes, shared }: CacheRoom, counts: ShardReadCounts) -> Self {
        Self { own: Cache::new(own_bytes), shared, shared_hit_count: 0, counts }
    }

    fn get(&mut self, asked: Asked<'_>) -> Option<Entry> {
        if let Some(entry) = self.own.get(&asked) {
            entry.1.prefetch();
            return Some(entry.clone());
        }
        let (basis, stored) = self.shared.as_ref()?.get(&asked)?;
        stored.prefetch();
        self.shared_hit_count = self.shared_hit_count.wrapping_add(1);
        if self.shared_hit_count.is_multiple_of(HITS_PER_COPY) {
            let (address, bytes) = asked.to_key(&stored);
            self.own.insert(address, (basis, stored.unshared()), bytes);
        }
        Some((basis, stored))
    }

    fn keep(&mut self, asked: Asked<'_>, basis: Basis, stored: &Stored) {
        let ((address, bytes), entry) = (asked.to_key(stored), (basis, stored.clone()));
        let evicted = match &self.shared {
            Some(shared) => {
                self.own.remove(&address);
                shared.insert(address, entry, bytes)
            }
            None => self.own.insert(address, entry, bytes),
        };
        self.counts.memory_evictions.add(evicted.len() as u64);
    }

    pub(super) fn by_hash(&mut self, hash: Hash, generation: u64) -> Option<Stored> {
        match self.get(Asked::Hash(hash))? {
            (Basis::Generation(its), stored) if its == generation => Some(stored),
            _ => None,
        }
    }

    /// Only a coordinate's text can be found. The tip may be outdated.
    pub(super) fn by_name(&mut self, text: &str) -> Option<CachedTip> {
        match self.get(Asked::Name(text.as_bytes()))? {
            (Basis::Tip { place, generation }, stored) => {
                Some(CachedTip { stored, generation, place })
            }
            (Basis::Generation(_), _) => None,
        }
    }

    pub(super) fn keep_by_hash(&mut self, hash: Hash, generation: u64, stored: &Stored) {
        self.keep(Asked::Hash(hash), Basis::Generation(generation), stored);
    }

    pub(super) fn keep_by_name(&mut self, coordinate: &Coordinate, tip: Tip, stored: &Stored) {
        self.keep(
            Asked::Name(coordinate.as_str().as_bytes()),
            Basis::Tip { place: tip.place, generation: tip.generation },
            stored,
        );
    }
}

#[test]
fn a_shard_finds_what_another_kept_and_copies_only_what_is_hot() {
    let room = CacheRoom::new(1 << 20, 4);
    let [mut first, mut second] =
        [room.clone(), room].map(|room| PacketCache::new(room, Arc::default()));
    let blob = crate::packet::Packet::blob(b"data").unwrap();
    let stored = Stored::from_body(blob.bytes().to_vec(), blob.hash()).unwrap();
    first.keep_by_hash(blob.hash(), 1, &stored);
    let mut is_shared =
        || second.by_hash(blob.hash(), 1).unwrap().bytes.as_ptr() == stored.bytes.as_ptr();
    assert!((0..HITS_PER_COPY).all(|_| is_shared()));
    assert!(!is_shared());
    assert!(second.by_hash(blob.hash(), 2).is_none());
    second.keep_by_hash(blob.hash(), 2, &stored);
    assert!(second.by_hash(blob.hash(), 2).is_some() && first.by_hash(blob.hash(), 1).is_none());
}
