//! How much of the local disk the segments use, and waiting for uploads to free some.

use std::io;
use std::time::{Duration, Instant};

use super::options::{LEAST_SEGMENT_BYTES, TierOptions};
use crate::runtime::lock;
use crate::store::Store;

/// Keeps uploads from holding up a writer that waits, however small its segments are.
const LEAST_HEADROOM_BYTES: u64 = 64 << 20;
const WAIT_TIME: Duration = Duration::from_secs(60);

impl Store {
    /// What eviction leaves free for the segments that are not in the bucket yet.
    pub(super) fn headroom(&self, budget: u64) -> u64 {
        let open = self.options.partition_count as u64 * u64::from(self.options.segment_bytes);
        open.max(LEAST_HEADROOM_BYTES).min(budget / 2)
    }

    /// Whether the segments from `id` up have outgrown the headroom, and must go up now.
    pub(super) fn exceeds_headroom_from(&self, id: u32) -> bool {
        let budget = self.options.tier.as_ref().and_then(TierOptions::segment_budget);
        budget.is_some_and(|it| self.bytes_from(id) > self.headroom(it).max(LEAST_SEGMENT_BYTES))
    }

    /// The size of the segments from `id` up.
    pub(super) fn bytes_from(&self, id: u32) -> u64 {
        let ends = self.segments.with_catalog(|local| {
            Vec::from_iter(local.segments.range(id..).map(|(&id, segment)| (id, segment.end)))
        });
        let len_of = |id| self.segments.file(id).and_then(|file| file.len()).unwrap_or(0);
        ends.into_iter().map(|(id, end)| end.map_or_else(|| len_of(id), u64::from)).sum()
    }

    /// Lists the folder, and gives the id and size of each local segment that the bucket has too.
    pub(super) fn count_kept(&self) -> io::Result<Vec<(u32, u64)>> {
        let below = self.segments.with_catalog(|local| local.published_below());
        let sizes = self.segments.local_sizes()?;
        let kept = Vec::from_iter(sizes.into_iter().take_while(|&(id, _)| id < below));
        *lock(&self.uploads.kept) = Some((below, kept.iter().map(|(_, len)| len).sum()));
        self.uploads.changed.notify();
        Ok(kept)
    }

    fn is_over_budget(&self) -> bool {
        let budget = self.options.tier.as_ref().and_then(TierOptions::segment_budget);
        let kept = *lock(&self.uploads.kept);
        budget.zip(kept).is_some_and(|(budget, (below, bytes))| {
            bytes + self.bytes_from(below) > budget.max(2 * LEAST_SEGMENT_BYTES)
        })
    }

    /// Blocks until the segments fit `--local-bytes` again, for a writer that can take its time.
    /// It gives up after a minute or when uploads stop, and says why. `is_cancelled` is asked
    /// whenever it wakes.
    pub(crate) fn wait_for_local_room(
        &self,
        is_cancelled: &dyn Fn() -> bool,
    ) -> Result<(), String> {
        let reason = |failure: Option<&str>| {
            let cause = failure.unwrap_or("uploads are slower than the copy");
            format!("--local-bytes is used up, and copying waits for uploads: {cause}")
        };
        let (uploads, mut logged) = (&self.uploads, None);
        let has_room = uploads.changed.block_until(Instant::now() + WAIT_TIME, || {
            if !self.is_over_budget() {
                return Some(true);
            } else if is_cancelled() || uploads.stop.is_set() {
                return Some(false);
            }
            let failure = lock(&uploads.failure).clone();
            if failure.is_some() && failure != logged {
                tracing::warn!("{}", reason(failure.as_deref()));
                logged = failure;
            }
            None
        });
        if has_room == Some(true) { Ok(()) } else { Err(reason(lock(&uploads.failure).as_deref())) }
    }
}
