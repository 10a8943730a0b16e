//! The thread that evicts from the disk cache, and saves its checkpoints.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::context::Context;
use super::holdings::Holdings;

const CHECKPOINT_EVERY: Duration = Duration::from_secs(2);

pub(super) fn run(context: &Context) {
    let Holdings { disk, memory, .. } = &context.holdings;
    let (mut due, mut is_failing) = (Instant::now() + CHECKPOINT_EVERY, false);
    let on_moved = |key| memory.forget_uses(key);
    loop {
        let is_last = context.stop.is_set();
        // Twice, since the store itself refuses writes below its reserve.
        disk.leave_free(context.options.reserve_bytes.saturating_mul(2));
        let has_evicted = disk.evict_one(&on_moved);
        if context.needs_checkpoint.swap(false, SeqCst) || is_last || Instant::now() >= due {
            let outcome = save_checkpoint(context);
            if let Some(error) = outcome.as_ref().err().filter(|_| !is_failing) {
                tracing::warn!("cannot save the disk cache's checkpoint: {error}");
            }
            (due, is_failing) = (Instant::now() + CHECKPOINT_EVERY, outcome.is_err());
        } else {
            disk.write_tombstones(&on_moved);
        }
        if is_last {
            return;
        }
        if !has_evicted {
            disk.upkeep.block_until(due, || disk.take_upkeep_request().then_some(()));
        }
    }
}

/// The cursors come first, so that the tombstones of all before them are written.
pub(super) fn save_checkpoint(context: &Context) -> io::Result<()> {
    let Holdings { disk, memory, .. } = &context.holdings;
    let saved = context.upstreams.iter().map(|it| (it.origin.prefix().as_str(), it.saved()));
    let saved = BTreeMap::from_iter(saved);
    disk.write_tombstones(&|key| memory.forget_uses(key));
    disk.save_checkpoint(&saved)
}
