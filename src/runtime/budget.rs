//! Bounds on memory or disk space that all shards share.

use std::sync::Arc;
use std::sync::atomic::{
    AtomicUsize,
    Ordering::{Relaxed, SeqCst},
};
use std::time::Instant;

use super::notify::Notifier;

#[derive(Clone)]
pub(crate) struct Budget(Arc<Counts>);

struct Counts {
    total: usize,
    free: AtomicUsize,
    /// The least that a waiter lacks, so that small releases wake nobody in vain.
    least_wanted: AtomicUsize,
    released: Notifier,
}

/// Bytes taken from a [`Budget`] until this is dropped.
pub(crate) struct Lease {
    budget: Budget,
    bytes: usize,
}

impl Budget {
    pub(crate) fn new(bytes: usize) -> Self {
        Self(Arc::new(Counts {
            total: bytes,
            free: bytes.into(),
            least_wanted: usize::MAX.into(),
            released: Notifier::default(),
        }))
    }

    pub(crate) fn used(&self) -> usize {
        self.0.total - self.0.free.load(Relaxed)
    }

    /// A lease that holds nothing yet.
    pub(crate) fn empty_lease(&self) -> Lease {
        Lease { budget: self.clone(), bytes: 0 }
    }

    pub(crate) async fn lease(&self, bytes: usize, deadline: Instant) -> Option<Lease> {
        let mut lease = self.empty_lease();
        lease.resize_by(bytes, deadline).await.then_some(lease)
    }
}

impl Lease {
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Waits for all of `bytes` at once, so that two partial holders never block each other.
    pub(crate) async fn resize_by(&mut self, bytes: usize, deadline: Instant) -> bool {
        if self.resize(bytes) {
            return true;
        }
        let counts = self.budget.0.clone();
        counts.released.wait_until(deadline, || self.resize_or_ask(bytes)).await.is_some()
    }

    /// As [`Self::resize_by`], for a thread that is no shard.
    pub(crate) fn resize_blocking(&mut self, bytes: usize, deadline: Instant) -> bool {
        let counts = self.budget.0.clone();
        counts.released.block_until(deadline, || self.resize_or_ask(bytes)).is_some()
    }

    fn resize_or_ask(&mut self, bytes: usize) -> Option<()> {
        self.budget.0.least_wanted.fetch_min(bytes.saturating_sub(self.bytes), SeqCst);
        self.resize(bytes).then_some(())
    }

    /// False, and no change, if the budget lacks the room.
    pub(crate) fn resize(&mut self, bytes: usize) -> bool {
        if bytes == self.bytes {
            return true;
        }
        let (counts, held) = (&self.budget.0, self.bytes);
        let change = |free: usize| (free + held).checked_sub(bytes);
        let Ok(was_free) = counts.free.fetch_update(SeqCst, SeqCst, change) else { return false };
        self.bytes = bytes;
        if bytes < held && was_free + held - bytes >= counts.least_wanted.load(SeqCst) {
            counts.least_wanted.store(usize::MAX, SeqCst);
            counts.released.notify();
        }
        true
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.resize(0);
    }
}
