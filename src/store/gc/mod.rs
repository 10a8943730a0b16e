//! Reclaims the space of detached packets, and of Blobs that nothing refers to.
//!
//! A run lists what looks like garbage as candidates, marks as live whatever a remaining packet or
//! a write refers to, and then copies what is needed out of each segment that is worth it. A
//! segment goes only once the copies are durable and the saved index points at them, so a crash
//! leaves only duplicates.

mod clock;
mod compact;
mod mark;
mod purge;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::catalog::{Catalog, Segment};
use super::record::Entry;
use super::scan::Scanner;
use super::segments::file_name;
use super::{Log, Store, StoreError};
use crate::packet::Hash;

/// Bounds the memory of a run, which goes in rounds if there is more.
const MAX_CANDIDATES: usize = 1_000_000;
const BUCKET_TIME: Duration = Duration::from_secs(30);

/// What a run did, or with a dry run would do.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Collected {
    /// Versions that were detached.
    pub detached: u64,
    /// Plexes and Seals that can no longer be read.
    pub packets: u64,
    /// Blobs that can no longer be read.
    pub blobs: u64,
    /// Segments that were replaced.
    pub segments: u64,
    /// How much smaller the logs are.
    pub freed_bytes: u64,
    /// What was left undone, and why.
    pub warnings: Vec<String>,
}

impl std::fmt::Display for Collected {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { detached, packets, blobs, segments, freed_bytes, .. } = self;
        write!(f, "detached {detached} versions, dropped {packets} packets and {blobs} Blobs, ")?;
        write!(f, "replaced {segments} segments, freed {freed_bytes} bytes")
    }
}

/// One run. Only one at a time may exist for a store.
pub(crate) struct Collector<'a> {
    store: &'a Arc<Store>,
    is_dry_run: bool,
    wake_logs: &'a dyn Fn(),
    is_cancelled: &'a dyn Fn() -> bool,
    /// What a purge erases, whoever refers to it.
    purged: HashSet<Hash>,
    /// The changes below this number are past their grace period.
    horizon: u64,
    log: Log,
    /// The mirrored changes in `log`'s segment, which may hold each only once.
    mirrored_seqs: HashSet<u64>,
    pub(crate) report: Collected,
}

impl<'a> Collector<'a> {
    pub(crate) fn new(
        store: &'a Arc<Store>,
        is_dry_run: bool,
        wake_logs: &'a dyn Fn(),
        is_cancelled: &'a dyn Fn() -> bool,
    ) -> Self {
        let (purged, horizon, mirrored_seqs, report) = Default::default();
        let log = Log::mixed(store.clone());
        store.pins.is_collecting.store(true, SeqCst);
        Self {
            store,
            is_dry_run,
            wake_logs,
            is_cancelled,
            purged,
            horizon,
            log,
            mirrored_seqs,
            report,
        }
    }

    /// Drops what has been garbage for `grace`.
    pub(crate) fn collect(&mut self, grace: Duration) -> Result<(), StoreError> {
        // A full disk may refuse the mark, which only makes later runs wait longer.
        let _ = self.store.note_time();
        self.horizon = self.store.horizon(grace);
        let checkpoint = self.checkpoint()?;
        let mut segments =
            checkpoint.segments.iter().map(|(&id, segment)| (id, segment)).peekable();
        while segments.peek().is_some() {
            let mut round = Vec::new();
            while self.store.pins.lock().candidates.len() < MAX_CANDIDATES
                && let Some((id, segment)) = segments.next()
            {
                self.find_candidates(id, segment)?;
                round.push((id, segment));
            }
            self.mark_referenced()?;
            self.sweep(&round)?;
            self.clear();
        }
        Ok(())
    }

    fn checkpoint(&mut self) -> Result<Catalog, StoreError> {
        self.close_log();
        let checkpoint = self.store.checkpoint(self.wake_logs)?;
        self.store.keep_pace_with_tails();
        // A record that waits for the bucket is in no index yet, and would pass for garbage.
        let (sequence, deadline) = (&self.store.sequence, Instant::now() + BUCKET_TIME);
        if let Some(gate) = self.store.gate().filter(|_| self.store.waits_for_bucket())
            && !(sequence.block_until_settled(checkpoint.start_seq, deadline, self.is_cancelled)
                && self.store.certain_below() >= checkpoint.start_seq)
        {
            return Err(gate.refusal());
        }
        // Or a recovery could find a failed write, past an end that was never saved, without its Blob.
        self.store.reserve.retry_without_ballast(|| self.store.segments.update(|_| {}))?;
        Ok(checkpoint)
    }

    fn close_log(&mut self) {
        futures_lite::future::block_on(self.log.close());
        self.mirrored_seqs.clear();
    }

    fn clear(&self) {
        let mut pins = self.store.pins.lock();
        let candidates = std::mem::take(&mut pins.candidates);
        pins.newly_live.clear();
        // Shards wait for the lock, and freeing takes long.
        drop(pins);
        drop(candidates);
    }

    fn is_candidate(&self, hash: Hash) -> bool {
        self.purged.contains(&hash) || self.store.pins.lock().candidates.contains(&hash)
    }

    pub(crate) fn warn(&mut self, warning: String) {
        if self.report.warnings.len() < 100 && !self.report.warnings.contains(&warning) {
            self.report.warnings.push(warning);
        }
    }

    /// `None` if damage hides some of the segment's records.
    fn entries(&mut self, id: u32, segment: &Segment) -> Result<Option<Vec<Entry>>, StoreError> {
        if (self.is_cancelled)() {
            return Err(StoreError::Cancelled);
        }
        let contents =
            Scanner::new(&*self.store.segments.file_in_order(id)?, id, segment)?.contents(0)?;
        if contents.damage.is_empty() && !contents.lost_mirrored {
            return Ok(Some(contents.entries));
        }
        self.warn(format!(
            "log/{} is damaged, so it and every Blob stay. Run `hpprd check`, and have the index \
             rebuilt",
            file_name(id)
        ));
        Ok(None)
    }
}

impl Drop for Collector<'_> {
    fn drop(&mut self) {
        self.close_log();
        self.clear();
        self.store.pins.is_collecting.store(false, SeqCst);
    }
}
