//! Tells a shard whether something that it remembers can have changed, without a look at the index.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::ids::scale;
use crate::packet::Hash;

/// Keys share these, so a write also costs a few others one look-up.
const COUNTERS: usize = 1 << 14;

/// A key is a uniform hash. Its high bits pick its counter, so each partition has its own.
pub(in crate::store) struct Generations(Box<[AtomicU64]>);

pub(in crate::store) fn digest_key(hash: Hash) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| hash.digest[index]))
}

impl Generations {
    pub(super) fn new() -> Self {
        Self((0..COUNTERS).map(|_| 0.into()).collect())
    }

    /// Read it before the index. What the index then says holds while this stays the same.
    pub(in crate::store) fn of(&self, key: u64) -> u64 {
        self.0[scale(key, COUNTERS)].load(SeqCst)
    }

    /// Comes after a change to the index, and before anybody is told of it.
    pub(super) fn advance(&self, key: u64) {
        self.0[scale(key, COUNTERS)].fetch_add(1, SeqCst);
    }
}
