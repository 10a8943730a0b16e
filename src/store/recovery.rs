//! Opens a store: closes the segments that a crash left open, and indexes what the index lacks.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::catalog::{CATALOG_FILE, Catalog, Segment, random_name};
use super::disk::Disk;
use super::failover::copy;
use super::failover::state::Failover;
use super::index::{Index, IndexFolder, SegmentProgress};
use super::pins::Pins;
use super::record::{self, HEADER_BYTES, Header, RecordKind, Salt};
use super::records::Records;
use super::reserve::Reserve;
use super::scan::{Contents, Scanner};
use super::segments::{Segments, file_name, first_line, id_of};
use super::sequence::{SEQ_GAP, Sequence};
use super::tier::{Cold, stub};
use super::{OpenError, Options, Repartition, Store, StoreError};

/// An index with more hashes than this takes more than a few seconds to rebuild.
const MAX_SMALL_HASHES: usize = 2_000_000;
const PROGRESS_TIME: Duration = Duration::from_secs(2);

impl Store {
    /// Recovers the logs on `disk`, and brings the index in `folder` up to date with them.
    pub(super) fn open(
        disk: Arc<dyn Disk>,
        folder: &IndexFolder,
        options: Options,
    ) -> Result<Arc<Self>, OpenError> {
        let store = recover(disk, folder, options)?;
        store.queue_recovered();
        Ok(Arc::new(store))
    }
}

fn recover(
    disk: Arc<dyn Disk>,
    folder: &IndexFolder,
    mut options: Options,
) -> Result<Store, OpenError> {
    // After a crash of the process alone, the catalog that we act on may not be durable yet.
    disk.sync()?;
    let bucket = options.tier.as_ref().map(|tier| tier.bucket.clone());
    let (marker, receiver) = copy::prepare(&disk, folder, &options)?;
    let followed = receiver.as_ref().map(|receiver| &receiver.position);
    let mut catalog = load_catalog(&*disk)?;
    catalog.adopt_spares();
    let segments = Arc::new(Segments::new(disk.clone(), bucket, catalog.clone()));
    if catalog.original.is_some() && !catalog.initialised {
        return Err(OpenError::Unfinished);
    }
    segments.remove_leftovers()?;
    let reserve = Reserve::new(disk.clone(), options.reserve_bytes);
    let received = followed.map(|position| &position.open);
    let recovery =
        Recovery { segments: &segments, reserve: &reserve, options: &options, folder, received };
    recovery.check_files()?;
    let index = match recovery.catch_up_or_rebuild() {
        Err(OpenError::Store(StoreError::Full)) if reserve.free_ballast() => {
            recovery.catch_up_or_rebuild()?
        }
        index => index?,
    };
    let progress = index.progress();
    let last_chosen_tai = progress.last_chosen_tai.max(catalog.last_chosen_tai).into();
    let (start_seq, epochs) = match followed {
        Some(position) => (position.mark.below.max(progress.last_seq + 1), position.epochs.clone()),
        None => {
            let end_seq = segments.catalog().start_seq.max(progress.last_seq + 1);
            let (start_seq, mut epochs) = (end_seq + SEQ_GAP, segments.catalog().epochs);
            epochs.begin(random_name(), end_seq, &segments.catalog().history);
            let note_start = |catalog: &mut Catalog| {
                (catalog.start_seq, catalog.epochs) = (start_seq, epochs.clone());
            };
            reserve.retry_without_ballast(|| segments.update(note_start))?;
            (start_seq, epochs)
        }
    };
    reserve.restore_ballast();
    options.partition_count = index.partition_count();
    if let Some(tier) = &options.tier {
        options.segment_bytes =
            tier.fit_segment_bytes(options.segment_bytes, options.partition_count);
    }
    let sequence = Sequence::new(start_seq, options.partition_count);
    followed.inspect(|position| sequence.settle_received(position.mark.below));
    let failover = options.tier.as_ref().and_then(|tier| {
        Some(Failover::new(tier.failover?, tier.bucket.clone(), marker, receiver))
    });
    let cold = options.tier.as_ref().map(|tier| Cold::new(disk, tier, options.reserve_bytes));
    Ok(Store {
        cold,
        failover,
        uploads: Default::default(),
        options,
        segments,
        index,
        sequence,
        epochs: epochs.into(),
        dated_below: start_seq.into(),
        damage: Default::default(),
        reserve,
        last_chosen_tai,
        pins: Pins::new(),
        quotas: Default::default(),
        sync_observer: Default::default(),
    })
}

fn load_catalog(disk: &dyn Disk) -> Result<Catalog, OpenError> {
    let names = disk.list()?;
    if names.iter().any(|name| name == CATALOG_FILE) {
        Catalog::load(disk)?.ok_or(OpenError::Catalog)
    } else if names.iter().any(|name| id_of(name).is_some()) {
        Err(OpenError::Catalog)
    } else {
        Ok(Catalog::new())
    }
}

struct Recovery<'a> {
    segments: &'a Arc<Segments>,
    reserve: &'a Reserve,
    options: &'a Options,
    folder: &'a IndexFolder,
    /// On a standby, whose open segments stay open: how long they are known to be.
    received: Option<&'a BTreeMap<u32, u32>>,
}

impl Recovery<'_> {
    /// Stops, unless the operator accepts the loss. Then the history gets a new name, since
    /// followers have seen changes that are gone.
    fn accept_loss(
        &self,
        what: String,
        change: impl FnOnce(&mut Catalog),
    ) -> Result<(), OpenError> {
        if !self.options.accept_loss {
            return Err(OpenError::Loss(what));
        }
        tracing::warn!("{what}; going on without it");
        Ok(self.segments.update(|catalog| {
            change(catalog);
            catalog.begin_history();
        })?)
    }

    /// Compares the files with the catalog.
    fn check_files(&self) -> Result<(), OpenError> {
        let (disk, catalog) = (&self.segments.disk, self.segments.catalog());
        let present = self.segments.local_ids()?;
        let published_below = catalog.published_below();
        for (&id, segment) in &catalog.segments {
            if id < published_below && self.falls_back_on_bucket(id, segment)? {
                continue;
            }
            let name = file_name(id);
            if !present.contains(&id) {
                self.accept_loss(format!("the segment log/{name} is missing"), |catalog| {
                    drop(catalog.segments.remove(&id))
                })?;
            } else if disk.open(&name)?.len()? < segment.end.unwrap_or(0).into() {
                let reopened = Segment { end: None, ..segment.clone() };
                self.accept_loss(format!("the segment log/{name} is cut short"), |catalog| {
                    drop(catalog.segments.insert(id, reopened))
                })?;
            }
        }
        for &id in present.iter().filter(|id| !catalog.segments.contains_key(id)) {
            let name = file_name(id);
            // A segment takes records only once it is listed, so this one is a crash's leftover.
            if disk.open(&name)?.len()? <= first_line(id, &random_name()).len() as u64 {
                disk.remove(&name)?;
            } else {
                self.accept_loss(
                    format!("log/MANIFEST is older than the segment log/{name}"),
                    |_| {},
                )?;
                disk.rename(&name, &format!("{name}.unlisted"))?;
            }
        }
        Ok(())
    }

    /// For a segment that the bucket has: true unless its whole file is here, or it is out of reach.
    /// A file that is missing or cut short, or a stub that is, gives way to the bucket's stub.
    fn falls_back_on_bucket(&self, id: u32, segment: &Segment) -> Result<bool, OpenError> {
        if let Ok(file) = self.segments.file_in_order(id)
            && file.len()? >= segment.end.unwrap_or(0).into()
        {
            return Ok(file.is_in_bucket(0, 1));
        }
        let Some(bucket) = &self.segments.bucket else { return Ok(false) };
        stub::download(&**bucket, &*self.segments.disk, id, segment).map_err(OpenError::Bucket)?;
        self.segments.evict(id)?;
        Ok(true)
    }

    fn catch_up_or_rebuild(&self) -> Result<Index, OpenError> {
        // An index that is to be replaced still tells whether the logs have lost anything.
        match self.catch_up() {
            Err(OpenError::Store(StoreError::IndexDamaged)) => {
                tracing::warn!("the index is damaged or does not match the logs, and is rebuilt");
            }
            Ok(index) if self.must_repartition(&index) => {}
            index => return index,
        }
        self.folder.clear()?;
        self.catch_up()
    }

    fn must_repartition(&self, index: &Index) -> bool {
        let (found, wanted) = (index.partition_count(), self.options.partition_count);
        match self.options.repartition {
            _ if found == wanted => false,
            Repartition::Never => false,
            Repartition::IfSmall if index.hash_count() > MAX_SMALL_HASHES => {
                tracing::info!(
                    "the index keeps its {found} partitions. --partitions {wanted} would rebuild it \
                     with one for each shard"
                );
                false
            }
            _ => {
                tracing::info!("the index is rebuilt with {wanted} partitions in place of {found}");
                true
            }
        }
    }

    fn catch_up(&self) -> Result<Index, OpenError> {
        let (catalog, records) = (self.segments.catalog(), Records::new(self.segments.clone()));
        let index = Index::open(self.folder, records, &catalog.history, self.options)?;
        let indexed = index.progress();
        if indexed.segments.keys().any(|id| !catalog.segments.contains_key(id)) {
            return Err(StoreError::IndexDamaged.into());
        }
        let lacks = |(id, segment): &(&u32, &Segment)| {
            segment.end.is_none_or(|end| indexed.of(**id).indexed_to < end)
        };
        let lacking = Vec::from_iter(catalog.segments.iter().filter(lacks));
        let (mut is_stale, mut reported) = (false, Instant::now());
        for (done, &(&id, segment)) in lacking.iter().enumerate() {
            if reported.elapsed() >= PROGRESS_TIME {
                tracing::info!("indexed {done} of {} segments", lacking.len());
                reported = Instant::now();
            }
            let contents = self.read_and_close(id, segment, indexed.of(id))?;
            // The index must not keep a record that the new summary lacks: storing the packet
            // again would seem needless, and the next rebuild would lose it in silence.
            is_stale |= !contents.damage.is_empty() && !index.is_new;
            let (entries, indexed_to) = (&contents.entries, indexed.of(id).indexed_to);
            let unindexed = entries.partition_point(|entry| entry.location.end() <= indexed_to);
            let mirrored = contents.mirrored_before(contents.end);
            let progress = SegmentProgress { indexed_to: contents.end, mirrored };
            index.apply_mixed(&entries[unindexed..], (id, progress))?;
            let has_room = |bytes| self.reserve.has_room_for_index(bytes);
            if index.is_due() && has_room(0) {
                index.save_all()?;
                while index.merge_once(&has_room)? {}
            }
        }
        if is_stale || self.segments.catalog().history != catalog.history {
            return Err(StoreError::IndexDamaged.into());
        }
        if index.is_new && !lacking.is_empty() {
            tracing::info!("indexed {0} of {0} segments", lacking.len());
        }
        Ok(index)
    }

    fn read_and_close(
        &self,
        id: u32,
        segment: &Segment,
        SegmentProgress { indexed_to, mirrored }: SegmentProgress,
    ) -> Result<Contents, OpenError> {
        let (name, file) = (file_name(id), self.segments.file_in_order(id)?);
        if let Some(received) = self.received.filter(|_| segment.end.is_none()) {
            let end =
                received.get(&id).copied().or(Some(first_line(id, &segment.salt).len() as u32));
            return Ok(
                Scanner::new(&*file, id, &Segment { end, ..segment.clone() })?.read_through(0)?
            );
        }
        let mut known_synced = indexed_to;
        if file.len()? < indexed_to.into() {
            self.accept_loss(format!("the segment log/{name} is cut short"), |_| {})?;
            known_synced = 0;
        }
        let mut contents = Scanner::new(&*file, id, segment)?.contents(known_synced)?;
        for range in &contents.damage {
            tracing::error!(
                "log/{name} is damaged from byte {} to {}, and the records there are lost",
                range.start,
                range.end
            );
        }
        if !contents.damage.is_empty() {
            // Before a new summary hides the holes.
            self.reserve.retry_without_ballast(|| {
                self.segments.update(|catalog| catalog.loss_count += 1)
            })?;
        }
        if !contents.has_summary && segment.end.is_some() && file.len()? > contents.end.into() {
            tracing::warn!("the summary of log/{name} is damaged, so its records were read");
        }
        if contents.lost_mirrored || contents.mirrored_before(indexed_to) < mirrored {
            self.accept_loss(
                format!(
                    "log/{name} has lost both copies of a detachment or a configuration packet"
                ),
                |_| {},
            )?;
        }
        if !contents.has_summary && !file.is_in_bucket(0, 1) {
            self.summarise(&*file, segment, &mut contents)?;
        }
        if segment.end.is_none() {
            // After a crash of the process alone, what we just read may be in the page cache only.
            file.sync()?;
            self.reserve.retry_without_ballast(|| self.segments.mark_closed(id, contents.end))?;
        }
        Ok(contents)
    }

    fn summarise(
        &self,
        file: &dyn super::DiskFile,
        segment: &Segment,
        contents: &mut Contents,
    ) -> io::Result<()> {
        self.reserve.retry_without_ballast(|| {
            rewrite_last_batch(file, &Salt::new(&segment.salt), contents)
        })?;
        // The records must be durable before a summary vouches for them.
        file.truncate(contents.end.into())?;
        file.sync()?;
        let mut summary = Vec::new();
        contents.entries.iter().for_each(|entry| entry.push_to_summary(&mut summary));
        if self.reserve.has_room_for(summary.len() as u64) {
            let mirrored = contents.mirrored_before(contents.end);
            record::write_summary(
                file,
                &Salt::new(&segment.salt),
                contents.end,
                mirrored,
                &[summary],
            )?;
        }
        Ok(())
    }
}

/// Writes the whole records of the last batch again, and padding over the torn ones between them.
///
/// After a failed sync they can be readable and yet not on the disk, and only a new write makes the
/// next sync take them. A torn record that stayed would later look like damage.
fn rewrite_last_batch(
    file: &dyn super::DiskFile,
    salt: &Salt,
    contents: &Contents,
) -> io::Result<()> {
    let (synced, mirrored) = (contents.synced, contents.mirrored_before(contents.synced));
    let mut offset = synced;
    for entry in contents.entries.iter().filter(|entry| entry.location.end() > synced) {
        let start = entry.location.offset - (HEADER_BYTES + entry.encoded_change.len()) as u32;
        if let Some(body_len) = start.checked_sub(offset + HEADER_BYTES as u32) {
            let mut padding = Vec::new();
            Header {
                kind: RecordKind::Padding,
                change_len: 0,
                change_crc: 0,
                body_len,
                body_crc: 0,
                synced,
                mirrored,
            }
            .push(&mut padding, salt, offset);
            padding.resize(HEADER_BYTES + body_len as usize, 0);
            file.write(&padding, offset.into())?;
        }
        offset = entry.location.end();
        let mut record = vec![0; (offset - start) as usize];
        file.read(&mut record, start.into())?;
        file.write(&record, start.into())?;
    }
    Ok(())
}
