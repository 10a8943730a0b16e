//! A cache that is bounded in bytes. What is read only once, as in a scan, cannot push out what is
//! read again and again.

use std::hash::Hash;

use foldhash::fast::RandomState;
use quick_cache::{Equivalent, Lifecycle, Weighter, sync, unsync};
use smallvec::SmallVec;

/// What an entry costs beyond its key and value: links, a place in the table, and a ghost's.
const OVERHEAD_BYTES: usize = 64;

/// What an insertion has pushed out.
pub(crate) type Evicted<V> = SmallVec<[V; 2]>;

#[derive(Clone)]
struct Weighed<V> {
    value: V,
    bytes: u64,
}

impl<V> Weighed<V> {
    fn with_key<K>(value: V, bytes: usize) -> Self {
        Self { value, bytes: (bytes + size_of::<(K, V)>() + OVERHEAD_BYTES) as u64 }
    }
}

#[derive(Clone)]
struct Policy;

impl<K, V> Weighter<K, Weighed<V>> for Policy {
    fn weight(&self, _: &K, entry: &Weighed<V>) -> u64 {
        entry.bytes
    }
}

impl<K, V> Lifecycle<K, Weighed<V>> for Policy {
    type RequestState = Evicted<V>;

    fn on_evict(&self, evicted: &mut Evicted<V>, _: K, entry: Weighed<V>) {
        evicted.push(entry.value);
    }
}

pub(crate) struct Cache<K, V>(unsync::Cache<K, Weighed<V>, Policy, RandomState, Policy>);

impl<K: Hash + Eq, V> Cache<K, V> {
    pub(crate) fn new(limit_bytes: usize) -> Self {
        Self(unsync::Cache::with(limit_bytes as u64, Policy, RandomState::default(), Policy))
    }

    pub(crate) fn get(&self, key: &(impl Hash + Equivalent<K> + ?Sized)) -> Option<&V> {
        self.0.get(key).map(|entry| &entry.value)
    }

    /// `bytes` is what the key and the value hold elsewhere.
    pub(crate) fn insert(&mut self, key: K, value: V, bytes: usize) -> Evicted<V> {
        let mut evicted = Evicted::new();
        self.0.insert_with_lifecycle(key, Weighed::with_key::<K>(value, bytes), &mut evicted);
        evicted
    }

    pub(crate) fn remove(&mut self, key: &K) {
        self.0.remove(key);
    }
}

/// The same for many threads, in parts that each have a lock.
pub(crate) struct SharedCache<K, V>(sync::Cache<K, Weighed<V>, Policy, RandomState, Policy>);

impl<K: Hash + Eq, V: Clone> SharedCache<K, V> {
    /// Each part gets room for at least 16 entries of `large_entry_bytes`.
    pub(crate) fn new(limit_bytes: usize, large_entry_bytes: usize) -> Self {
        let options = quick_cache::OptionsBuilder::new()
            .weight_capacity(limit_bytes as u64)
            .shards((limit_bytes / (32 * large_entry_bytes)).clamp(1, 1024))
            .build()
            .expect("the options are in range");
        Self(sync::Cache::with_options(options, Policy, RandomState::default(), Policy))
    }

    pub(crate) fn get(&self, key: &(impl Hash + Equivalent<K> + ?Sized)) -> Option<V> {
        self.0.get(key).map(|entry| entry.value)
    }

    /// As [`Self::get`], but it does not count as a use.
    pub(crate) fn peek(&self, key: &K) -> Option<V> {
        self.0.peek(key).map(|entry| entry.value)
    }

    pub(crate) fn insert(&self, key: K, value: V, bytes: usize) -> Evicted<V> {
        let mut evicted = Evicted::new();
        self.0.insert_with_lifecycle(key, Weighed::with_key::<K>(value, bytes), &mut evicted);
        evicted
    }

    pub(crate) fn remove(&self, key: &K) {
        self.0.remove(key);
    }
}

/// What the allocator takes for `len` bytes. It has four sizes from one power of two to the next.
pub(super) fn allocated_bytes(len: usize) -> usize {
    len.next_multiple_of((len.next_power_of_two() / 8).max(16))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ENTRY_BYTES: usize = 100 + size_of::<(u32, u32)>() + OVERHEAD_BYTES;

    fn read_through(cache: &mut Cache<u32, u32>, key: u32) -> bool {
        let is_hit = cache.get(&key).is_some();
        if !is_hit {
            cache.insert(key, key, 100);
        }
        is_hit
    }

    #[test]
    fn stays_in_its_limit_and_gives_what_it_evicts() {
        let mut cache = Cache::<u32, u32>::new(10 * ENTRY_BYTES);
        let evicted_count: usize = (0..1000).map(|key| cache.insert(key, key, 100).len()).sum();
        assert_eq!((0..1000).filter(|key| cache.get(key).is_some()).count(), 10);
        assert_eq!(evicted_count, 990);
    }

    /// An entry counts as hot if it is read again while its ghost is kept, and there are ghosts for
    /// half of the cache's entries. So the hot ones here come round well within 500 reads.
    #[test]
    fn a_scan_leaves_the_hot_entries_alone() {
        let mut cache = Cache::new(1000 * ENTRY_BYTES);
        for key in (10_000..12_000).chain((0..300).cycle().take(1500)) {
            read_through(&mut cache, key);
        }
        assert!((0..300).all(|key| read_through(&mut cache, key)));
        for key in 100_000..200_000 {
            read_through(&mut cache, key);
        }
        assert_eq!((0..300).filter(|&key| read_through(&mut cache, key)).count(), 300);
    }

    #[test]
    fn sizes_are_rounded_up_as_the_allocator_does() {
        assert_eq!([1, 100, 1024, 1025, 1300].map(allocated_bytes), [16, 112, 1024, 1280, 1536]);
    }
}
