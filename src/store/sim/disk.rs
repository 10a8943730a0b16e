//! A seeded disk that loses and tears what was not synced, fails syncs, fills up and dies.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use fastrand::Rng;

use crate::runtime::lock;
use crate::store::disk::{Disk, DiskFile, IoFuture};

const SECTOR_BYTES: usize = 512;

#[derive(Default)]
struct Inode {
    /// What a read sees.
    cached: Vec<u8>,
    durable: Vec<u8>,
    dirty: BTreeSet<usize>,
}

impl Inode {
    /// Gives the first `count` bytes of a sector to the medium.
    fn persist(&mut self, sector: usize, count: usize) {
        let start = sector * SECTOR_BYTES;
        let end = (start + count).min(self.cached.len()).min(self.durable.len());
        if start < end {
            self.durable[start..end].copy_from_slice(&self.cached[start..end]);
        }
    }

    /// Each dirty sector arrives whole, in part or not at all, and so may the new length.
    fn persist_some(&mut self, rng: &mut Rng) {
        let (old, new) = (self.durable.len(), self.cached.len());
        self.durable
            .resize([old, new, new, rng.usize(old.min(new)..=old.max(new))][rng.usize(..4)], 0);
        let loses_one_in = [1, 2, 10, 1000][rng.usize(..4)];
        for sector in std::mem::take(&mut self.dirty) {
            let kept = if rng.usize(..loses_one_in) > 0 {
                SECTOR_BYTES
            } else {
                [0, rng.usize(..SECTOR_BYTES)][rng.usize(..2)]
            };
            self.persist(sector, kept);
        }
    }
}

#[derive(Default, Clone, Copy)]
pub(super) struct Faults {
    /// The disk dies after this many more changes and syncs.
    pub(super) operations_left: Option<u32>,
    pub(super) sync_fails_one_in: Option<u32>,
    pub(super) room_bytes: Option<usize>,
    /// The store's check of the free space misses that the disk is filling.
    pub(super) hides_fullness: bool,
}

struct State {
    rng: Rng,
    inodes: Vec<Inode>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    /// Changes to names since the folder's last sync. Each is atomic.
    name_changes: Vec<Vec<(String, Option<usize>)>>,
    faults: Faults,
    /// The sync that commits a batch does nothing, as if it had been taken out.
    skips_batch_syncs: bool,
}

fn change_names(names: &mut BTreeMap<String, usize>, change: &[(String, Option<usize>)]) {
    for (name, inode) in change {
        match inode {
            Some(inode) => names.insert(name.clone(), *inode),
            None => names.remove(name),
        };
    }
}

impl State {
    fn operate(&mut self) -> io::Result<()> {
        match &mut self.faults.operations_left {
            Some(0) => return Err(io::Error::other("the machine is down")),
            Some(left) => *left -= 1,
            None => {}
        }
        Ok(())
    }

    fn sync_outcome(&mut self) -> io::Result<()> {
        let fails = self.faults.sync_fails_one_in.is_some_and(|one_in| self.rng.u32(..one_in) == 0);
        if fails { Err(io::Error::other("the sync failed")) } else { Ok(()) }
    }

    fn change_names(&mut self, change: Vec<(String, Option<usize>)>) {
        change_names(&mut self.names, &change);
        self.name_changes.push(change);
    }

    fn inode_of(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or(io::ErrorKind::NotFound.into())
    }

    /// Resizes a file as far as there is room.
    fn resize(&mut self, inode: usize, len: usize) -> io::Result<()> {
        let file = &mut self.inodes[inode];
        let old = file.cached.len();
        let new = self.faults.room_bytes.map_or(len, |room| len.min(old + room));
        self.faults.room_bytes = self.faults.room_bytes.map(|room| room + old - new);
        file.cached.resize(new, 0);
        file.dirty.extend(old / SECTOR_BYTES..new.div_ceil(SECTOR_BYTES));
        if new == len { Ok(()) } else { Err(io::ErrorKind::StorageFull.into()) }
    }
}

#[derive(Clone)]
pub(super) struct FakeDisk(Arc<Mutex<State>>);

impl FakeDisk {
    pub(super) fn new(rng: Rng, skips_batch_syncs: bool) -> Self {
        let (names, durable_names) = Default::default();
        Self(Arc::new(Mutex::new(State {
            rng,
            inodes: Vec::new(),
            names,
            durable_names,
            name_changes: Vec::new(),
            faults: Faults::default(),
            skips_batch_syncs,
        })))
    }

    pub(super) fn set_faults(&self, faults: Faults) {
        lock(&self.0).faults = faults;
    }

    pub(super) fn make_room(&self) {
        lock(&self.0).faults.room_bytes = None;
    }

    pub(super) fn is_down(&self) -> bool {
        lock(&self.0).faults.operations_left == Some(0)
    }

    pub(super) fn lose_power(&self) {
        let State { rng, inodes, names, durable_names, name_changes, .. } = &mut *lock(&self.0);
        name_changes
            .drain(..)
            .filter(|_| rng.bool())
            .for_each(|change| change_names(durable_names, &change));
        names.clone_from(durable_names);
        for inode in inodes {
            inode.persist_some(rng);
            inode.cached.clone_from(&inode.durable);
        }
    }
}

impl Disk for FakeDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(FakeFile(self.clone(), lock(&self.0).inode_of(name)?)))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let mut state = lock(&self.0);
        state.operate()?;
        let inode = state.inode_of(name).unwrap_or_else(|_| {
            let inode = state.inodes.len();
            state.inodes.push(Inode::default());
            state.change_names(vec![(name.into(), Some(inode))]);
            inode
        });
        state.resize(inode, 0)?;
        Ok(Arc::new(FakeFile(self.clone(), inode)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = lock(&self.0);
        state.operate()?;
        let inode = state.inode_of(from)?;
        state.change_names(vec![(from.into(), None), (to.into(), Some(inode))]);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = lock(&self.0);
        state.operate()?;
        let freed = state.inodes[state.inode_of(name)?].cached.len();
        state.faults.room_bytes = state.faults.room_bytes.map(|room| room + freed);
        state.change_names(vec![(name.into(), None)]);
        Ok(())
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(lock(&self.0).names.keys().cloned().collect())
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *lock(&self.0);
        state.operate()?;
        state.sync_outcome()?;
        state.durable_names.clone_from(&state.names);
        state.name_changes.clear();
        Ok(())
    }

    fn free_bytes(&self) -> io::Result<u64> {
        let faults = lock(&self.0).faults;
        Ok(faults
            .room_bytes
            .filter(|_| !faults.hides_fullness)
            .map_or(u64::MAX, |room| room as u64))
    }
}

struct FakeFile(FakeDisk, usize);

impl DiskFile for FakeFile {
    fn len(&self) -> io::Result<u64> {
        Ok(lock(&self.0.0).inodes[self.1].cached.len() as u64)
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let state = lock(&self.0.0);
        let bytes =
            state.inodes[self.1].cached.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let (mut state, start) = (lock(&self.0.0), offset as usize);
        state.operate()?;
        let len = state.inodes[self.1].cached.len().max(start + bytes.len());
        let outcome = state.resize(self.1, len);
        let file = &mut state.inodes[self.1];
        let end = file.cached.len().min(start + bytes.len());
        if start < end {
            file.cached[start..end].copy_from_slice(&bytes[..end - start]);
            file.dirty.extend(start / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES));
        }
        outcome
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let mut state = lock(&self.0.0);
        state.operate()?;
        state.resize(self.1, len as usize)
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        self.truncate(len)
    }

    /// As on Linux, a failure leaves the data readable and marked clean, but maybe not on disk.
    fn sync(&self) -> io::Result<()> {
        let state = &mut *lock(&self.0.0);
        state.operate()?;
        let outcome = state.sync_outcome();
        let file = &mut state.inodes[self.1];
        if outcome.is_err() {
            file.persist_some(&mut state.rng);
        } else {
            file.durable.resize(file.cached.len(), 0);
            std::mem::take(&mut file.dirty)
                .into_iter()
                .for_each(|sector| file.persist(sector, SECTOR_BYTES));
        }
        outcome
    }

    fn read_async<'a>(&'a self, buffer: &'a mut [u8], offset: u64) -> IoFuture<'a> {
        Box::pin(async move { self.read(buffer, offset) })
    }

    /// Other logs run while this one waits.
    fn write_durably(&self, pieces: Vec<Bytes>, offset: u64) -> IoFuture<'_> {
        Box::pin(async move {
            self.write(&pieces.concat(), offset)?;
            futures_lite::future::yield_now().await;
            let is_skipped = lock(&self.0.0).skips_batch_syncs;
            if is_skipped { Ok(()) } else { self.sync() }
        })
    }
}
