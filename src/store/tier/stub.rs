//! What stays on the local disk of a segment that is in the bucket: its summary and its
//! configuration. So a start, the access rules and a rebuild of the index need no bucket.
//!
//! A stub is the table of its parts as a line of JSON, after that line's length and CRC-32C as four
//! bytes each, and then the parts.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

use super::bucket::{Bucket, object_name};
use crate::runtime::lock;
use crate::store::catalog::Segment;
use crate::store::disk::{self, Disk, DiskFile, IoFuture};

const READ_AHEAD_BYTES: u64 = 8 << 20;
const TABLE_START: u64 = 8;

pub(in crate::store) fn stub_name(id: u32) -> String {
    format!("{id:010}.stub")
}

#[derive(Serialize, Deserialize)]
struct Table {
    object: String,
    len: u64,
    /// The segment's ranges that follow, in rising order.
    parts: Vec<Range<u64>>,
}

/// The stub of the object `object`, which has `len` bytes.
pub(super) fn encode(
    object: String,
    len: u64,
    parts: Vec<Range<u64>>,
    read: impl Fn(Range<u64>) -> io::Result<Bytes>,
) -> io::Result<Bytes> {
    let table = Table { object, len, parts };
    let (json, mut stub) = (serde_json::to_vec(&table)?, Vec::new());
    stub.put_u32_le(json.len() as u32);
    stub.put_u32_le(crc32c::crc32c(&json));
    stub.put_slice(&json);
    for part in table.parts {
        stub.put_slice(&read(part)?);
    }
    stub.put_u32_le(crc32c::crc32c(&stub));
    Ok(stub.into())
}

/// Copies a segment's stub from the bucket to the local disk.
pub(in crate::store) fn download(
    bucket: &dyn Bucket,
    disk: &dyn Disk,
    id: u32,
    segment: &Segment,
) -> io::Result<()> {
    let name = object_name(id, segment, "stub");
    let stub = bucket.get(&name)?.map(|found| found.0).unwrap_or_default();
    match stub.split_last_chunk() {
        Some((checked, &crc)) if crc32c::crc32c(checked) == u32::from_le_bytes(crc) => {
            disk::replace(disk, &stub_name(id), &stub)
        }
        _ => Err(io::Error::other(format!("the object {name} is missing or damaged"))),
    }
}

/// Reads as the whole segment. What the stub lacks comes from the bucket, and blocks.
pub(in crate::store) struct StubFile {
    file: Arc<dyn DiskFile>,
    table: Table,
    /// Where each part starts in the stub.
    offsets: Vec<u64>,
    bucket: Option<Arc<dyn Bucket>>,
    /// For a reader that goes through the segment in order: the last range that was fetched.
    window: Option<Mutex<(u64, Bytes)>>,
}

impl StubFile {
    pub(in crate::store) fn open(
        file: Arc<dyn DiskFile>,
        bucket: Option<Arc<dyn Bucket>>,
        reads_ahead: bool,
    ) -> io::Result<Self> {
        let (mut start, file_len) = ([0; TABLE_START as usize], file.len()?);
        file.read(&mut start, 0)?;
        let (json_len, crc) = ((&start[..]).get_u32_le(), (&start[4..]).get_u32_le());
        let mut json = vec![0; u64::from(json_len).min(file_len) as usize];
        file.read(&mut json, TABLE_START)?;
        if crc32c::crc32c(&json) != crc {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "a segment's stub is damaged"));
        }
        let (table, mut next): (Table, _) =
            (serde_json::from_slice(&json)?, TABLE_START + json.len() as u64);
        let place = |part: &Range<u64>| {
            let end = next.saturating_add(part.end.saturating_sub(part.start));
            std::mem::replace(&mut next, end)
        };
        let offsets = table.parts.iter().map(place).collect();
        Ok(Self { file, table, offsets, bucket, window: reads_ahead.then(Mutex::default) })
    }

    fn local_offset(&self, offset: u64, len: usize) -> Option<u64> {
        let place = self.table.parts.partition_point(|part| part.start <= offset).checked_sub(1)?;
        let part = &self.table.parts[place];
        (offset + len as u64 <= part.end)
            .then(|| self.offsets[place].saturating_add(offset - part.start))
    }
}

impl DiskFile for StubFile {
    fn len(&self) -> io::Result<u64> {
        Ok(self.table.len)
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let end = offset + buffer.len() as u64;
        if let Some(local) = self.local_offset(offset, buffer.len()) {
            return self.file.read(buffer, local);
        } else if end > self.table.len {
            return Err(io::ErrorKind::UnexpectedEof.into());
        } else if buffer.is_empty() {
            return Ok(());
        }
        let missing =
            || io::Error::other("the segment is in a bucket, so --object-store is needed");
        let (bucket, own_window) = (self.bucket.as_ref().ok_or_else(missing)?, Mutex::default());
        let (start, bytes) = &mut *lock(self.window.as_ref().unwrap_or(&own_window));
        if offset < *start || end > *start + bytes.len() as u64 {
            let ahead = self.window.as_ref().map_or(0, |_| offset + READ_AHEAD_BYTES);
            let range = offset..end.max(ahead).min(self.table.len);
            (*start, *bytes) = (offset, bucket.read(&self.table.object, range)?);
        }
        buffer.copy_from_slice(&bytes[(offset - *start) as usize..][..buffer.len()]);
        Ok(())
    }

    fn read_async<'a>(&'a self, buffer: &'a mut [u8], offset: u64) -> IoFuture<'a> {
        match self.local_offset(offset, buffer.len()) {
            Some(local) => self.file.read_async(buffer, local),
            None => Box::pin(async { Err(io::ErrorKind::WouldBlock.into()) }),
        }
    }

    fn read_up_to(&self, buffer: &mut [u8], offset: u64, may_wait: bool) -> io::Result<usize> {
        let local = self.local_offset(offset, buffer.len()).ok_or(io::ErrorKind::NotFound)?;
        self.file.read_up_to(buffer, local, may_wait)
    }

    fn load(&self, offset: u64, len: usize) -> IoFuture<'_> {
        self.file.load(self.local_offset(offset, len).unwrap_or(0), len)
    }

    fn object_name(&self) -> Option<&str> {
        Some(&self.table.object)
    }

    fn is_in_bucket(&self, offset: u64, len: usize) -> bool {
        self.local_offset(offset, len).is_none()
    }
}
