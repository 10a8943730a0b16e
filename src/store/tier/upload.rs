//! Uploads closed segments, publishes checkpoints, and evicts what the bucket has.

use std::collections::{BTreeMap, btree_map};
use std::io;
use std::ops::Range;
use std::slice::from_ref;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;

use super::bucket::{Bucket, object_name, object_names, read_catalog};
use super::error::UploadError;
use super::options::TierOptions;
use super::orphans::Orphans;
use super::prefix::Prefix;
use super::stub;
use crate::runtime::lock;
use crate::store::Store;
use crate::store::catalog::{Catalog, Segment, unix_seconds};
use crate::store::failover::backlog::Bookmark;
use crate::store::record::{Salt, summary_header};
use crate::store::scan::Scanner;
use crate::store::segments::file_name;

/// Between two rounds, so that a stream of writes does not cause one for each batch.
const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
const LONGEST_IDLE_TIME: Duration = Duration::from_secs(3600);
const VERIFIED_AT_ONCE: u64 = 8 << 20;

pub(crate) struct Uploader {
    store: Arc<Store>,
    options: TierOptions,
    /// Held from a checkpoint until the bucket's catalog has it.
    pub(in crate::store) prefix: Mutex<Prefix>,
    orphans: Orphans,
}

/// What the uploader's thread remembers between rounds.
#[derive(Default)]
pub(in crate::store) struct Progress {
    /// The segments that have been verified in the bucket, and are not in its catalog yet.
    uploaded: BTreeMap<u32, Segment>,
    has_published: bool,
    has_downloaded: bool,
}

impl Uploader {
    /// Takes the prefix. If the bucket is unreachable, that is left to [`Self::run`].
    pub(crate) fn claim(store: Arc<Store>) -> Result<Option<Arc<Self>>, UploadError> {
        let Some(options) = store.options.tier.clone() else { return Ok(None) };
        let prefix = Prefix::new(store.clone(), options.bucket.clone()).into();
        store.count_kept()?;
        let uploader = Self { store, options, prefix, orphans: Orphans::default() };
        let store = &uploader.store;
        let (is_strict, is_standby) = (store.waits_for_bucket(), store.is_standby());
        let may_go_on = !is_strict || is_standby || store.is_all_in_tails();
        let has_uploaded = store.segments.with_catalog(Catalog::published_below) > 0;
        match uploader.begin() {
            Ok(()) => {}
            Err(UploadError::Failed(error)) if !may_go_on => {
                return Err(UploadError::Unconfirmed(error));
            }
            Err(error @ UploadError::Failed(_)) => uploader.report(&error),
            Err(error @ UploadError::Unconditional(_))
                if has_uploaded && !is_strict && !is_standby =>
            {
                uploader.report(&error);
            }
            Err(UploadError::Replaced) if !uploader.may_become_standby()? => {
                return Err(UploadError::Taken);
            }
            Err(error) => return Err(error),
        }
        Ok(Some(Arc::new(uploader)))
    }

    fn begin(&self) -> Result<(), UploadError> {
        if self.store.is_standby() {
            return lock(&self.prefix).probe();
        }
        self.store.claim(&mut lock(&self.prefix))?;
        // Readers would see what the logs have, so the bucket must have it first.
        if self.store.waits_for_bucket() {
            while self.store.ship_tail()? {}
            if self.needs_checkpoint() {
                self.round(&|| {}, &mut Progress::default())?;
            }
        }
        Ok(())
    }

    /// A folder that a restore or a copy has replaced does so only if it is told to.
    fn may_become_standby(&self) -> io::Result<bool> {
        let Some((remote, _)) = read_catalog(self.bucket())? else { return Ok(false) };
        let is_ours = self.store.segments.with_catalog(|local| local.published == remote.published);
        Ok(is_ours
            || self.options.failover.is_some_and(|failover| failover.is_standby)
            || remote.tail_mark().is_some_and(|mark| mark.has_had_takeover))
    }

    fn needs_checkpoint(&self) -> bool {
        self.store.failover.as_ref().is_some_and(|failover| failover.backlog.needs_checkpoint())
    }

    pub(crate) fn stop(&self) {
        self.store.uploads.stop.set();
        self.store.uploads.changed.notify();
        self.store.segments.changed.notify();
        self.orphans.changed.notify();
    }

    pub(crate) fn is_failing(&self) -> bool {
        lock(&self.store.uploads.failure).is_some()
            || self.store.gate().is_some_and(|gate| gate.is_failing())
    }

    /// The age of the oldest write that a restore would lack.
    pub(crate) fn lag(&self) -> Duration {
        match self.store.failover.as_ref().and_then(|failover| failover.backlog.lag()) {
            _ if self.store.is_standby() => Duration::ZERO,
            lag => lag.unwrap_or_else(|| self.unpublished_age()),
        }
    }

    fn unpublished_age(&self) -> Duration {
        let begun = self.oldest_unpublished();
        Duration::from_secs(begun.map_or(0, |begun| unix_seconds().saturating_sub(begun)))
    }

    /// When the oldest segment that the bucket lacks was made, in Unix seconds.
    fn oldest_unpublished(&self) -> Option<u64> {
        self.store.segments.with_catalog(|local| unpublished(local).map(|it| it.1.begun).min())
    }

    /// In whole seconds, as [`Self::unpublished_age`] is.
    fn segment_age(&self) -> Duration {
        Duration::from_secs((self.options.segment_age.as_secs_f64().ceil() as u64).max(1))
    }

    pub(crate) fn run(&self, wake_logs: &dyn Fn()) {
        let delete_orphans = || self.orphans.run(&self.store, self.bucket(), &self.prefix);
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().name("hpprd-orphans".into());
            if let Err(error) = thread.spawn_scoped(scope, delete_orphans) {
                tracing::warn!("unused objects stay in the bucket until the next start: {error}");
            }
            self.run_rounds(wake_logs);
        });
    }

    fn run_rounds(&self, wake_logs: &dyn Fn()) {
        let (uploads, mut progress) = (&self.store.uploads, Progress::default());
        let mut pause = SHORTEST_PAUSE;
        while !uploads.stop.is_set() {
            let change_count = self.store.segments.change_count();
            let outcome = self.round(wake_logs, &mut progress);
            match &outcome {
                Err(_) if uploads.stop.is_set() => return,
                Err(error @ (UploadError::Replaced | UploadError::Behind)) => {
                    self.report(error);
                    return self.store.require_restart();
                }
                Err(error) => {
                    self.report(error);
                    pause = LONGEST_PAUSE.min(pause * 2);
                }
                Ok(()) if lock(&uploads.failure).take().is_some() => {
                    tracing::info!("uploads have caught up");
                    pause = SHORTEST_PAUSE;
                }
                Ok(()) => {}
            }
            uploads.changed.notify();
            if uploads.stop.pause(pause) && outcome.is_ok() {
                self.wait_for_work(change_count);
            }
        }
    }

    /// Blocks until the segments have changed since `change_count`, or one reaches its age.
    fn wait_for_work(&self, change_count: u64) {
        let oldest = self.oldest_unpublished().filter(|_| !self.store.is_standby());
        let idle_time = oldest.map_or(Duration::MAX, |begun| {
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            self.segment_age().saturating_sub(now.saturating_sub(Duration::from_secs(begun)))
        });
        let (segments, stop) = (&self.store.segments, &self.store.uploads.stop);
        let has_work = || (stop.is_set() || segments.change_count() != change_count).then_some(());
        segments.changed.block_until(Instant::now() + idle_time.min(LONGEST_IDLE_TIME), has_work);
    }

    fn report(&self, error: &UploadError) {
        let cause = error.to_string();
        if lock(&self.store.uploads.failure).replace(cause.clone()).as_ref() != Some(&cause) {
            tracing::error!("cannot upload, and keeps trying: {cause}");
        }
    }

    fn bucket(&self) -> &dyn Bucket {
        &*self.options.bucket
    }

    pub(in crate::store) fn round(
        &self,
        wake_logs: &dyn Fn(),
        progress: &mut Progress,
    ) -> Result<(), UploadError> {
        if self.store.is_standby() {
            return self.standby_round(progress);
        }
        let prefix = &mut *lock(&self.prefix);
        self.store.claim(prefix)?;
        // Uploads can take long or fail, and what they leave on the disk needs the room.
        let evicted = self.evict(|| Ok(prefix.owned_catalog()?.0));
        if progress.has_published && !self.is_due(prefix) {
            return evicted;
        }
        // These come before the checkpoint, so that an outage does not make a small segment of each try.
        let (remote, _) = prefix.owned_catalog()?;
        self.upload_all(&self.store.segments.catalog(), progress)?;
        let bookmark = self.store.bookmark(&remote);
        self.publish(prefix, self.store.checkpoint(wake_logs)?, bookmark, progress)?;
        self.evict(|| Ok(prefix.owned_catalog()?.0))
    }

    /// A standby writes nothing to the bucket, and keeps as much on its disk as it may.
    fn standby_round(&self, progress: &mut Progress) -> Result<(), UploadError> {
        if self.options.local_bytes.is_none() && !progress.has_downloaded {
            self.store
                .download_cold(|| self.store.is_standby() && !self.store.uploads.stop.is_set())?;
            progress.has_downloaded = true;
        }
        self.evict(|| Ok(read_catalog(self.bucket())?.ok_or(UploadError::Empty)?.0))
    }

    fn is_due(&self, prefix: &Prefix) -> bool {
        let remote_count = prefix.remote().map(|remote| remote.segments.len());
        let has_changed = self.store.segments.with_catalog(|local| {
            // gc has removed a segment, or a log has closed one.
            Some(local.segments.len() - unpublished(local).count()) != remote_count
                || unpublished(local).any(|(_, segment)| segment.end.is_some())
        });
        has_changed
            || self.needs_checkpoint()
            || self.unpublished_age() >= self.segment_age()
            || self
                .store
                .exceeds_headroom_from(self.store.segments.with_catalog(Catalog::published_below))
    }

    fn publish(
        &self,
        prefix: &mut Prefix,
        checkpoint: Catalog,
        bookmark: Option<Bookmark>,
        progress: &mut Progress,
    ) -> Result<(), UploadError> {
        self.upload_all(&checkpoint, progress)?;
        // A successor starts from the tails, so the catalog may list nothing that they lack.
        if bookmark.as_ref().is_some_and(|bookmark| bookmark.skipped_ticket.is_none()) {
            self.store.flush_tails()?;
        }
        let (before, tag) = prefix.owned_catalog()?;
        let sent = before.segments.iter().chain(&progress.uploaded);
        let gone = sent.filter(|(id, _)| !checkpoint.segments.contains_key(id));
        let gone = Vec::from_iter(gone.flat_map(|(&id, segment)| object_names(id, segment)));
        let replaced =
            prefix.replace(checkpoint, bookmark.as_ref().map(|it| it.mark.clone()), Some(&tag));
        // A write that has failed may yet have arrived.
        if !gone.is_empty() || (replaced.is_ok() && !progress.has_published) {
            self.orphans.note(gone);
        }
        replaced?;
        if let Some((remote, bookmark)) = prefix.remote().zip(bookmark) {
            self.store.note_published(remote, &bookmark);
        }
        *progress = Progress { has_published: true, ..Progress::default() };
        Ok(())
    }

    fn upload_all(&self, catalog: &Catalog, progress: &mut Progress) -> io::Result<()> {
        for (&id, segment) in unpublished(catalog).filter(|(_, segment)| segment.end.is_some()) {
            if let btree_map::Entry::Vacant(place) = progress.uploaded.entry(id) {
                self.upload(id, segment)?;
                place.insert(segment.clone());
            }
        }
        Ok(())
    }

    /// The object always ends in a summary, even if a full disk left the file without one.
    fn upload(&self, id: u32, segment: &Segment) -> io::Result<()> {
        let file = self.store.segments.file(id)?;
        let contents = Scanner::new(&*file, id, segment)?.contents(0)?;
        if contents.lost_mirrored {
            return Err(io::Error::other(format!(
                "log/{} is damaged. Run `hpprd check`",
                file_name(id)
            )));
        }
        let (end, mut summary) = (u64::from(contents.end), Vec::new());
        contents.entries.iter().for_each(|entry| entry.push_to_summary(&mut summary));
        let mirrored = contents.mirrored_before(contents.end);
        let header =
            summary_header(&Salt::new(&segment.salt), contents.end, mirrored, from_ref(&summary));
        let summary = [header, summary].concat();
        let (name, len) = (object_name(id, segment, "seg"), end + summary.len() as u64);
        let read = |range: Range<u64>| {
            let mut bytes = vec![0; (range.end.min(end).saturating_sub(range.start)) as usize];
            file.read(&mut bytes, range.start)?;
            let [from, to] = [range.start, range.end].map(|at| at.saturating_sub(end) as usize);
            bytes.extend_from_slice(&summary[from..to]);
            Ok(Bytes::from(bytes))
        };
        self.put_verified(&name, len, &read)?;

        let is_config =
            |entry: &&crate::store::record::Entry| entry.change.mirrored && !entry.change.detach;
        let config = contents.entries.iter().filter(is_config).map(|entry| entry.location);
        let parts = config
            .map(|body| body.offset.into()..body.end().into())
            .chain(std::iter::once(end..len));
        let stub = stub::encode(name, len, parts.collect(), read)?;
        let part = |range: Range<u64>| Ok(stub.slice(range.start as usize..range.end as usize));
        self.put_verified(&object_name(id, segment, "stub"), stub.len() as u64, &part)
    }

    fn put_verified(
        &self,
        name: &str,
        len: u64,
        read: &dyn Fn(Range<u64>) -> io::Result<Bytes>,
    ) -> io::Result<()> {
        self.bucket().put(name, len, &mut |range| read(range))?;
        for start in (0..len).step_by(VERIFIED_AT_ONCE as usize) {
            let range = start..len.min(start + VERIFIED_AT_ONCE);
            if self.bucket().read(name, range.clone())? != read(range)? {
                return Err(io::Error::other(format!(
                    "the object {name} reads back with other bytes"
                )));
            }
        }
        Ok(())
    }

    /// Oldest first, and only what the bucket shows at this moment that it has.
    fn evict(
        &self,
        remote: impl FnOnce() -> Result<Catalog, UploadError>,
    ) -> Result<(), UploadError> {
        let Some(budget) = self.options.segment_budget() else { return Ok(()) };
        let (store, segments) = (&self.store, &self.store.segments);
        let below = segments.with_catalog(Catalog::published_below);
        let allowed = budget.saturating_sub(store.bytes_from(below).max(store.headroom(budget)));
        // Counting lists the whole folder.
        if lock(&store.uploads.kept).is_some_and(|(id, bytes)| id == below && bytes <= allowed) {
            return Ok(());
        }
        let kept = store.count_kept()?;
        let mut excess = kept.iter().map(|(_, len)| len).sum::<u64>().saturating_sub(allowed);
        if excess == 0 {
            return Ok(());
        }
        let remote = remote()?;
        for (id, len) in kept {
            if let Some(segment) = remote.segments.get(&id).filter(|_| excess > 0) {
                let end = u64::from(segment.end.unwrap_or(0));
                self.bucket().read(&object_name(id, segment, "seg"), end..end + 1)?;
                stub::download(self.bucket(), &*segments.disk, id, segment)?;
                segments.evict(id)?;
                excess = excess.saturating_sub(len);
            }
        }
        Ok(store.count_kept().map(drop)?)
    }
}

fn unpublished(catalog: &Catalog) -> impl Iterator<Item = (&u32, &Segment)> {
    catalog.segments.range(catalog.published_below()..)
}
