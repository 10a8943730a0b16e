//! Builds the index from the segments at a start.
//!
//! Nothing is synced, so any part of them may be missing. What lies before a gap may have lost its
//! tombstone, and is kept without its era.

use std::collections::VecDeque;
use std::io;

use foldhash::HashSet;

use super::index::{Index, Slot};
use super::record::{Header, Place, Queue, SegmentId, read_summary, scan};
use super::segments::{End, Files, SegmentQueue, disk_bytes};
use crate::edge::cache::era::Era;

pub(super) struct Recovery<'a> {
    pub(super) files: &'a Files,
    pub(super) index: &'a Index,
    /// Records for keys that have a better one. They need tombstones.
    pub(super) displaced: Vec<Place>,
    pub(super) latest_era: Era,
}

impl Recovery<'_> {
    /// `saved` is where the queue ended at the last checkpoint.
    pub(super) fn queue(&mut self, queue: Queue, saved: End) -> io::Result<SegmentQueue> {
        let mut numbers = Vec::new();
        for entry in std::fs::read_dir(&self.files.folder)? {
            let id = entry?.file_name().to_str().and_then(SegmentId::of_file);
            numbers.extend(id.filter(|id| id.queue() == queue).map(SegmentId::number));
        }
        numbers.sort_unstable();
        let last = numbers.last().map_or(saved.number, |&last| last.max(saved.number));
        let is_last_lost = numbers.last() != Some(&last) && saved.len > 0;
        let (mut closed, mut open, mut ended) = (VecDeque::new(), None, HashSet::default());
        let (mut later, mut is_trusted) = (last, !is_last_lost);
        // Newest first, so that a tombstone is met before its record.
        for &number in numbers.iter().rev() {
            let id = SegmentId::new(queue, number);
            let file = self.files.open(id, false)?;
            is_trusted &= later - number <= 1;
            let summary = read_summary(&file);
            let is_closed = summary.is_some();
            let headers = summary.unwrap_or_else(|| scan(&file));
            let len = headers.iter().map(Header::record_bytes).sum::<u64>();
            let is_open =
                !is_closed && number == last && (number > saved.number || len >= saved.len);
            is_trusted &= is_closed || is_open;
            self.index_records(id, &headers, is_trusted, &mut ended);
            if is_open {
                file.set_len(len)?;
                open = Some(headers);
            } else {
                closed.push_front((number, disk_bytes(file.metadata()?.len())));
            }
            later = number;
        }
        if !is_trusted {
            tracing::warn!("the disk cache is damaged, so some of its names will be fetched again");
        }
        // A lost segment's number stays unused, so that each later start sees the gap too.
        let goes_on = open.is_some() || (numbers.last() != Some(&last) && !is_last_lost);
        Ok(SegmentQueue::new(queue, closed, last + u32::from(!goes_on), open.unwrap_or_default()))
    }

    fn index_records(
        &mut self,
        segment: SegmentId,
        headers: &[Header],
        is_trusted: bool,
        ended: &mut HashSet<Place>,
    ) {
        let mut offset = headers.iter().map(Header::record_bytes).sum::<u64>();
        for header in headers.iter().rev() {
            offset -= header.record_bytes();
            let place = Place { segment, offset: offset as u32 };
            self.latest_era = self.latest_era.max(header.era);
            if let Some(place) = header.ended() {
                ended.insert(place);
            } else if !ended.remove(&place) {
                let era = if is_trusted { header.era } else { Era::NONE };
                let slot = Slot { place, len: header.len, era, hits: 0, checked_at: None };
                let loser = match self.index.get(header.key) {
                    Some(other) if other.era >= era => Some(slot),
                    _ => self.index.insert(header.key, slot),
                };
                self.displaced.extend(loser.map(|slot| slot.place));
            }
        }
    }
}
