//! Accounts for every byte of one segment.

use std::collections::HashMap;
use std::io;
use std::ops::Range;

use super::packets::Packets;
use super::report::Verdict::{Covered, Damaged, Torn};
use super::report::{Report, Subject, name_of};
use crate::packet::Head;
use crate::store::catalog::Segment;
use crate::store::disk::DiskFile;
use crate::store::index::SegmentProgress;
use crate::store::record::{Entry, HEADER_BYTES, PADDING, RecordKind};
use crate::store::scan::{Contents, Scanner};
use crate::store::segments::first_line;

/// How much of an unreadable record is searched for its packet's head.
const SEARCHED_BYTES: usize = 1 << 20;

pub(super) fn check(
    file: &dyn DiskFile,
    id: u32,
    segment: &Segment,
    progress: SegmentProgress,
    packets: &mut Packets<'_>,
    report: &mut Report,
) -> io::Result<()> {
    let (name, len) = (name_of(id), file.len()?);
    let scanner = Scanner::new(file, id, segment)?;
    let contents = scanner.contents(progress.indexed_to)?;
    let mut check = Check { file, name: &name, scanner, contents: &contents, report };
    let line = first_line(id, &segment.salt);
    if len < contents.end.into() {
        let what = format!("the segment is cut short, and had {} bytes of records", contents.end);
        check.report.note(Damaged, &name, len, what);
    } else if check.read(0..line.len() as u32)? != line.as_bytes() {
        check.report.note(Covered, &name, 0u32, "the first line is damaged");
    }
    if contents.lost_mirrored || contents.mirrored_before(progress.indexed_to) < progress.mirrored {
        let what = "both copies of a detachment or a configuration packet are lost";
        check.report.note(Damaged, &name, 0u32, what);
    }
    if !contents.has_summary && len > contents.end.into() {
        if let Some(end) = segment.end {
            check.report.note(Covered, &name, end, "the summary is damaged");
        // A log writes zeros ahead of its records.
        } else if !check.has_only_zeros(contents.end..len.try_into().unwrap_or(u32::MAX))? {
            check.report.note(Torn, &name, contents.end, "the last write is incomplete");
        }
    }

    let (mut offset, mut synced, mut holes) = (line.len() as u32, 0, Vec::new());
    for entry in &contents.entries {
        holes.push(offset..entry.start());
        offset = entry.location.end();
        synced = synced.max(check.framing(entry)?);
        packets.check(file, entry, check.report);
    }
    holes.push(offset..u64::from(contents.end).min(len) as u32);
    // A start keeps the whole records of a torn batch, so its summary can pass over a hole.
    let last_batch = match segment.end {
        None => synced.max(progress.indexed_to),
        Some(_) if contents.has_summary => synced,
        Some(end) => end,
    };
    let mut lone = lone_copies(&contents);
    for hole in holes.into_iter().filter(|hole| !hole.is_empty()) {
        for piece in check.unreadable_parts(hole)? {
            let is_torn = piece.start >= last_batch && piece.end < contents.end;
            check.unreadable(piece, is_torn, &mut lone)?;
        }
    }
    Ok(())
}

/// The mirrored changes that have only one record.
fn lone_copies(contents: &Contents) -> Vec<&Entry> {
    let mut lone = HashMap::new();
    for entry in contents.entries.iter().filter(|entry| entry.change.mirrored) {
        if lone.remove(&entry.change.seq).is_none() {
            lone.insert(entry.change.seq, entry);
        }
    }
    let mut lone: Vec<_> = lone.into_values().collect();
    lone.sort_by_key(|entry| entry.change.seq);
    lone
}

struct Check<'a> {
    file: &'a dyn DiskFile,
    name: &'a str,
    scanner: Scanner<'a>,
    contents: &'a Contents,
    report: &'a mut Report,
}

impl Check<'_> {
    /// Empty if the file ends too soon.
    fn read(&self, range: Range<u32>) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; range.len()];
        match self.file.read(&mut bytes, range.start.into()) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(Vec::new()),
            read => read.map(|()| bytes),
        }
    }

    fn has_only_zeros(&self, range: Range<u32>) -> io::Result<bool> {
        for start in range.clone().step_by(SEARCHED_BYTES) {
            let end = range.end.min(start.saturating_add(SEARCHED_BYTES as u32));
            if self.read(start..end)?.iter().any(|&byte| byte != 0) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Compares a record's header and change with the summary. Gives what the header says had
    /// been synced.
    fn framing(&mut self, entry: &Entry) -> io::Result<u32> {
        let (start, body) = (entry.start(), entry.location);
        let header = self.scanner.header_at(start)?;
        let what = if header.is_none_or(|it| (it.body_len, it.body_crc) != (body.len, body.crc)) {
            Some("the record's header is damaged, and the summary stands in for it")
        } else if self.read(start + HEADER_BYTES as u32..body.offset)? != entry.encoded_change {
            Some("the record's change is damaged, and the summary stands in for it")
        } else {
            None
        };
        if let Some(what) = what {
            *self.report.note(Covered, self.name, start, what) = Subject::of(&entry.change);
        }
        Ok(header.map_or(0, |header| header.synced))
    }

    /// Splits bytes that belong to no known record at each header, and leaves out sound padding.
    fn unreadable_parts(&self, mut hole: Range<u32>) -> io::Result<Vec<Range<u32>>> {
        let mut parts = Vec::new();
        while let Some((found, header)) = self.scanner.find_header(hole.start, hole.end)? {
            let end = found + header.record_len() as u32;
            parts.push(hole.start..found);
            if header.kind != RecordKind::Padding
                || self.read(found + HEADER_BYTES as u32..end)? != PADDING
            {
                parts.push(found..end);
            }
            hole.start = end;
        }
        parts.push(hole);
        parts.retain(|part| !part.is_empty());
        Ok(parts)
    }

    fn unreadable(
        &mut self,
        piece: Range<u32>,
        is_torn: bool,
        lone: &mut Vec<&Entry>,
    ) -> io::Result<()> {
        let bytes = self.read(piece.start..piece.start + piece.len().min(SEARCHED_BYTES) as u32)?;
        let head = memchr::memmem::find(&bytes, "🖧: ".as_bytes())
            .and_then(|start| Head::parse(&bytes[start..]).ok());
        let mut subject = head.as_ref().map(Subject::of_head).unwrap_or_default();
        let is_its_copy = |entry: &&Entry| {
            (entry.location.end() - entry.start()) as usize == piece.len()
                && entry.is_copy == (entry.start() > piece.start)
                && head.as_ref().is_none_or(|_| {
                    Subject::of(&entry.change).hashes.first() == subject.hashes.first()
                })
        };
        let entries = &self.contents.entries;
        let next = entries.get(entries.partition_point(|entry| entry.start() < piece.end));
        let is_padding = piece.len() == HEADER_BYTES + PADDING.len()
            && head.is_none()
            && next.is_some_and(|next| next.is_copy);
        let (verdict, what) = if let Some(place) = lone.iter().position(is_its_copy) {
            subject = Subject::of(&lone.remove(place).change);
            (Covered, "one of the record's two copies is damaged".into())
        } else if is_padding {
            (Covered, "the padding between two copies is damaged".into())
        } else if is_torn {
            (Torn, "a write of the last batch is incomplete".into())
        } else {
            (Damaged, format!("no record can be made out in {} bytes", piece.len()))
        };
        *self.report.note(verdict, self.name, piece.start, what) = subject;
        Ok(())
    }
}
