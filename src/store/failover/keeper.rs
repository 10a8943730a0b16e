//! The active server's side of the lease.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::lease::{LONE_POLL_TIME, Lease, rank_of};
use super::state::Failover;
use crate::store::Store;
use crate::store::tier::{Durability, UploadError};

/// How soon a standby's request to take over is seen.
const POLL_TIME: Duration = Duration::from_millis(500);
/// A standby that has not registered again for this many renewals is forgotten.
const MAX_SILENT_RENEWALS: u64 = 100;
/// A standby's write can come between a read and a renewal.
const ATTEMPTS: usize = 3;

pub(crate) struct LeaseKeeper {
    store: Arc<Store>,
    vias: Vec<String>,
    /// Before the last renewal was sent, so that the lease ends here before it does on a standby.
    renewed: Option<Instant>,
    /// Since when the tails have waited for a checkpoint.
    halted: Option<Instant>,
}

impl LeaseKeeper {
    pub(crate) fn new(store: Arc<Store>, vias: Vec<String>) -> Self {
        Self { store, vias, renewed: None, halted: None }
    }

    /// How long to wait before the next step.
    pub(crate) fn pause(&self) -> Duration {
        let Some(Failover { options, gate, .. }) = &self.store.failover else { return POLL_TIME };
        match gate.has_standby.load(SeqCst) || self.renewed.is_none() {
            true => POLL_TIME.min(options.lease_time / 6),
            false => LONE_POLL_TIME.min(options.lease_time / 3),
        }
    }

    /// Reads the lease, and renews it if a standby is watching. Gives one that asks to take over.
    pub(crate) fn step(&mut self, now: Instant) -> Result<Option<String>, UploadError> {
        let store = self.store.clone();
        let Some(failover @ Failover { gate, options, .. }) = &store.failover else {
            return Ok(None);
        };
        let mut attempts = (0..ATTEMPTS).map(|_| self.try_renewal(failover, now).transpose());
        let Some(lease) = attempts.find_map(|lease| lease).transpose()? else { return Ok(None) };
        let has_standby = !lease.standbys.is_empty();
        if gate.has_standby.swap(has_standby, SeqCst) != has_standby {
            match has_standby {
                true => tracing::info!("a standby has registered"),
                false => tracing::warn!("no standby is registered any more"),
            }
        }
        let end = self.renewed.unwrap_or(now) + options.lease_time;
        gate.open_until(Durability::Disk, has_standby.then_some(end));
        let needed = lease.standbys.values().map(|standby| standby.next_tail);
        failover.needed_from.store(needed.fold(lease.published_tail, u64::min), SeqCst);
        failover.needed_from_changed.notify();
        Ok(lease.successor)
    }

    /// `None` if there are no tails yet, or the lease has changed meanwhile.
    fn try_renewal(
        &mut self,
        failover: &Failover,
        now: Instant,
    ) -> Result<Option<Lease>, UploadError> {
        let Failover { backlog, bucket, options, .. } = failover;
        let published =
            self.store.segments.with_catalog(|local| local.tail_mark().map(|it| it.next));
        let Some((position, published)) = backlog.position().zip(published) else {
            return Ok(None);
        };
        let (mark, rank) = (&position.mark, rank_of(&position.mark));
        let (mut lease, tag) = Lease::read(&**bucket, &mark.chain)?;
        if lease.chain != mark.chain {
            self.renewed.map_or(Ok(()), |_| Err(UploadError::Taken))?;
            lease = Lease { chain: mark.chain.clone(), ..Lease::default() };
        } else if lease.rank > rank {
            failover.restart();
            return Err(UploadError::Replaced);
        }
        let is_due = |last| now.duration_since(last) >= options.lease_time / 3;
        if self.renewed.is_some_and(|last| lease.standbys.is_empty() || !is_due(last))
            && lease.published_tail == published
        {
            return Ok(Some(lease));
        }
        if lease.rank < rank {
            lease.successor = None;
            lease.standbys.remove(&failover.marker().server);
        }
        let lag = backlog.lag();
        self.halted = lag.is_none().then(|| self.halted.unwrap_or(now));
        let lag = lag.or(self.halted.map(|since| now.duration_since(since))).unwrap_or_default();
        lease.is_lagging = lag > options.upload_interval + options.lease_time / 3;
        (lease.rank, lease.vias, lease.renewal) = (rank, self.vias.clone(), lease.renewal + 1);
        (lease.next_tail, lease.published_tail) = (mark.next.max(published), published);
        lease.millis = options.lease_time.as_millis() as u64;
        lease.standbys.retain(|_, it| lease.renewal.abs_diff(it.renewal) < MAX_SILENT_RENEWALS);
        if !lease.write(&**bucket, tag.as_deref())? {
            return Ok(None);
        }
        self.renewed = Some(now);
        Ok(Some(lease))
    }
}

impl Store {
    /// Asks the bucket, since a standby that has only just registered may not have been seen.
    pub(crate) fn finds_standby(&self) -> bool {
        self.failover.as_ref().is_some_and(|Failover { backlog, bucket, .. }| {
            let lease = backlog.position().map(|it| Lease::read(&**bucket, &it.mark.chain));
            lease.is_some_and(|lease| lease.is_ok_and(|(lease, _)| !lease.standbys.is_empty()))
        })
    }
}
