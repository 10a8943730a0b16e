//! Deletes the tails that nothing needs any more, but never a fence.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::state::Failover;
use super::tail::{name_start, tail_name};
use crate::store::Store;

const DELETED_AT_ONCE: usize = 16;
const IDLE_TIME: Duration = Duration::from_secs(3600);

pub(crate) struct Sweeper {
    store: Arc<Store>,
    /// Only a listing finds what earlier terms have left below this number.
    next: u64,
    has_listed: bool,
    /// The bound of the last sweep that succeeded.
    swept_below: u64,
}

impl Sweeper {
    pub(crate) fn new(store: Arc<Store>) -> Self {
        let next = store.segments.with_catalog(|local| local.tail_mark().map_or(0, |it| it.next));
        Self { store, next, has_listed: false, swept_below: 0 }
    }

    /// Blocks until there may be more to delete. False once failover stops.
    pub(crate) fn wait(&self) -> bool {
        let Some(failover) = &self.store.failover else { return false };
        let (stop, needed_from) = (&failover.gate.stop, &failover.needed_from);
        let is_due =
            || (stop.is_set() || needed_from.load(SeqCst) > self.swept_below).then_some(());
        failover.needed_from_changed.block_until(Instant::now() + IDLE_TIME, is_due);
        !stop.is_set()
    }

    pub(crate) fn sweep(&mut self) -> io::Result<()> {
        let Some(Failover { backlog, bucket, needed_from, .. }) = &self.store.failover else {
            return Ok(());
        };
        let bound = needed_from.load(SeqCst);
        let Some(mark) = backlog.position().map(|position| position.mark) else { return Ok(()) };
        let delete = |numbers: &[u64]| {
            let unneeded = numbers.iter().filter(|&&it| it < bound && !mark.fences.contains(&it));
            bucket.delete_all(&Vec::from_iter(unneeded.map(|&it| tail_name(&mark.chain, it))))
        };
        if !self.has_listed {
            self.next = self.next.min(bound);
        }
        while self.next < bound {
            let numbers = Vec::from_iter((self.next..bound).take(DELETED_AT_ONCE));
            delete(&numbers)?;
            self.next += numbers.len() as u64;
        }
        if !self.has_listed {
            let start = name_start(&mark.chain);
            let number_of = |name: String| name.strip_prefix(&start)?.parse().ok();
            let listed = Vec::from_iter(bucket.list(&start)?.into_iter().filter_map(number_of));
            listed.chunks(DELETED_AT_ONCE).try_for_each(delete)?;
        }
        (self.has_listed, self.swept_below) = (true, bound);
        Ok(())
    }
}
