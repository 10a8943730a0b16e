//! What tails mean for a log's batches, and for cursors.

use std::sync::atomic::Ordering::SeqCst;

use super::gate::{Gate, Role};
use crate::store::tier::Durability;
use crate::store::{Store, StoreError};

impl Store {
    /// `None` without tails: with no object store, on an edge, and with no server.
    pub(crate) fn gate(&self) -> Option<&Gate> {
        self.failover.as_ref().map(|failover| &failover.gate)
    }

    pub(crate) fn check_writable(&self) -> Result<(), StoreError> {
        self.gate().map_or(Ok(()), Gate::check)
    }

    pub(crate) fn outage_count(&self) -> u64 {
        self.gate().map_or(0, |gate| gate.outage_count.load(SeqCst))
    }

    pub(crate) fn is_standby(&self) -> bool {
        self.gate().is_some_and(|gate| gate.role() == Role::Standby)
    }

    pub(crate) fn waits_for_bucket(&self) -> bool {
        self.gate().is_some_and(|gate| gate.durability == Durability::Bucket)
    }

    /// Whether a takeover could lose a change that this server has announced.
    pub(crate) fn announces_before_upload(&self) -> bool {
        self.failover.is_some() && !self.waits_for_bucket() && !self.is_standby()
    }

    /// Every change below this number is in the backlog or the bucket, or will never be.
    pub(in crate::store) fn written_below(&self) -> u64 {
        self.sequence.written_below().min(self.segments.unfenced_from())
    }

    /// No cursor may pass this number.
    pub(in crate::store) fn certain_below(&self) -> u64 {
        let uncertain_from = self.gate().map_or(u64::MAX, |gate| gate.uncertain_from.load(SeqCst));
        uncertain_from.min(self.segments.unfenced_from())
    }

    /// Queues `bytes` more of a segment, which now has that length, and gives a ticket for them.
    /// The batch of `log` that has taken numbers is then written, or has failed.
    pub(in crate::store) fn queue_for_tail(
        &self,
        log: Option<usize>,
        grown: Option<(u32, u32)>,
        bytes: usize,
    ) -> u64 {
        let Some(failover) = &self.failover else { return 0 };
        failover.backlog.add(bytes, self.waits_for_bucket(), |cut| {
            log.inspect(|&log| self.sequence.note_written(log));
            cut.ends.extend(grown);
            cut.below = self.written_below();
        })
    }

    /// Waits until the bucket has a batch, and gives `None` as soon as `must_attend` holds. After
    /// an error the batch stays in the log, and no later one may be applied.
    pub(in crate::store) async fn await_bucket(
        &self,
        (ticket, first_seq): (u64, u64),
        must_attend: impl Fn() -> bool,
    ) -> Option<Result<(), StoreError>> {
        let Some(failover) = self.failover.as_ref().filter(|_| self.waits_for_bucket()) else {
            return Some(Ok(()));
        };
        let (backlog, gate) = (&failover.backlog, &failover.gate);
        let outcome = || {
            if backlog.has_shipped(ticket) {
                Some(Some(Ok(())))
            } else if !gate.is_open() && gate.role() == Role::Restarting {
                gate.uncertain_from.fetch_min(first_seq, SeqCst);
                Some(Some(Err(gate.refusal())))
            } else {
                must_attend().then_some(None)
            }
        };
        backlog.shipped.wait(outcome).await
    }

    /// Ends this start's part in failover, and the writes that still wait for the bucket.
    pub(crate) fn require_restart(&self) {
        self.failover.as_ref().inspect(|failover| failover.restart());
    }
}
