//! Fetches cold records for shards, in tasks on the bucket's runtime, and keeps the latest.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;

use super::bucket::Bucket;
use super::options::TierOptions;
use crate::runtime::{Notifier, lock};
use crate::store::StoreError;
use crate::store::cache::{Cache, Evicted};
use crate::store::disk::{Disk, DiskFile, Memory};
use crate::store::record::{LARGE_DATA_BYTES, Location};

const MAX_TASKS: usize = 32;
const MAX_FETCHES: usize = 4096;
const WAIT_TIME: Duration = Duration::from_secs(30);
const STEP_BYTES: u32 = 4 << 20;
/// Shards cache small packets themselves, so this only has to serve the other shards.
const SMALL_CACHE_BYTES: usize = 16 << 20;
/// Each large record in the cache holds a descriptor.
const MAX_CACHED_FILES: u64 = 512;
const UNREACHABLE_TIME: Duration = Duration::from_secs(10);

/// The record's body alone, or `None` if the bucket's copy fails its checksum.
type Fetched = Result<Option<Arc<dyn DiskFile>>, StoreError>;

struct Fetch {
    object: String,
    location: Location,
    outcome: OnceLock<Fetched>,
    done: Notifier,
}

struct State {
    /// Those that are queued or running.
    fetches: HashMap<Location, Arc<Fetch>>,
    queue: VecDeque<Arc<Fetch>>,
    /// A task holds one of these numbers, and names its file after it.
    free_slots: Vec<usize>,
    small: Cache<Location, Arc<dyn DiskFile>>,
    /// Files without names, so that a crash leaves none behind.
    large: Cache<Location, Arc<dyn DiskFile>>,
    failed_at: Option<Instant>,
    logged: Option<String>,
}

pub(in crate::store) struct Cold {
    disk: Arc<dyn Disk>,
    bucket: Arc<dyn Bucket>,
    reserve_bytes: u64,
    least_file_bytes: usize,
    state: Mutex<State>,
    fetch_count: AtomicU64,
}

impl Cold {
    pub(in crate::store) fn new(
        disk: Arc<dyn Disk>,
        options: &TierOptions,
        reserve_bytes: u64,
    ) -> Arc<Self> {
        let (fetches, queue, failed_at, logged) = Default::default();
        let (small, large) =
            (Cache::new(SMALL_CACHE_BYTES), Cache::new(options.cache_bytes() as usize));
        let free_slots = (0..MAX_TASKS).collect();
        Arc::new(Self {
            disk,
            bucket: options.bucket.clone(),
            reserve_bytes,
            least_file_bytes: (options.cache_bytes() / MAX_CACHED_FILES).min(1 << 30) as usize,
            state: State { fetches, queue, free_slots, small, large, failed_at, logged }.into(),
            fetch_count: 0.into(),
        })
    }

    pub(super) fn is_unreachable(&self) -> bool {
        lock(&self.state).failed_at.is_some_and(|time| time.elapsed() < UNREACHABLE_TIME)
    }

    pub(super) fn fetch_count(&self) -> u64 {
        self.fetch_count.load(Relaxed)
    }

    /// Readers of one record share a fetch, which goes on if they leave.
    pub(in crate::store) async fn fetch(
        self: &Arc<Self>,
        location: Location,
        object: &str,
    ) -> Fetched {
        let (fetch, slot) = {
            let State { fetches, queue, free_slots, small, large, .. } = &mut *lock(&self.state);
            if let Some(file) = small.get(&location).or(large.get(&location)) {
                return Ok(Some(file.clone()));
            } else if let Some(fetch) = fetches.get(&location) {
                (fetch.clone(), None)
            } else if fetches.len() >= MAX_FETCHES {
                return Err(StoreError::ColdBusy);
            } else {
                let (outcome, done) = Default::default();
                let fetch = Arc::new(Fetch { object: object.into(), location, outcome, done });
                fetches.insert(location, fetch.clone());
                queue.push_back(fetch.clone());
                (fetch, free_slots.pop())
            }
        };
        if let Some(slot) = slot {
            self.bucket.spawn(Box::pin(self.clone().drain_queue(slot)));
        }
        let outcome = || fetch.outcome.get().cloned();
        fetch.done.wait_until(Instant::now() + WAIT_TIME, outcome).await.unwrap_or_else(|| {
            lock(&self.state).failed_at = Some(Instant::now());
            Err(StoreError::Cold)
        })
    }

    async fn drain_queue(self: Arc<Self>, slot: usize) {
        while let Some(fetch) = self.next_fetch(slot) {
            self.fetch_count.fetch_add(1, Relaxed);
            if fetch.location.len as usize <= LARGE_DATA_BYTES {
                self.finish(&fetch, self.download_small(&fetch).await);
            } else {
                let (outcome, cold) = (self.download_large(&fetch, slot).await, self.clone());
                // It can close files, and the kernel frees their space then.
                self.bucket.spawn_blocking(Box::new(move || cold.finish(&fetch, outcome))).await;
            }
        }
    }

    /// Frees the slot under the same lock if there is none, so that no fetch lacks a task.
    fn next_fetch(&self, slot: usize) -> Option<Arc<Fetch>> {
        let mut state = lock(&self.state);
        let fetch = state.queue.pop_front();
        state.free_slots.extend(fetch.is_none().then_some(slot));
        fetch
    }

    /// Caches the outcome, and gives it to the readers.
    fn finish(&self, fetch: &Fetch, outcome: Fetched) {
        let (location, len) = (fetch.location, fetch.location.len as usize);
        let mut state = lock(&self.state);
        let evicted = match &outcome {
            Ok(Some(file)) if len <= LARGE_DATA_BYTES => {
                state.small.insert(location, file.clone(), len)
            }
            Ok(Some(file)) => {
                state.large.insert(location, file.clone(), len.max(self.least_file_bytes))
            }
            Err(StoreError::Cold) => {
                state.failed_at = Some(Instant::now());
                Evicted::new()
            }
            _ => Evicted::new(),
        };
        state.fetches.remove(&location);
        // Shards wait for the lock, and closing the evicted files takes long.
        drop(state);
        drop(evicted);
        let _ = fetch.outcome.set(outcome);
        fetch.done.notify();
    }

    /// A range of the record's body.
    async fn read(&self, fetch: &Fetch, range: Range<u32>) -> Result<Bytes, StoreError> {
        let at = |skip| u64::from(fetch.location.offset) + u64::from(skip);
        let read = self.bucket.read_async(&fetch.object, at(range.start)..at(range.end)).await;
        read.map_err(|error| {
            // One line for each cause of an outage, and not one for each reader.
            let logged = lock(&self.state).logged.replace(error.to_string());
            if !self.is_unreachable() || logged != Some(error.to_string()) {
                tracing::error!("cannot read segment {}: {error}", fetch.location.segment);
            }
            StoreError::Cold
        })
    }

    async fn download_small(&self, fetch: &Fetch) -> Fetched {
        let body = self.read(fetch, 0..fetch.location.len).await?;
        let is_intact = crc32c::crc32c(&body) == fetch.location.crc;
        // Copied, or the cache would keep the connection's whole buffer.
        Ok(is_intact.then(|| Arc::new(Memory(body.to_vec())) as _))
    }

    async fn download_large(&self, fetch: &Fetch, slot: usize) -> Fetched {
        let (disk, needed) =
            (self.disk.clone(), self.reserve_bytes + u64::from(fetch.location.len));
        let create = move || {
            if disk.free_bytes()? < needed {
                return Err(io::ErrorKind::StorageFull.into());
            }
            let name = format!("cold-{slot}.new");
            let file = disk.create(&name)?;
            disk.remove(&name).map(|()| file)
        };
        let file = self.unblock(create).await?;
        let is_intact = self.fill(&file, fetch).await;
        if matches!(is_intact, Ok(true)) {
            return Ok(Some(file));
        }
        self.bucket.spawn_blocking(Box::new(|| drop(file))).await;
        is_intact.map(|_| None)
    }

    /// False if the body fails its checksum.
    async fn fill(&self, file: &Arc<dyn DiskFile>, fetch: &Fetch) -> Result<bool, StoreError> {
        let (len, mut crc) = (fetch.location.len, 0);
        for done in (0..len).step_by(STEP_BYTES as usize) {
            let bytes = self.read(fetch, done..done + STEP_BYTES.min(len - done)).await?;
            let file = file.clone();
            let write = move || {
                file.write(&bytes, done.into()).map(|()| crc32c::crc32c_append(crc, &bytes))
            };
            crc = self.unblock(write).await?;
        }
        Ok(crc == fetch.location.crc)
    }

    /// Keeps file I/O and long checksums off the runtime's thread.
    async fn unblock<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (sender, outcome) = mpsc::sync_channel(1);
        self.bucket.spawn_blocking(Box::new(move || drop(sender.send(work())))).await;
        outcome.try_recv().map_err(io::Error::other)?
    }
}
