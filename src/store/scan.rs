//! Finds the records of a segment, from its summary or else by reading through it.

use std::collections::HashSet;
use std::io;
use std::ops::Range;

use super::catalog::Segment;
use super::change::Change;
use super::disk::DiskFile;
use super::record::{Entry, HEADER_BYTES, Header, Location, MAGIC, PADDING, RecordKind, Salt};
use super::segments::first_line;

const SEARCH_BYTES: u64 = 256 << 10;

#[derive(Debug, Default)]
pub(super) struct Contents {
    pub(super) entries: Vec<Entry>,
    /// Where the records end.
    pub(super) end: u32,
    /// Where the last batch starts, which may not have been synced.
    pub(super) synced: u32,
    pub(super) has_summary: bool,
    /// Bytes that had been synced, and in which no record can be made out.
    pub(super) damage: Vec<Range<u32>>,
    /// Both copies of some mirrored change are in the damage.
    pub(super) lost_mirrored: bool,
}

impl Contents {
    /// How many mirrored changes lie before `end`.
    pub(super) fn mirrored_before(&self, end: u32) -> u32 {
        let mirrored = self
            .entries
            .iter()
            .filter(|entry| entry.change.mirrored && entry.location.end() <= end);
        mirrored.map(|entry| entry.change.seq).collect::<HashSet<_>>().len() as u32
    }
}

pub(super) struct Scanner<'a> {
    file: &'a dyn DiskFile,
    file_len: u32,
    id: u32,
    segment: &'a Segment,
    salt: Salt,
}

impl<'a> Scanner<'a> {
    pub(super) fn new(file: &'a dyn DiskFile, id: u32, segment: &'a Segment) -> io::Result<Self> {
        let file_len = file.len()?.try_into().unwrap_or(u32::MAX);
        Ok(Self { file, file_len, id, segment, salt: Salt::new(&segment.salt) })
    }

    /// `known_synced` is how far the segment is known from elsewhere to have been synced.
    pub(super) fn contents(&self, known_synced: u32) -> io::Result<Contents> {
        if let Some(end) = self.segment.end
            && let Some(contents) = self.summary_at(end)?
        {
            return Ok(contents);
        }
        self.read_through(known_synced)
    }

    pub(super) fn header_at(&self, offset: u32) -> io::Result<Option<Header>> {
        let mut bytes = [0; HEADER_BYTES];
        if u64::from(offset) + HEADER_BYTES as u64 > self.file_len.into() {
            return Ok(None);
        }
        self.file.read(&mut bytes, offset.into())?;
        let fits =
            |header: &Header| u64::from(offset) + header.record_len() <= self.file_len.into();
        Ok(Header::decode(&bytes, &self.salt, offset).filter(fits))
    }

    /// The locations of a record's change and of its body.
    fn parts(&self, header: &Header, offset: u32) -> (Location, Location) {
        let offset = offset + HEADER_BYTES as u32;
        let change =
            Location { segment: self.id, offset, len: header.change_len, crc: header.change_crc };
        (
            change,
            Location { offset: change.end(), len: header.body_len, crc: header.body_crc, ..change },
        )
    }

    /// The offset and the bytes of the summary whose header is at `end`, if it is sound.
    pub(super) fn summary_bytes(&self, end: u32) -> io::Result<Option<(u32, Vec<u8>)>> {
        let Some(header) = self.header_at(end)?.filter(|header| header.kind == RecordKind::Summary)
        else {
            return Ok(None);
        };
        let body = self.parts(&header, end).1;
        Ok(body.read(self.file)?.map(|bytes| (body.offset, bytes)))
    }

    fn summary_at(&self, end: u32) -> io::Result<Option<Contents>> {
        let entries = self.summary_bytes(end)?.and_then(|summary| Entry::from_summary(&summary.1));
        Ok(entries.map(|entries| Contents {
            entries,
            end,
            has_summary: true,
            ..Contents::default()
        }))
    }

    /// The first offset from `start` that holds a valid header.
    pub(super) fn find_header(&self, start: u32, limit: u32) -> io::Result<Option<(u32, Header)>> {
        if start < limit
            && let Some(header) = self.header_at(start)?
        {
            return Ok(Some((start, header)));
        }
        for window_start in (start..limit).step_by(SEARCH_BYTES as usize) {
            let len = (SEARCH_BYTES + MAGIC.len() as u64).min((limit - window_start).into());
            let mut window = vec![0; len as usize];
            self.file.read(&mut window, window_start.into())?;
            for found in memchr::memmem::find_iter(&window, MAGIC) {
                let offset = window_start + found as u32;
                if let Some(header) = self.header_at(offset)? {
                    return Ok(Some((offset, header)));
                }
            }
        }
        Ok(None)
    }

    /// No later record counts the mirrored changes from `last_batch` on, but a summary's header does.
    fn closed_batch_lost_mirrored(&self, contents: &Contents, last_batch: u32) -> io::Result<bool> {
        let Some(end) = self.segment.end.filter(|&end| end < self.file_len) else {
            return Ok(false);
        };
        if let Some(summary) = self.header_at(end)? {
            return Ok(contents.mirrored_before(end) < summary.mirrored);
        }
        // Without the count, any damage that is wide enough may have held both copies.
        let first = contents.damage.iter().find(|range| range.end > last_batch);
        let width = first.zip(contents.damage.last()).map(|(first, last)| last.end - first.start);
        Ok(width.is_some_and(|width| width as usize > PADDING.len()))
    }

    /// Reads every record's header, and steps over whatever is not a record.
    pub(super) fn read_through(&self, known_synced: u32) -> io::Result<Contents> {
        self.read_from(first_line(self.id, &self.segment.salt).len() as u32, known_synced)
    }

    /// The same from the record at `start` on. Only from the first can it tell `lost_mirrored`.
    pub(super) fn read_from(&self, start: u32, known_synced: u32) -> io::Result<Contents> {
        let limit = self.segment.end.unwrap_or(u32::MAX).min(self.file_len);
        let mut contents = Contents::default();
        let (mut offset, mut noted_synced, mut noted_mirrored) = (start, start, 0);
        while let Some((found, header)) = self.find_header(offset, limit)? {
            if header.kind == RecordKind::Summary {
                // A crash came between the summary and the catalog.
                if let Some(summarised) = self.summary_at(found)? {
                    return Ok(summarised);
                }
                break;
            }
            let (change, body) = self.parts(&header, found);
            contents.damage.push(offset..found);
            (offset, noted_synced, noted_mirrored) = (body.end(), header.synced, header.mirrored);
            if header.kind == RecordKind::Padding {
                continue;
            }
            match change.read(self.file)?.and_then(|bytes| Some((Change::decode(&bytes)?, bytes))) {
                Some((change, encoded_change)) => {
                    contents.entries.push(Entry {
                        location: body,
                        is_copy: header.kind == RecordKind::Copy,
                        change,
                        encoded_change,
                    });
                }
                None => contents.damage.push(found..offset),
            }
        }
        let synced = self.segment.end.unwrap_or(0).max(known_synced).max(noted_synced);
        contents.synced = synced;
        contents.damage.push(offset..synced);
        contents.damage.retain(|range| !range.is_empty() && range.start < synced);
        contents.lost_mirrored = contents.mirrored_before(noted_synced) < noted_mirrored
            || self.closed_batch_lost_mirrored(&contents, noted_synced)?;

        // Past `synced` lies the last batch, where a bad body is a torn write. Before it, a bad
        // body is damage: the record stays, so that a read reports it and no older tip returns.
        let last_batch = contents.entries.partition_point(|entry| entry.location.end() <= synced);
        for entry in contents.entries.split_off(last_batch) {
            if entry.location.read(self.file)?.is_some() {
                contents.entries.push(entry);
            }
        }
        contents.end =
            contents.entries.last().map_or(start, |entry| entry.location.end()).max(synced);
        Ok(contents)
    }
}
