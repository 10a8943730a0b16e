//! An immutable file of places, sorted by the fingerprints of the hashes that their records hold.
//!
//! It has pages of 255 entries of 16 bytes, each with its count and a CRC-32C. After them come each
//! page's first fingerprint and a Bloom filter, which stay in memory. So a hash that is there costs
//! one page, and nearly every other costs none.

use std::io;
use std::sync::Arc;

use bytes::{Buf, BufMut};
use sbbf_rs_safe::Filter;
use serde::{Deserialize, Serialize};

use crate::store::StoreError;
use crate::store::cached::read_cached;
use crate::store::disk::{Disk, DiskFile};
use crate::store::record::Place;

const PAGE_BYTES: usize = 4096;
const ENTRY_BYTES: usize = 16;
const PAGE_ENTRIES: usize = PAGE_BYTES / ENTRY_BYTES - 1;
/// One look-up in 200 reads a page in vain.
const FILTER_BITS: usize = 12;
const STEP_PAGES: usize = 64;
/// Keeps a long merge from holding up the logs' syncs with one of its own.
const SYNC_BYTES: u64 = 16 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RunEntry {
    pub(super) fingerprint: u64,
    pub(super) place: Place,
    /// False if gc has given the hash up in that record. It sorts first, and outweighs the other.
    pub(super) is_held: bool,
}

impl RunEntry {
    fn decode(bytes: &[u8; ENTRY_BYTES]) -> Self {
        let mut bytes = &bytes[..];
        let (word, segment, offset) = (bytes.get_u64_le(), bytes.get_u32_le(), bytes.get_u32_le());
        let place = Place { segment, offset, steps: word as u8 >> 1 };
        Self { fingerprint: word & !0xff, place, is_held: word & 1 == 1 }
    }

    fn push(&self, out: &mut Vec<u8>) {
        let flags = self.place.steps << 1 | u8::from(self.is_held);
        out.put_u64_le(self.fingerprint | u64::from(flags));
        out.put_u32_le(self.place.segment);
        out.put_u32_le(self.place.offset);
    }
}

/// What the index's state keeps of a run.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct RunInfo {
    pub(super) id: u64,
    pub(super) entry_count: usize,
    /// How many entries the filter was made for.
    capacity: usize,
    /// Of all that follows the pages.
    crc: u32,
}

pub(super) fn file_name(id: u64) -> String {
    format!("hashes-{id}.run")
}

pub(super) fn id_of(file_name: &str) -> Option<u64> {
    file_name.strip_prefix("hashes-")?.strip_suffix(".run")?.parse().ok()
}

fn page_checksum(id: u64, number: usize, bytes: &[u8]) -> [u8; 4] {
    crc32c::crc32c_append((id as u32).rotate_left(16) ^ number as u32, bytes).to_le_bytes()
}

pub(super) struct Run {
    pub(super) info: RunInfo,
    file: Arc<dyn DiskFile>,
    firsts: Vec<[u8; 8]>,
    filter: Filter,
}

impl Run {
    pub(super) fn open(disk: &dyn Disk, info: RunInfo) -> Result<Self, StoreError> {
        let page_count = info.entry_count.div_ceil(PAGE_ENTRIES);
        let start = (page_count * PAGE_BYTES) as u64;
        let mut firsts = vec![[0; 8]; page_count];
        let mut filter = Filter::new(FILTER_BITS, info.capacity);
        let file = disk.open(&file_name(info.id)).and_then(|file| {
            file.read(firsts.as_flattened_mut(), start)?;
            file.read(filter.as_bytes_mut(), start + 8 * page_count as u64).map(|()| file)
        });
        let file = file.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof => StoreError::IndexDamaged,
            _ => error.into(),
        })?;
        let run = Self { info, file, firsts, filter };
        if run.checksum() == info.crc { Ok(run) } else { Err(StoreError::IndexDamaged) }
    }

    /// Writes at most `capacity` sorted entries, and syncs the file but not its name.
    pub(super) fn write(
        disk: &dyn Disk,
        id: u64,
        capacity: usize,
        mut entries: impl Iterator<Item = Result<RunEntry, StoreError>>,
    ) -> Result<Self, StoreError> {
        let (file, filter) = (disk.create(&file_name(id))?, Filter::new(FILTER_BITS, capacity));
        let info = RunInfo { id, entry_count: 0, capacity, crc: 0 };
        let mut run = Self { info, file, firsts: Vec::new(), filter };
        let (mut buffer, mut written, mut count) = (Vec::new(), 0, PAGE_ENTRIES);
        while count == PAGE_ENTRIES {
            let start = buffer.len();
            for entry in entries.by_ref().take(PAGE_ENTRIES) {
                let entry = entry?;
                run.firsts.extend((buffer.len() == start).then(|| entry.fingerprint.to_le_bytes()));
                run.filter.insert_hash(entry.fingerprint);
                entry.push(&mut buffer);
            }
            count = (buffer.len() - start) / ENTRY_BYTES;
            if count > 0 {
                run.info.entry_count += count;
                buffer.resize(start + PAGE_BYTES - 8, 0);
                buffer.put_u32_le(count as u32);
                buffer.extend(page_checksum(id, run.firsts.len() - 1, &buffer[start..]));
            }
            if buffer.len() == STEP_PAGES * PAGE_BYTES || count < PAGE_ENTRIES {
                run.append(&buffer, &mut written)?;
                buffer.clear();
            }
        }
        for part in [run.firsts.as_flattened(), run.filter.as_bytes()] {
            part.chunks(STEP_PAGES * PAGE_BYTES).try_for_each(|it| run.append(it, &mut written))?;
        }
        run.file.sync()?;
        run.info.crc = run.checksum();
        Ok(run)
    }

    fn append(&self, bytes: &[u8], written: &mut u64) -> io::Result<()> {
        self.file.write(bytes, *written)?;
        let before = std::mem::replace(written, *written + bytes.len() as u64);
        if before / SYNC_BYTES < *written / SYNC_BYTES { self.file.sync() } else { Ok(()) }
    }

    fn checksum(&self) -> u32 {
        crc32c::crc32c_append(crc32c::crc32c(self.firsts.as_flattened()), self.filter.as_bytes())
    }

    pub(super) fn page_count(&self) -> usize {
        self.firsts.len()
    }

    pub(super) fn bytes(&self) -> u64 {
        (self.page_count() * (PAGE_BYTES + 8) + self.filter.as_bytes().len()) as u64
    }

    /// Shows `visit` the entries of each of `count` pages.
    fn read_pages(
        &self,
        first: usize,
        count: usize,
        may_wait: bool,
        mut visit: impl FnMut(&[[u8; ENTRY_BYTES]]),
    ) -> Result<(), StoreError> {
        let (offset, len) = ((first * PAGE_BYTES) as u64, count * PAGE_BYTES);
        let bytes = read_cached(&self.file, offset, len, may_wait)?;
        for (number, start) in (first..).zip((0..len).step_by(PAGE_BYTES)) {
            let page = bytes.get(start..start + PAGE_BYTES).and_then(<[u8]>::split_last_chunk);
            let is_sound =
                |it: &(&[u8], &[u8; 4])| page_checksum(self.info.id, number, it.0) == *it.1;
            let (page, _) = page.filter(is_sound).ok_or(StoreError::IndexDamaged)?;
            let count = (&page[PAGE_BYTES - 8..]).get_u32_le() as usize;
            visit(page.as_chunks().0.get(..count).ok_or(StoreError::IndexDamaged)?);
        }
        Ok(())
    }

    /// Fingerprints are uniform, so these entries stand for all.
    pub(super) fn sample(&self) -> Result<Vec<RunEntry>, StoreError> {
        let (mut entries, count) = (Vec::new(), self.page_count().min(1));
        self.read_pages(0, count, true, |it| entries.extend(it.iter().map(RunEntry::decode)))?;
        Ok(entries)
    }

    /// The entries of up to [`STEP_PAGES`] pages, and how many pages that was.
    pub(super) fn read_from(&self, page: usize) -> Result<(Vec<RunEntry>, usize), StoreError> {
        let count = self.page_count().saturating_sub(page).min(STEP_PAGES);
        let mut entries = Vec::with_capacity(count * PAGE_ENTRIES);
        self.read_pages(page, count, true, |it| entries.extend(it.iter().map(RunEntry::decode)))?;
        Ok((entries, count))
    }

    pub(super) fn verify(&self) -> Result<(), StoreError> {
        (0..self.page_count()).step_by(STEP_PAGES).try_for_each(|it| self.read_from(it).map(drop))
    }

    pub(super) fn find(
        &self,
        fingerprint: u64,
        may_wait: bool,
        found: &mut impl Extend<RunEntry>,
    ) -> Result<(), StoreError> {
        if !self.filter.contains_hash(fingerprint) {
            return Ok(());
        }
        let first_of = |bytes: &[u8; 8]| u64::from_le_bytes(*bytes);
        let below = self.firsts.partition_point(|first| first_of(first) < fingerprint);
        let equal = self.firsts[below..].iter().take_while(|it| first_of(it) == fingerprint);
        let (first, end) = (below.saturating_sub(1), below + equal.count());
        self.read_pages(first, end - first, may_wait, |entries| {
            let start =
                entries.partition_point(|it| RunEntry::decode(it).fingerprint < fingerprint);
            let rest = entries[start..].iter().map(RunEntry::decode);
            found.extend(rest.take_while(|entry| entry.fingerprint == fingerprint));
        })
    }
}
