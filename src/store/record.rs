//! The bytes of a record, `header | change | body`, and of a segment's summary.

use std::io;

use bytes::{Buf, BufMut};

use super::change::Change;
use super::disk::DiskFile;

/// Data above this size is a record of its own, and goes from file to socket uncopied.
pub(crate) const LARGE_DATA_BYTES: usize = 64 << 10;

pub(super) const MAGIC: &[u8; 4] = b"\xf5hpr";
pub(super) const HEADER_BYTES: usize = 40;
pub(super) const PADDING: &[u8] = &[0; 4096];
const CHECKED_BYTES: usize = HEADER_BYTES - 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum RecordKind {
    Change = 1,
    /// The second copy of a mirrored change.
    Copy = 2,
    /// Zeros that put the second copies into other sectors than the first.
    Padding = 3,
    Summary = 4,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Header {
    pub(super) kind: RecordKind,
    pub(super) change_len: u32,
    pub(super) change_crc: u32,
    pub(super) body_len: u32,
    pub(super) body_crc: u32,
    /// How far the segment had been synced before this record's batch.
    pub(super) synced: u32,
    /// How many mirrored changes lie before `synced`.
    pub(super) mirrored: u32,
}

/// Makes a header valid at one offset of one segment only, so that no upload can pass for one.
#[derive(Clone, Copy)]
pub(super) struct Salt([u8; 32]);

impl Salt {
    pub(super) fn new(text: &str) -> Self {
        Self(blake3::derive_key("hpprd record header 1", text.as_bytes()))
    }

    fn checksum(&self, checked: &[u8], offset: u32) -> [u8; 8] {
        let mut input = [0; CHECKED_BYTES + 4];
        input[..CHECKED_BYTES].copy_from_slice(checked);
        input[CHECKED_BYTES..].copy_from_slice(&offset.to_le_bytes());
        let hash = blake3::keyed_hash(&self.0, &input);
        std::array::from_fn(|index| hash.as_bytes()[index])
    }
}

impl Header {
    pub(super) fn push(&self, out: &mut Vec<u8>, salt: &Salt, offset: u32) {
        let start = out.len();
        out.put_slice(MAGIC);
        for field in [
            self.kind as u32,
            self.change_len,
            self.change_crc,
            self.body_len,
            self.body_crc,
            self.synced,
            self.mirrored,
        ] {
            out.put_u32_le(field);
        }
        let checksum = salt.checksum(&out[start..], offset);
        out.put_slice(&checksum);
    }

    pub(super) fn decode(bytes: &[u8], salt: &Salt, offset: u32) -> Option<Self> {
        let (checked, checksum) = bytes.get(..HEADER_BYTES)?.split_at(CHECKED_BYTES);
        let mut fields =
            checked.strip_prefix(MAGIC).filter(|_| salt.checksum(checked, offset) == checksum)?;
        let [kind, change_len, change_crc, body_len, body_crc, synced, mirrored] =
            std::array::from_fn(|_| fields.get_u32_le());
        let kinds =
            [RecordKind::Change, RecordKind::Copy, RecordKind::Padding, RecordKind::Summary];
        let kind = kinds.into_iter().find(|&known| known as u32 == kind)?;
        Some(Self { kind, change_len, change_crc, body_len, body_crc, synced, mirrored })
    }

    pub(super) fn record_len(&self) -> u64 {
        HEADER_BYTES as u64 + u64::from(self.change_len) + u64::from(self.body_len)
    }
}

/// Where a record's body is, and what it must hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Location {
    pub(super) segment: u32,
    pub(super) offset: u32,
    pub(super) len: u32,
    pub(super) crc: u32,
}

impl Location {
    pub(super) fn end(&self) -> u32 {
        self.offset.saturating_add(self.len)
    }

    pub(super) fn encode(&self) -> [u8; 16] {
        let fields = [self.segment, self.offset, self.len, self.crc].map(u32::to_le_bytes);
        std::array::from_fn(|index| fields.as_flattened()[index])
    }

    pub(super) fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let mut field = || bytes.try_get_u32_le().ok();
        Some(Self { segment: field()?, offset: field()?, len: field()?, crc: field()? })
    }

    /// The body, or `None` if it is not what was written.
    pub(super) fn read(&self, file: &dyn DiskFile) -> io::Result<Option<Vec<u8>>> {
        let mut body = vec![0; self.len as usize];
        match file.read(&mut body, self.offset.into()) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
            result => result.map(|()| (crc32c::crc32c(&body) == self.crc).then_some(body)),
        }
    }
}

/// Where a record starts, and about how long it is. It is all that the index keeps of one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Place {
    pub(super) segment: u32,
    pub(super) offset: u32,
    /// Seven bits: the record's length in steps of [`Self::STEP_BYTES`], or 0 if it is longer.
    pub(super) steps: u8,
}

impl Place {
    const STEP_BYTES: usize = 128;

    /// One read of this much takes all of a short record, and the start of a long one.
    pub(super) fn read_len(&self) -> usize {
        Self::STEP_BYTES * if self.steps == 0 { 8 } else { usize::from(self.steps) }
    }
}

/// A record as a summary knows it.
#[derive(Debug, Clone)]
pub(super) struct Entry {
    pub(super) location: Location,
    pub(super) is_copy: bool,
    pub(super) change: Change,
    pub(super) encoded_change: Vec<u8>,
}

impl Entry {
    /// The offset of the record's header.
    pub(super) fn start(&self) -> u32 {
        self.location.offset.saturating_sub((HEADER_BYTES + self.encoded_change.len()) as u32)
    }

    pub(super) fn place(&self) -> Place {
        let len = (self.location.end() - self.start()) as usize;
        let steps = Some(len.div_ceil(Place::STEP_BYTES)).filter(|&steps| steps < 128);
        let (segment, offset) = (self.location.segment, self.start());
        Place { segment, offset, steps: steps.unwrap_or(0) as u8 }
    }

    /// What the record and its part of the summary take.
    pub(super) fn stored_bytes(&self) -> u64 {
        let framing = HEADER_BYTES + self.encoded_change.len();
        (framing + self.summary_len()) as u64 + u64::from(self.location.len)
    }

    pub(super) fn summary_len(&self) -> usize {
        21 + self.encoded_change.len()
    }

    pub(super) fn push_to_summary(&self, summary: &mut Vec<u8>) {
        summary.put_slice(&self.location.encode());
        summary.put_u8(self.is_copy.into());
        summary.put_u32_le(self.encoded_change.len() as u32);
        summary.put_slice(&self.encoded_change);
    }

    pub(super) fn from_summary(mut summary: &[u8]) -> Option<Vec<Self>> {
        let mut entries = Vec::new();
        while !summary.is_empty() {
            entries.push(SummaryRow::take(&mut summary)?.decode()?);
        }
        Some(entries)
    }
}

/// An entry whose change has not been decoded.
pub(super) struct SummaryRow<'a> {
    pub(super) location: Location,
    pub(super) is_copy: bool,
    pub(super) encoded_change: &'a [u8],
}

impl<'a> SummaryRow<'a> {
    pub(super) fn take(summary: &mut &'a [u8]) -> Option<Self> {
        let location = Location::decode(summary)?;
        let is_copy = summary.try_get_u8().ok()? != 0;
        let len = summary.try_get_u32_le().ok()? as usize;
        Some(Self { location, is_copy, encoded_change: summary.split_off(..len)? })
    }

    /// The offset of the record's header.
    pub(super) fn start(&self) -> u32 {
        self.location.offset.saturating_sub((HEADER_BYTES + self.encoded_change.len()) as u32)
    }

    pub(super) fn decode(self) -> Option<Entry> {
        let Self { location, is_copy, encoded_change } = self;
        let change = Change::decode(encoded_change)?;
        Some(Entry { location, is_copy, change, encoded_change: encoded_change.into() })
    }
}

/// Ends a segment with its summary at `end`, and syncs it.
pub(super) fn write_summary(
    file: &dyn DiskFile,
    salt: &Salt,
    end: u32,
    mirrored: u32,
    parts: &[Vec<u8>],
) -> io::Result<()> {
    let mut offset = u64::from(end);
    for part in std::iter::once(&summary_header(salt, end, mirrored, parts)).chain(parts) {
        file.write(part, offset)?;
        offset += part.len() as u64;
    }
    file.sync()
}

pub(super) fn summary_header(salt: &Salt, end: u32, mirrored: u32, parts: &[Vec<u8>]) -> Vec<u8> {
    let body_len = parts.iter().map(Vec::len).sum::<usize>() as u32;
    let body_crc = parts.iter().fold(0, |crc, part| crc32c::crc32c_append(crc, part));
    let header = Header {
        kind: RecordKind::Summary,
        change_len: 0,
        change_crc: 0,
        body_len,
        body_crc,
        synced: end,
        mirrored,
    };
    let mut bytes = Vec::with_capacity(HEADER_BYTES);
    header.push(&mut bytes, salt, end);
    bytes
}
