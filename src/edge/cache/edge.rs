//! Starts a cache edge's threads, and stops them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::context::{CacheOptions, Context, load_keys};
use super::disk::DiskCache;
use super::era::Eras;
use super::feed::Feed;
use super::holdings::Holdings;
use super::key::Keys;
use super::local::LocalReader;
use super::memory::Memory;
use super::queue::FETCHER_COUNT;
use super::source::CacheSource;
use super::upstream::{Saved, Upstream};
use super::{fetcher, upkeep};
use crate::edge::error::EdgeError;
use crate::edge::origin::Origin;
use crate::edge::status::{OriginState, OriginStatus};
use crate::repo::{RateLimit, RemoteSource, Repository};
use crate::runtime::lock;
use crate::store::ShardReadCounts;

pub(crate) const MIN_DISK_CACHE_BYTES: usize = 1 << 20;
const FOLDER: &str = "cache";
const ABSENCE_BUCKETS: usize = 1 << 14;

pub(crate) struct CacheFigures {
    pub(crate) memory_evictions: u64,
    pub(crate) disk_bytes: u64,
    pub(crate) disk_packets: u64,
    pub(crate) disk_evictions: u64,
    pub(crate) origin_hits: u64,
    pub(crate) origin_misses: u64,
    pub(crate) origin_errors: u64,
    pub(crate) fetched_bytes: u64,
}

pub(crate) struct CacheEdge {
    context: Arc<Context>,
    upkeep: Mutex<Option<JoinHandle<()>>>,
    has_started: AtomicBool,
}

impl CacheEdge {
    /// `origins` are in the order of the repository's routes.
    pub(crate) fn start(
        origins: Vec<Origin>,
        options: CacheOptions,
        repository: Arc<Repository>,
    ) -> Result<Self, EdgeError> {
        let folder = repository.folder.path().join(FOLDER);
        let unusable = |cause| EdgeError::DiskCache { folder: folder.clone(), cause };
        let known_keys = load_keys(&repository, &origins)?.into();
        let (disk, mut saved, latest_era) =
            DiskCache::open::<BTreeMap<String, Saved>>(folder.clone(), options.disk_bytes)
                .map_err(unusable)?;
        let eras = Eras::after(saved.values().map(|it| it.era).fold(latest_era, Ord::max));
        let upstream = |origin: &Origin| {
            origin.warn_if_public(&repository.rules.current());
            Upstream::new(
                origin.clone(),
                saved.remove(origin.prefix().as_str()),
                &eras,
                options.stale_time,
            )
        };
        let memory = Memory::new(options.memory_bytes, repository.shard_count());
        let context = Arc::new(Context {
            upstreams: origins.iter().map(upstream).collect(),
            holdings: Holdings::new(Keys::new(&repository.key), memory, disk),
            absence_rate: RateLimit::new(ABSENCE_BUCKETS, Duration::from_secs(1)),
            counts: Default::default(),
            needs_checkpoint: false.into(),
            stop: Default::default(),
            repository,
            options,
            origins,
            eras,
            known_keys,
        });
        // Or a later start could take this one's records for those of other settings. A full
        // disk is no reason not to serve, and the upkeep reports it.
        let _ = upkeep::save_checkpoint(&context);
        let spawn = |name: &str, origin: usize, work: fn(&Context, usize)| {
            let context = context.clone();
            thread::Builder::new().name(name.into()).spawn(move || work(&context, origin))
        };
        for origin in 0..context.origins.len() {
            spawn("hpprd-feed", origin, |context, origin| Feed::run(context, origin))?;
            (0..FETCHER_COUNT)
                .try_for_each(|_| spawn("hpprd-fetch", origin, fetcher::run).map(drop))?;
        }
        let upkeep = Some(spawn("hpprd-cache", 0, |context, _| upkeep::run(context))?).into();
        Ok(Self { context, upkeep, has_started: false.into() })
    }

    pub(crate) fn source_for_shard(&self, counts: ShardReadCounts) -> Box<dyn RemoteSource> {
        Box::new(CacheSource::new(LocalReader::new(self.context.clone(), counts)))
    }

    pub(in crate::edge) fn origins(&self) -> Vec<OriginStatus> {
        self.context.upstreams.iter().map(Upstream::status).collect()
    }

    /// Whether each origin has been tried, and it has been able to serve something of one.
    pub(in crate::edge) fn has_started(&self) -> bool {
        use OriginState::{CatchingUp, InStep, Stale, Unwatched};
        let states = Vec::from_iter(self.origins().iter().map(|origin| origin.state));
        let serves = states.iter().any(|state| matches!(state, InStep | Unwatched | Stale));
        let has_been_in_step = self.context.upstreams.iter().all(Upstream::has_ever_been_in_step);
        self.has_started
            .fetch_or(has_been_in_step || (serves && !states.contains(&CatchingUp)), Relaxed);
        self.has_started.load(Relaxed)
    }

    pub(crate) fn figures(&self) -> CacheFigures {
        let Context { holdings, counts, .. } = &*self.context;
        let (disk_bytes, disk_packets, disk_evictions) = holdings.disk.figures();
        CacheFigures {
            memory_evictions: holdings.memory.evictions.load(Relaxed),
            disk_bytes,
            disk_packets,
            disk_evictions,
            origin_hits: counts.hits.load(Relaxed),
            origin_misses: counts.misses.load(Relaxed),
            origin_errors: counts.errors.load(Relaxed),
            fetched_bytes: counts.bytes.load(Relaxed),
        }
    }

    /// Call it once the shards have ended. It waits for no thread that may be waiting for an origin.
    pub(in crate::edge) fn stop(&self) {
        let Context { holdings, upstreams, stop, .. } = &*self.context;
        holdings.disk.close();
        stop.set();
        for upstream in upstreams {
            upstream.queue.close();
            upstream.ask_for_link();
        }
        holdings.disk.ask_for_upkeep();
        let upkeep = lock(&self.upkeep).take();
        upkeep.into_iter().for_each(|thread| drop(thread.join()));
    }
}
