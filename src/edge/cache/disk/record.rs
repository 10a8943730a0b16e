//! The bytes of a segment: records back to back, and once it is closed, all their headers again.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::edge::cache::era::Era;
use crate::edge::cache::key::Key;

pub(super) const HEADER_BYTES: usize = 32;
/// The count of the summary's headers, and a checksum of that.
pub(super) const TRAILER_BYTES: usize = 8;
/// A segment closes at this many, which bounds its summary.
pub(super) const MAX_RECORDS: usize = 1 << 18;

/// Segments are in one of two first-in, first-out queues, as in S3-FIFO.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Queue {
    /// What has been fetched once. A scan gets no further.
    Small,
    /// What has been asked for again.
    Main,
}

/// A queue, and a place in its order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct SegmentId(u32);

impl SegmentId {
    pub(super) fn new(queue: Queue, number: u32) -> Self {
        Self(number << 1 | queue as u32)
    }

    pub(super) fn queue(self) -> Queue {
        if self.0 & 1 == 0 { Queue::Small } else { Queue::Main }
    }

    pub(super) fn number(self) -> u32 {
        self.0 >> 1
    }

    pub(super) fn file_name(self) -> String {
        let queue = if self.queue() == Queue::Small { "small" } else { "main" };
        format!("{queue}-{:010}", self.number())
    }

    pub(super) fn of_file(name: &str) -> Option<Self> {
        let number =
            name.split_once('-')?.1.parse().ok().filter(|&number| number < u32::MAX >> 2)?;
        [Queue::Small, Queue::Main]
            .map(|queue| Self::new(queue, number))
            .into_iter()
            .find(|id| id.file_name() == name)
    }
}

/// Where a record starts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Place {
    pub(super) segment: SegmentId,
    pub(super) offset: u32,
}

#[derive(Clone, Copy)]
pub(super) struct Header {
    pub(super) key: Key,
    pub(super) era: Era,
    /// Of the body. A record without one is a tombstone.
    pub(super) len: u32,
    pub(super) crc: u32,
}

fn word(bytes: &[u8], index: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|at| bytes[4 * index + at]))
}

impl Header {
    pub(super) fn of(key: Key, era: Era, body: &[u8]) -> Self {
        Self { key, era, len: body.len() as u32, crc: crc32c::crc32c(body) }
    }

    /// It goes into the queue of the record that it ends, and so outlasts that.
    pub(super) fn tombstone(Place { segment, offset }: Place) -> Self {
        Self::of(
            Key((u128::from(segment.0) | u128::from(offset) << 32).to_le_bytes()),
            Era::NONE,
            &[],
        )
    }

    /// The record that it ends, if it is a tombstone.
    pub(super) fn ended(&self) -> Option<Place> {
        let place =
            Place { segment: SegmentId(word(&self.key.0, 0)), offset: word(&self.key.0, 1) };
        (self.len == 0).then_some(place)
    }

    pub(super) fn record_bytes(&self) -> u64 {
        HEADER_BYTES as u64 + u64::from(self.len)
    }

    pub(super) fn encode(&self) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        bytes[4..16]
            .copy_from_slice([self.era.0, self.len, self.crc].map(u32::to_le_bytes).as_flattened());
        bytes[16..].copy_from_slice(&self.key.0);
        let crc = crc32c::crc32c(&bytes[4..]);
        bytes[..4].copy_from_slice(&crc.to_le_bytes());
        bytes
    }

    /// From the start of `bytes`. `None` if it is damaged.
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.first_chunk::<HEADER_BYTES>()?;
        let key = Key(*bytes.last_chunk()?);
        let header =
            Self { key, era: Era(word(bytes, 1)), len: word(bytes, 2), crc: word(bytes, 3) };
        (crc32c::crc32c(&bytes[4..]) == word(bytes, 0)).then_some(header)
    }
}

/// What closes a segment with these records.
pub(super) fn summary(headers: &[Header]) -> Vec<u8> {
    let count = (headers.len() as u32).to_le_bytes();
    let mut bytes = Vec::from_iter(headers.iter().flat_map(Header::encode));
    bytes.extend([count, (!crc32c::crc32c(&count)).to_le_bytes()].as_flattened());
    bytes
}

/// All headers of a closed segment. `None` if it is open, or its summary is damaged.
pub(super) fn read_summary(file: &File) -> Option<Vec<Header>> {
    let (len, mut trailer) = (file.metadata().ok()?.len(), [0; TRAILER_BYTES]);
    file.read_exact_at(&mut trailer, len.checked_sub(TRAILER_BYTES as u64)?).ok()?;
    let count = word(&trailer, 0) as usize;
    if word(&trailer, 1) != !crc32c::crc32c(&trailer[..4]) || count > MAX_RECORDS {
        return None;
    }
    let start = len.checked_sub((count * HEADER_BYTES + TRAILER_BYTES) as u64)?;
    let mut bytes = vec![0; count * HEADER_BYTES];
    file.read_exact_at(&mut bytes, start).ok()?;
    let headers: Vec<_> = bytes.chunks(HEADER_BYTES).map(Header::decode).collect::<Option<_>>()?;
    // A packet's data can look like a summary, but not like one of the bytes before it.
    let is_whole =
        headers.iter().map(Header::record_bytes).sum::<u64>() == start && start <= u32::MAX.into();
    let mut first = [0; HEADER_BYTES];
    (is_whole && file.read_exact_at(&mut first, 0).is_ok() && bytes.starts_with(&first))
        .then_some(headers)
}

/// The headers of the whole records before the first damage, without a look at their bodies.
pub(super) fn scan(file: &File) -> Vec<Header> {
    let len = file.metadata().map_or(0, |metadata| metadata.len()).min(u32::MAX.into());
    let (mut offset, mut bytes) = (0, [0; HEADER_BYTES]);
    let next = || {
        file.read_exact_at(&mut bytes, offset).ok()?;
        let header = Header::decode(&bytes)?;
        offset += header.record_bytes();
        (offset <= len).then_some(header)
    };
    std::iter::from_fn(next).take(MAX_RECORDS).collect()
}
