//! The logs, which are the truth, and the index and caches that are derived from them.

mod appender;
mod backup;
mod bench;
mod cache;
mod cached;
mod catalog;
mod change;
mod check;
mod checkpoint;
mod damage;
mod disk;
mod epochs;
mod error;
mod failover;
mod folder;
mod format;
pub(crate) mod fuzz;
mod gc;
mod index;
mod located;
mod log;
mod miss;
mod options;
mod packet_cache;
mod pins;
mod plan;
mod quota;
mod read_counts;
mod reader;
mod record;
mod records;
mod recovery;
mod reserve;
mod scan;
mod segments;
mod sequence;
#[cfg(test)]
mod sim;
mod stats;
mod stored;
#[cfg(test)]
mod tests;
mod tier;
mod write;

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, RwLock};
use std::time::{Duration, Instant};

pub use backup::BackedUp;
pub(crate) use backup::Destination;
pub use bench::IndexBench;
pub(crate) use cache::{Cache, SharedCache};
pub(crate) use change::Event;
pub use check::{Finding, Report, Verdict};
pub(crate) use disk::{DiskFile, IoFuture, decode_line, encode_line};
pub(crate) use error::{OpenError, StoreError};
pub(crate) use failover::{Duty, Gate, LeaseKeeper, Lost, Role, Standby, Sweeper};
pub(crate) use folder::{Folder, read_line_file};
pub use gc::Collected;
pub(crate) use gc::Collector;
pub(crate) use index::{Tip, View, Walk};
pub(crate) use log::{Log, Outcome};
pub(crate) use options::{Options, Repartition};
pub(crate) use packet_cache::CacheRoom;
pub(crate) use pins::{Pin, references};
pub(crate) use plan::{Plan, Planned};
pub(crate) use quota::Reservation;
pub(crate) use read_counts::{ReadCounts, ShardReadCounts};
pub(crate) use reader::{FoundTip, Reader};
pub(crate) use record::LARGE_DATA_BYTES;
pub(crate) use stored::{FileSpan, Stored};
pub(crate) use tier::{
    BucketAddress, Durability, FailoverOptions, TierOptions, UploadError, Uploader,
};
pub(crate) use write::{Put, Urgency, Write};

use crate::packet::{Hash, Tai};
use crate::runtime::{on_shard, read_lock};
use index::Index;
use reserve::Reserve;
use segments::Segments;
use sequence::Sequence;

/// A look-up that has had this many pages loaded for it finds them evicted again, so it waits.
const MAX_MISSES: usize = 256;

type SyncObserver = Box<dyn Fn(Duration) + Send + Sync>;

/// Why a watcher cannot resume from a cursor.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum BadCursor {
    /// Its holder has seen a past that this store does not have.
    Foreign,
    /// This standby may yet receive what its holder has seen.
    Ahead,
}

/// What all shards share of a repository's storage.
pub(crate) struct Store {
    options: Options,
    segments: Arc<Segments>,
    index: Index,
    sequence: Sequence,
    epochs: RwLock<epochs::Epochs>,
    /// The grace period of the changes below this number has begun.
    dated_below: AtomicU64,
    pub(crate) damage: damage::Damage,
    reserve: Reserve,
    pins: pins::Pins,
    quotas: quota::QuotaLedger,
    cold: Option<Arc<tier::Cold>>,
    uploads: tier::UploadState,
    failover: Option<failover::state::Failover>,
    /// In nanoseconds.
    last_chosen_tai: AtomicU64,
    sync_observer: OnceLock<SyncObserver>,
}

impl Store {
    /// The index as it is now, for a thread that is no shard. Reading it can wait for the disk.
    pub(crate) fn view(&self) -> Result<View<'_>, StoreError> {
        debug_assert!(!on_shard(), "a shard must use look_up");
        self.index.view(true)
    }

    /// Reads the index without stalling a shard: `read` runs again once what it missed is in the
    /// page cache. So it must be safe to repeat after an error.
    pub(crate) async fn look_up<T>(
        &self,
        mut read: impl FnMut(&View<'_>) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let (mut may_wait, mut miss_count) = (!on_shard(), 0);
        loop {
            let miss = match self.index.view(may_wait).and_then(|view| read(&view)) {
                Err(StoreError::Uncached(miss)) => miss,
                found => return found,
            };
            miss_count += 1;
            may_wait = !Box::pin(miss.load()).await || miss_count >= MAX_MISSES;
        }
    }

    pub(crate) fn partition_count(&self) -> usize {
        self.index.partition_count()
    }

    /// A write's partition, and a number that the writes to its coordinate, or its bare Blob, share.
    pub(crate) fn route(&self, write: &Write) -> (usize, u64) {
        let id = match write.coordinate() {
            Some(coordinate) => self.index.ids.of_name(coordinate.as_str()),
            None => self.index.ids.of_digest(&write.digest()),
        };
        (self.index.partition_of(id), id)
    }

    /// A replay can start here or later.
    pub(crate) fn first_kept_change(&self) -> u64 {
        self.index.first_kept_change()
    }

    /// Names this line of changes, and counts the times that it has lost records to damage.
    pub(crate) fn history(&self) -> (String, u64) {
        self.segments.with_catalog(|catalog| (catalog.history.clone(), catalog.loss_count))
    }

    /// The epoch and number from which to resume, for a watcher that has had all below `seq`.
    pub(crate) fn cursor_at(&self, seq: u64) -> (String, u64) {
        let seq = seq.min(self.certain_below());
        (read_lock(&self.epochs).current().into(), seq)
    }

    /// Where a watcher goes on that has had all below `seq`, and nothing from `told_below` on.
    pub(crate) fn resume_at(
        &self,
        epoch: &str,
        seq: u64,
        told_below: u64,
    ) -> Result<u64, BadCursor> {
        let end = read_lock(&self.epochs).end_of(epoch).filter(|&end| told_below <= end);
        let (end, is_standby) = (end.ok_or(BadCursor::Foreign)?, self.is_standby());
        let reached = if is_standby { self.settled_below() } else { self.next_seq() };
        match (told_below <= reached, is_standby) {
            (true, _) => Ok(seq.min(end).min(reached)),
            (false, true) => Err(BadCursor::Ahead),
            (false, false) => Err(BadCursor::Foreign),
        }
    }

    /// No change so far has this number or a higher one.
    pub(crate) fn next_seq(&self) -> u64 {
        self.sequence.next()
    }

    /// Every change below this number has been announced, or has failed.
    pub(crate) fn settled_below(&self) -> u64 {
        self.sequence.settled_below()
    }

    /// Waits on a shard until [`Self::settled_below`] reaches `seq`. False if `deadline` passes first.
    pub(crate) async fn wait_until_settled(&self, seq: u64, deadline: Instant) -> bool {
        self.sequence.wait_until_settled(seq, deadline).await
    }

    /// Call it before the look-up. Whatever that then finds stays while the pin lives.
    pub(crate) fn pin(&self, hashes: Vec<Hash>) -> Option<Pin<'_>> {
        self.pins.pin(hashes)
    }

    /// Logs and remembers that `packet` cannot be read, because of the record of `faulty`.
    fn report_damage(&self, packet: Hash, faulty: Hash) -> StoreError {
        self.damage.report(packet, faulty)
    }

    pub(crate) fn is_known_damaged(&self, hash: Hash) -> bool {
        self.damage.contains(hash)
    }

    /// The latest TAI that the server has chosen for a stored packet. It rises once for a batch.
    pub(crate) fn last_chosen_tai(&self) -> Tai {
        Tai::from_nanos(self.last_chosen_tai.load(SeqCst))
    }

    fn note_chosen_tai(&self, entries: &[record::Entry]) {
        let chosen = entries.iter().map(|entry| &entry.change).filter(|change| change.chosen_tai);
        if let Some(tai) = chosen.filter_map(|change| Some(change.name.as_ref()?.tai)).max() {
            self.last_chosen_tai.fetch_max(tai.as_nanos(), SeqCst);
        }
    }

    /// Removes a segment with these records, none of which the index needs any more.
    fn remove_segment(&self, id: u32, entries: &[record::Entry]) -> Result<(), StoreError> {
        let last_chosen_tai = self.last_chosen_tai();
        // If a crash comes before the catalog is saved, the start indexes the segment again.
        self.index.forget_segment(id, entries)?;
        let note_highest = |catalog: &mut catalog::Catalog| {
            catalog.start_seq = catalog.start_seq.max(self.next_seq());
            catalog.last_chosen_tai = catalog.last_chosen_tai.max(last_chosen_tai.as_nanos());
        };
        Ok(self.reserve.retry_without_ballast(|| self.segments.remove(id, note_highest))?)
    }

    /// Whether this much more on the disk would leave the reserve free.
    pub(crate) fn has_room_for(&self, bytes: u64) -> bool {
        self.reserve.has_room_for(bytes)
    }

    /// Whether the packets of a first start have all been written.
    pub(crate) fn is_initialised(&self) -> bool {
        self.segments.catalog().initialised
    }

    pub(crate) fn mark_initialised(&self) -> Result<(), StoreError> {
        Ok(self.segments.update(|catalog| catalog.initialised = true)?)
    }

    /// Saves and merges the index until [`Self::stop_indexing`] is called, which must come after
    /// every log has closed. `started` is told whether its threads could be started.
    pub(crate) fn run_indexing(&self, started: impl FnOnce(io::Result<()>)) {
        self.index.keep_saving(&|bytes| self.reserve.has_room_for_index(bytes), started);
        // One that stays becomes an empty segment at the next start.
        let _ = self.segments.remove_spares();
    }

    pub(crate) fn save_index(&self) -> Result<(), StoreError> {
        self.index.save_all()
    }

    pub(crate) fn stop_indexing(&self) {
        self.index.stop_saving();
    }
}
