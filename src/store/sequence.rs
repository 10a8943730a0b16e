//! Repository-wide sequence numbers, and the point below which none is pending.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use crossbeam_utils::CachePadded;

use crate::runtime::Notifier;

const NONE_PENDING: u64 = u64::MAX;
/// Each start skips this many sequence numbers. Those of a failed batch are in no log, yet a
/// cursor may have passed them, so they must never be used again.
pub(super) const SEQ_GAP: u64 = 1 << 32;

pub(super) struct Sequence {
    next: AtomicU64,
    logs: Box<[CachePadded<InFlight>]>,
    /// On a standby: every change below this has been received and announced.
    received_below: AtomicU64,
    settled: Notifier,
}

/// Each is a number at or below the first of a log's batch.
struct InFlight {
    unwritten: AtomicU64,
    unsettled: AtomicU64,
}

impl Sequence {
    pub(super) fn new(first: u64, log_count: usize) -> Self {
        let idle = |_| InFlight { unwritten: NONE_PENDING.into(), unsettled: NONE_PENDING.into() };
        Self {
            next: AtomicU64::new(first),
            logs: (0..log_count).map(idle).map(CachePadded::new).collect(),
            received_below: NONE_PENDING.into(),
            settled: Notifier::default(),
        }
    }

    /// The first of `count` numbers, which are pending until [`Self::settle`].
    pub(super) fn take(&self, log: usize, count: usize) -> u64 {
        // Published first, so that no reader sees the numbers taken but not pending.
        let (next, log) = (self.next.load(SeqCst), &self.logs[log]);
        log.unwritten.store(next, SeqCst);
        log.unsettled.fetch_min(next, SeqCst);
        self.next.fetch_add(count as u64, SeqCst)
    }

    /// Another server has taken the numbers below `next`, and some of their changes have come.
    pub(super) fn receive(&self, next: u64) {
        self.received_below.fetch_min(self.next(), SeqCst);
        self.next.fetch_max(next, SeqCst);
    }

    pub(super) fn settle_received(&self, below: u64) {
        self.receive(below);
        self.received_below.store(if below < self.next() { below } else { NONE_PENDING }, SeqCst);
        self.settled.notify();
    }

    pub(super) fn note_written(&self, log: usize) {
        self.logs[log].unwritten.store(NONE_PENDING, SeqCst);
        self.settled.notify();
    }

    /// Every change below this has been through [`Self::note_written`].
    pub(super) fn written_below(&self) -> u64 {
        let next = self.next.load(SeqCst);
        self.logs.iter().map(|log| log.unwritten.load(SeqCst)).fold(next, u64::min)
    }

    pub(super) fn block_until_written(&self, seq: u64, deadline: Instant) {
        self.settled.block_until(deadline, || (self.written_below() >= seq).then_some(()));
    }

    /// False if `deadline` passes first. `is_cancelled` is asked whenever it wakes.
    pub(super) fn block_until_settled(
        &self,
        seq: u64,
        deadline: Instant,
        is_cancelled: &dyn Fn() -> bool,
    ) -> bool {
        let is_over = || (is_cancelled() || self.settled_below() >= seq).then_some(());
        self.settled.block_until(deadline, is_over);
        self.settled_below() >= seq
    }

    pub(super) fn next(&self) -> u64 {
        self.next.load(SeqCst)
    }

    pub(super) fn settle(&self, log: usize) {
        self.logs[log].unsettled.store(NONE_PENDING, SeqCst);
        self.settled.notify();
    }

    pub(super) async fn wait_until_settled(&self, seq: u64, deadline: Instant) -> bool {
        let is_settled = || (self.settled_below() >= seq).then_some(());
        self.settled.wait_until(deadline, is_settled).await.is_some()
    }

    /// Every change below this has been announced, or has failed.
    pub(super) fn settled_below(&self) -> u64 {
        let next = self.next.load(SeqCst);
        let unsettled = self.logs.iter().map(|log| log.unsettled.load(SeqCst));
        unsettled.fold(next.min(self.received_below.load(SeqCst)), u64::min)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, mpsc};
    use std::time::Duration;

    use super::*;
    use crate::runtime::start_shard;

    #[test]
    fn a_wait_ends_once_every_earlier_batch_has_settled() {
        let sequence = Arc::new(Sequence::new(10, 3));
        let [_, _, third] = [0, 1, 2].map(|log| sequence.take(log, 5));
        sequence.settle(1);
        let deadline = Instant::now() + Duration::from_secs(120);
        let (on_shard, (report, outcomes)) = (sequence.clone(), mpsc::channel());
        let shard = start_shard("settling".into(), None, move || async move {
            for deadline in [Instant::now(), deadline] {
                report.send(on_shard.wait_until_settled(third, deadline).await).unwrap();
            }
        });
        assert!(!outcomes.recv().unwrap());
        sequence.settle(0);
        assert!(outcomes.recv().unwrap());
        shard.unwrap().join().unwrap();
        assert!(Instant::now() < deadline, "the wait ended only by its deadline");
    }
}
