//! Checkpoints, for gc, backups and uploads. Each is a set of closed segments that needs no later one.

use std::io;
use std::time::{Duration, Instant};

use super::Store;
use super::catalog::{Catalog, Segment};

const CLOSING_TIME: Duration = Duration::from_secs(120);

impl Store {
    /// Has every log close its segment, and gives the segments that there were at that moment.
    /// They hold every write that had been acknowledged, and the Blob of each packet in them.
    /// `wake` must make idle logs look at [`super::Log::must_close`].
    pub(super) fn checkpoint(&self, wake: &dyn Fn()) -> io::Result<Catalog> {
        // With a spare, a busy log goes on at once. On a full disk it has to do without.
        let is_open = |segment: &&Segment| segment.end.is_none();
        let open = self.segments.with_catalog(|now| now.segments.values().filter(is_open).count());
        if open > 0 && self.reserve.has_room_for(0) {
            let _ = self.segments.add_spares(open);
        }
        let mut checkpoint = self.segments.close_all();
        wake();
        self.failover.as_ref().inspect(|failover| failover.backlog.shipped.notify());
        let is_closed = || {
            self.segments.with_catalog(|now| {
                for (id, segment) in checkpoint.segments.iter_mut().filter(|it| it.1.end.is_none())
                {
                    segment.end = now.segments.get(id).and_then(|now| now.end);
                }
            });
            checkpoint.segments.values().all(|segment| segment.end.is_some()).then_some(())
        };
        if self.segments.changed.block_until(Instant::now() + CLOSING_TIME, is_closed).is_none() {
            return Err(io::Error::other("a log does not close its segment"));
        }
        let _ = self.segments.remove_spares();
        checkpoint.start_seq = self.next_seq();
        Ok(checkpoint)
    }
}
