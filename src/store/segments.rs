//! The segment files, and the catalog that lists them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, RwLock};

use arc_swap::{ArcSwap, Guard};

use super::catalog::{Catalog, Segment, random_name};
use super::disk::{Disk, DiskFile};
use super::record::Salt;
use super::tier::Bucket;
use super::tier::stub::{StubFile, stub_name};
use crate::runtime::{Notifier, lock, read_lock, write_lock};

const MAX_OPEN_FILES: usize = 512;

pub(super) fn file_name(id: u32) -> String {
    format!("{id:010}.seg")
}

pub(super) fn id_of(file_name: &str) -> Option<u32> {
    file_name.strip_suffix(".seg")?.parse().ok()
}

/// The line that a segment starts with. It lets a person match a file to its catalog.
pub(super) fn first_line(id: u32, salt: &str) -> String {
    format!("hppr-segment 1 {id:010} {salt}\n")
}

#[derive(Clone)]
pub(super) struct OpenFile {
    pub(super) file: Arc<dyn DiskFile>,
    pub(super) salt: Salt,
}

#[derive(Default)]
struct OpenFiles {
    by_id: HashMap<u32, OpenFile>,
    /// A file that was opened before a deletion is not kept, since it could hold on to its space.
    deletion_count: u64,
}

impl OpenFiles {
    /// Gives the one that had to go, to be closed after the lock is released.
    fn keep(&mut self, id: u32, open: OpenFile) -> Option<OpenFile> {
        let any = self.by_id.keys().next().copied().filter(|_| self.by_id.len() >= MAX_OPEN_FILES);
        let evicted = any.and_then(|any| self.by_id.remove(&any));
        self.by_id.insert(id, open);
        evicted
    }
}

/// The segments that there were at one moment.
pub(super) struct Listing {
    ids: Vec<u32>,
    next: u32,
}

impl Listing {
    fn of(catalog: &Catalog) -> Arc<Self> {
        Arc::new(Self {
            ids: catalog.segments.keys().copied().collect(),
            next: catalog.next_segment,
        })
    }

    pub(super) fn removed_count(&self) -> usize {
        (self.next as usize).saturating_sub(1 + self.ids.len())
    }

    /// The ids below `end` that have not been removed. The newest are not listed yet.
    pub(super) fn kept_below(&self, end: u32) -> Vec<u32> {
        self.ids.iter().copied().chain(self.next..end).filter(|&id| id < end).collect()
    }

    pub(super) fn was_removed(&self, id: u32) -> bool {
        id < self.next && self.ids.binary_search(&id).is_err()
    }
}

pub(super) struct Segments {
    pub(super) disk: Arc<dyn Disk>,
    pub(super) bucket: Option<Arc<dyn Bucket>>,
    /// Held across syncs, so shards keep away from it.
    saving: Mutex<()>,
    catalog: Mutex<Catalog>,
    /// The spares that a saved catalog lists.
    spares: Mutex<BTreeMap<u32, Arc<dyn DiskFile>>>,
    listing: ArcSwap<Listing>,
    open_files: RwLock<OpenFiles>,
    /// A segment with a lower id takes no further batch.
    closed_below: AtomicU32,
    unfenced_from: AtomicU64,
    change_count: AtomicU64,
    pub(super) changed: Notifier,
}

impl Segments {
    pub(super) fn new(
        disk: Arc<dyn Disk>,
        bucket: Option<Arc<dyn Bucket>>,
        catalog: Catalog,
    ) -> Self {
        Self {
            disk,
            bucket,
            saving: Mutex::default(),
            listing: Listing::of(&catalog).into(),
            catalog: Mutex::new(catalog),
            spares: Mutex::default(),
            open_files: RwLock::default(),
            closed_below: 0.into(),
            unfenced_from: u64::MAX.into(),
            change_count: 0.into(),
            changed: Notifier::default(),
        }
    }

    /// It can have changes that are not saved yet.
    pub(super) fn catalog(&self) -> Catalog {
        self.with_catalog(Catalog::clone)
    }

    /// As [`Self::catalog`], without the copy.
    pub(super) fn with_catalog<T>(&self, read: impl FnOnce(&Catalog) -> T) -> T {
        read(&lock(&self.catalog))
    }

    pub(super) fn listing(&self) -> Guard<Arc<Listing>> {
        self.listing.load()
    }

    /// The segments whose whole file is on the disk.
    pub(super) fn local_ids(&self) -> io::Result<BTreeSet<u32>> {
        Ok(self.disk.list()?.iter().filter_map(|name| id_of(name)).collect())
    }

    pub(super) fn local_sizes(&self) -> io::Result<BTreeMap<u32, u64>> {
        let ids = self.local_ids()?;
        let ends = self.with_catalog(|catalog| {
            Vec::from_iter(ids.iter().filter_map(|id| Some((*id, catalog.segments.get(id)?.end))))
        });
        let len_of = |id| self.file(id).and_then(|file| file.len()).unwrap_or(0);
        Ok(ends
            .into_iter()
            .map(|(id, end)| (id, end.map_or_else(|| len_of(id), u64::from)))
            .collect())
    }

    fn open(&self, id: u32, reads_ahead: bool) -> io::Result<Arc<dyn DiskFile>> {
        match self.disk.open(&file_name(id)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let stub = self.disk.open(&stub_name(id))?;
                Ok(Arc::new(StubFile::open(stub, self.bucket.clone(), reads_ahead)?))
            }
            file => file,
        }
    }

    /// For one reader that goes through all of it, which a bucket then sends in large ranges.
    pub(super) fn file_in_order(&self, id: u32) -> io::Result<Arc<dyn DiskFile>> {
        self.open(id, true)
    }

    pub(super) fn file(&self, id: u32) -> io::Result<Arc<dyn DiskFile>> {
        Ok(self.open_file(id)?.file)
    }

    /// `None` if opening it could wait for the disk.
    pub(super) fn file_if_open(&self, id: u32) -> Option<OpenFile> {
        read_lock(&self.open_files).by_id.get(&id).cloned()
    }

    pub(super) fn open_file(&self, id: u32) -> io::Result<OpenFile> {
        if let Some(open) = self.file_if_open(id) {
            return Ok(open);
        }
        let deletion_count = read_lock(&self.open_files).deletion_count;
        let salt = self.with_catalog(|catalog| Some(catalog.segments.get(&id)?.salt.clone()));
        let salt = Salt::new(&salt.ok_or(io::ErrorKind::NotFound)?);
        let open = OpenFile { file: self.open(id, false)?, salt };
        let mut open_files = write_lock(&self.open_files);
        let is_current = open_files.deletion_count == deletion_count;
        let _evicted = is_current.then(|| open_files.keep(id, open.clone()));
        drop(open_files);
        Ok(open)
    }

    /// Leaves a segment to its stub, which must be durable.
    pub(super) fn evict(&self, id: u32) -> io::Result<()> {
        self.delete_file(id, &file_name(id))?;
        // gc may have removed the segment while its stub was being written.
        if self.with_catalog(|catalog| catalog.segments.contains_key(&id)) {
            Ok(())
        } else {
            self.delete_file(id, &stub_name(id))
        }
    }

    fn delete_file(&self, id: u32, name: &str) -> io::Result<()> {
        match self.disk.remove(name) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let mut open_files = write_lock(&self.open_files);
        open_files.deletion_count += 1;
        let _file = open_files.by_id.remove(&id);
        // Closing the file is what frees the space, and takes long.
        drop(open_files);
        Ok(())
    }

    /// Changes the catalog and saves it. If that fails, the next save carries the change.
    pub(super) fn update(&self, change: impl FnOnce(&mut Catalog)) -> io::Result<()> {
        let _saving = lock(&self.saving);
        self.save(change)
    }

    /// Only for the holder of `saving`.
    fn save(&self, change: impl FnOnce(&mut Catalog)) -> io::Result<()> {
        let changed = {
            let mut catalog = lock(&self.catalog);
            change(&mut catalog);
            catalog.clone()
        };
        self.listing.store(Listing::of(&changed));
        let saved = changed.save(&*self.disk).map(|()| self.unfenced_from.store(u64::MAX, SeqCst));
        self.note_change();
        saved
    }

    /// Comes after the catalog has changed, or a segment has grown.
    pub(super) fn note_change(&self) {
        self.change_count.fetch_add(1, SeqCst);
        self.changed.notify();
    }

    pub(super) fn change_count(&self) -> u64 {
        self.change_count.load(SeqCst)
    }

    /// The first number of a failed batch that a recovery could still find, because no saved
    /// catalog ends its segment before it. No cursor may pass it.
    pub(super) fn unfenced_from(&self) -> u64 {
        self.unfenced_from.load(SeqCst)
    }

    /// Makes and lists `count` more empty files, so that logs can begin segments without a sync.
    pub(super) fn add_spares(&self, count: usize) -> io::Result<()> {
        let _saving = lock(&self.saving);
        self.make_spares(count)
    }

    fn make_spares(&self, count: usize) -> io::Result<()> {
        let first = {
            let (catalog, spares) = (lock(&self.catalog), lock(&self.spares));
            catalog.next_segment + spares.len() as u32
        };
        let mut made = Vec::new();
        for id in (first..).take(count) {
            let (salt, file) = (random_name(), self.disk.create(&file_name(id))?);
            file.write(first_line(id, &salt).as_bytes(), 0)?;
            file.sync()?;
            made.push(((id, salt), (id, file)));
        }
        self.disk.sync()?;
        let (salts, files): (Vec<_>, Vec<_>) = made.into_iter().unzip();
        self.save(|catalog| catalog.spares.extend(salts))?;
        lock(&self.spares).extend(files);
        Ok(())
    }

    /// Begins a segment in the lowest spare, so that ids rise in the order of their beginnings.
    pub(super) fn begin_in_spare(&self) -> Option<(u32, String, Arc<dyn DiskFile>)> {
        let mut catalog = lock(&self.catalog);
        let (id, file) = lock(&self.spares).pop_first()?;
        let salt = catalog.spares.remove(&id)?;
        catalog.next_segment = id + 1;
        catalog.segments.insert(id, Segment::new(salt.clone()));
        drop(catalog);
        // Its records can then be read even if descriptors run out.
        let open = OpenFile { file: file.clone(), salt: Salt::new(&salt) };
        let _evicted = write_lock(&self.open_files).keep(id, open);
        Some((id, salt, file))
    }

    /// As [`Self::begin_in_spare`], and makes a spare if there is none.
    pub(super) fn begin(&self) -> io::Result<(u32, String, Arc<dyn DiskFile>)> {
        let _saving = lock(&self.saving);
        loop {
            // Another log can take the new one, but each only once before it needs `saving`.
            match self.begin_in_spare() {
                Some(begun) => return Ok(begun),
                None => self.make_spares(1)?,
            }
        }
    }

    /// Makes and lists an empty copy of a segment that another server writes.
    pub(super) fn begin_copy(&self, id: u32, segment: &Segment) -> io::Result<Arc<dyn DiskFile>> {
        let file = self.disk.create(&file_name(id))?;
        file.write(first_line(id, &segment.salt).as_bytes(), 0)?;
        file.sync()?;
        self.disk.sync()?;
        self.update(|catalog| {
            catalog.next_segment = id + 1;
            catalog.segments.insert(id, Segment { end: None, ..segment.clone() });
        })?;
        Ok(file)
    }

    /// Puts the durable file `draft` in the place of a segment's stub.
    pub(super) fn bring_back(&self, id: u32, draft: &str) -> io::Result<()> {
        // A file that no catalog lists would stop the next start.
        let _saving = lock(&self.saving);
        if !self.with_catalog(|catalog| catalog.segments.contains_key(&id)) {
            return self.disk.remove(draft);
        }
        self.disk.rename(draft, &file_name(id))?;
        self.disk.sync()?;
        self.delete_file(id, &stub_name(id))
    }

    pub(super) fn remove_spares(&self) -> io::Result<()> {
        let _saving = lock(&self.saving);
        let spares = {
            let mut catalog = lock(&self.catalog);
            lock(&self.spares).clear();
            std::mem::take(&mut catalog.spares)
        };
        if !spares.is_empty() {
            self.save(|_| {})?;
        }
        spares.keys().try_for_each(|&id| self.disk.remove(&file_name(id)))
    }

    /// Tells every segment that there is to close, and gives the list of them. No later segment
    /// is begun before the logs can see that.
    pub(super) fn close_all(&self) -> Catalog {
        let catalog = lock(&self.catalog);
        self.closed_below.store(catalog.next_segment, SeqCst);
        Catalog { spares: BTreeMap::new(), ..catalog.clone() }
    }

    pub(super) fn must_close(&self, id: u32) -> bool {
        id < self.closed_below.load(SeqCst)
    }

    /// Takes a segment off the list, together with another change, and then deletes it.
    pub(super) fn remove(&self, id: u32, change: impl FnOnce(&mut Catalog)) -> io::Result<()> {
        self.update(|catalog| {
            catalog.segments.remove(&id);
            catalog.leftovers.insert(id);
            change(catalog);
        })?;
        self.remove_leftovers()
    }

    /// The catalog that names them must be durable.
    pub(super) fn remove_leftovers(&self) -> io::Result<()> {
        let leftovers = lock(&self.catalog).leftovers.clone();
        for &id in &leftovers {
            self.delete_file(id, &file_name(id))?;
            self.delete_file(id, &stub_name(id))?;
        }
        if !leftovers.is_empty() {
            self.disk.sync()?;
            lock(&self.catalog).leftovers.retain(|id| !leftovers.contains(id));
        }
        Ok(())
    }

    pub(super) fn mark_closed(&self, id: u32, end: u32) -> io::Result<()> {
        self.update(|catalog| close(catalog, id, end))
    }

    /// Ends a segment before a failed batch whose first number is `failed_seq`.
    pub(super) fn fence(&self, id: u32, end: u32, failed_seq: u64) -> io::Result<()> {
        self.update(|catalog| {
            // gc's copies have no number, and count for `has_unsaved_fence` all the same.
            self.unfenced_from.fetch_min(failed_seq.min(u64::MAX - 1), SeqCst);
            close(catalog, id, end);
        })
    }

    /// Whether a recovery could find a segment longer than the catalog now says.
    pub(super) fn has_unsaved_fence(&self) -> bool {
        self.unfenced_from() != u64::MAX
    }
}

fn close(catalog: &mut Catalog, id: u32, end: u32) {
    if let Some(segment) = catalog.segments.get_mut(&id) {
        segment.end = Some(end);
    }
}
