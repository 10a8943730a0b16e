//! From a place to its record: by its header, or else by its segment's summary.

use std::sync::{Arc, Mutex};

use super::cache::Cache;
use super::cached::read_cached;
use super::disk::DiskFile;
use super::error::StoreError;
use super::miss::Miss;
use super::record::{Entry, HEADER_BYTES, Header, Location, Place, RecordKind, SummaryRow};
use super::scan::Scanner;
use super::segments::{OpenFile, Segments};
use crate::packet::Hash;
use crate::runtime::lock;

/// A look-up in a summary reads this much of it.
const PART_BYTES: usize = 32 << 10;
const DIRECTORIES_BYTES: usize = 64 << 20;

pub(super) struct Record {
    pub(super) entry: Entry,
    pub(super) file: Arc<dyn DiskFile>,
    /// Where the body starts in `file`.
    pub(super) offset: u64,
    /// The body, if it came with the header. It has not been checked.
    pub(super) body: Option<Vec<u8>>,
}

impl Record {
    pub(super) fn holds(&self, hash: Hash) -> bool {
        !self.entry.change.detach && self.entry.change.hashes().any(|layer| layer == hash)
    }
}

#[expect(clippy::large_enum_variant, reason = "nearly every one is a record")]
pub(super) enum AtPlace {
    Record(Record),
    /// gc has removed the segment.
    Removed,
    Unreadable,
}

/// The parts of a summary, each after the start of its first record. Empty if there is no summary.
type Directory = Arc<[(u32, Location)]>;

pub(super) struct Records {
    pub(super) segments: Arc<Segments>,
    /// By the segment, and whether it is read from its stub.
    directories: Mutex<Cache<(u32, bool), Directory>>,
}

impl Records {
    pub(super) fn new(segments: Arc<Segments>) -> Arc<Self> {
        Arc::new(Self { segments, directories: Cache::new(DIRECTORIES_BYTES).into() })
    }

    pub(super) fn at(
        self: &Arc<Self>,
        place: Place,
        may_wait: bool,
    ) -> Result<AtPlace, StoreError> {
        let (segments, id) = (&self.segments, place.segment);
        let opened = match segments.file_if_open(id) {
            Some(open) => Ok(open),
            None if may_wait || segments.listing().was_removed(id) => segments.open_file(id),
            None => {
                let segments = segments.clone();
                let open =
                    move || segments.open_file(id).is_ok() || segments.listing().was_removed(id);
                return Err(StoreError::Uncached(Miss::Work(Arc::new(open))));
            }
        };
        let record = match opened {
            Ok(open) => match by_header(&open, place, may_wait)? {
                None => self.by_summary(open.file, place, may_wait),
                found => Ok(found),
            },
            Err(error) => Err(error.into()),
        };
        match record {
            Ok(Some(record)) => Ok(AtPlace::Record(record)),
            _ if segments.listing().was_removed(id) => Ok(AtPlace::Removed),
            failed => failed.map(|_| AtPlace::Unreadable),
        }
    }

    fn by_summary(
        self: &Arc<Self>,
        file: Arc<dyn DiskFile>,
        place: Place,
        may_wait: bool,
    ) -> Result<Option<Record>, StoreError> {
        let id = place.segment;
        let known = lock(&self.directories).get(&(id, file.object_name().is_some())).cloned();
        let is_closed = || self.segments.with_catalog(|it| it.segments.get(&id)?.end).is_some();
        let directory = match known {
            Some(directory) => directory,
            None if !is_closed() => return Ok(None),
            None if may_wait => self.read_directory(id)?,
            None => {
                let records = self.clone();
                let read = move || records.read_directory(id).is_ok();
                return Err(StoreError::Uncached(Miss::Work(Arc::new(read))));
            }
        };
        let before = directory.partition_point(|part| part.0 <= place.offset);
        let Some(&(_, part)) = directory[..before].last() else { return Ok(None) };
        let bytes = read_cached(&file, part.offset.into(), part.len as usize, may_wait)?;
        let mut rest = if crc32c::crc32c(&bytes) == part.crc { &bytes[..] } else { &[] };
        let row = std::iter::from_fn(|| SummaryRow::take(&mut rest))
            .find(|row| row.start() == place.offset);
        Ok(row.and_then(SummaryRow::decode).map(|entry| Record {
            offset: entry.location.offset.into(),
            entry,
            file,
            body: None,
        }))
    }

    fn read_directory(&self, id: u32) -> Result<Directory, StoreError> {
        let (file, mut parts) = (self.segments.file(id)?, Vec::new());
        let segment = self.segments.with_catalog(|catalog| catalog.segments.get(&id).cloned());
        if let Some(segment) = segment
            && let Some(end) = segment.end
            && let Some((start, summary)) =
                Scanner::new(&*file, id, &segment)?.summary_bytes(end)?
        {
            let mut rest = &summary[..];
            while let (part, Some(first)) = (rest, SummaryRow::take(&mut rest)) {
                while part.len() - rest.len() < PART_BYTES && SummaryRow::take(&mut rest).is_some()
                {
                }
                let offset = start + (summary.len() - part.len()) as u32;
                let part = &part[..part.len() - rest.len()];
                let (len, crc) = (part.len() as u32, crc32c::crc32c(part));
                parts.push((first.start(), Location { segment: id, offset, len, crc }));
            }
        }
        let directory = Directory::from(parts);
        let key = (id, file.object_name().is_some());
        lock(&self.directories).insert(key, directory.clone(), size_of_val(&*directory));
        Ok(directory)
    }
}

/// `None` if the header or the change is damaged, or only in the bucket.
fn by_header(open: &OpenFile, place: Place, may_wait: bool) -> Result<Option<Record>, StoreError> {
    let OpenFile { file, salt } = open;
    if file.object_name().is_some() {
        return Ok(None);
    }
    let read = |len| match read_cached(file, place.offset.into(), len, may_wait) {
        Err(StoreError::Disk(error)) => {
            tracing::error!("cannot read segment {}: {error}", place.segment);
            Ok(Vec::new())
        }
        read => read,
    };
    let mut bytes = read(place.read_len())?;
    let Some(header) = Header::decode(&bytes, salt, place.offset) else { return Ok(None) };
    let body_start = HEADER_BYTES + header.change_len as usize;
    if bytes.len() < body_start {
        bytes = read(body_start)?;
    }
    let location = Location {
        segment: place.segment,
        offset: place.offset.saturating_add(body_start as u32),
        len: header.body_len,
        crc: header.body_crc,
    };
    let change = bytes.get(HEADER_BYTES..body_start);
    let entry = change.filter(|it| crc32c::crc32c(it) == header.change_crc).and_then(|it| {
        SummaryRow { location, is_copy: header.kind == RecordKind::Copy, encoded_change: it }
            .decode()
    });
    let body = bytes.get(body_start..header.record_len() as usize).map(Vec::from);
    Ok(entry.map(|entry| Record {
        entry,
        file: file.clone(),
        offset: location.offset.into(),
        body,
    }))
}
