//! Writes tails into the segments of this folder, byte for byte as the active server has them.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::sync::Arc;

use super::position::Position;
use super::tail::{Head, Piece, Tail};
use crate::store::catalog::Segment;
use crate::store::disk::{DiskFile, Window};
use crate::store::index::SegmentProgress;
use crate::store::record::{self, Entry, Salt};
use crate::store::scan::Scanner;
use crate::store::segments::{Segments, file_name};
use crate::store::tier::{Bucket, UploadError, read_catalog};

struct OpenSegment {
    file: Arc<dyn DiskFile>,
    summary: Vec<u8>,
    mirrored_seqs: HashSet<u64>,
}

pub(in crate::store) struct Receiver {
    pub(in crate::store) position: Position,
    open: BTreeMap<u32, OpenSegment>,
}

/// What some tails have added. It is durable.
#[derive(Default)]
pub(super) struct Received {
    pub(super) entries: Vec<Entry>,
    pub(super) progress: BTreeMap<u32, SegmentProgress>,
    /// For [`Receiver::close`], once the index has the entries.
    pub(super) closed: Vec<(u32, Segment)>,
    /// The segments that the active server's gc has removed.
    pub(super) removed: Vec<u32>,
}

/// A server that has slept can put a fence where a tail has been deleted. It finds that out from
/// the catalog, and so does whoever reads that fence.
fn is_genuine(bucket: &dyn Bucket, head: &Head) -> io::Result<bool> {
    if head.fence.is_none() {
        return Ok(true);
    }
    Ok(read_catalog(bucket)?.is_some_and(|(remote, _)| {
        remote.tail_mark().is_some_and(|mark| mark.next <= head.number)
            || remote.epochs.end_of(&head.term).is_some()
    }))
}

impl OpenSegment {
    fn new(file: Arc<dyn DiskFile>) -> Self {
        Self { file, summary: Vec::new(), mirrored_seqs: HashSet::new() }
    }

    fn note(&mut self, entries: &[Entry]) {
        entries.iter().for_each(|entry| entry.push_to_summary(&mut self.summary));
        let mirrored = entries.iter().filter(|entry| entry.change.mirrored);
        self.mirrored_seqs.extend(mirrored.map(|entry| entry.change.seq));
    }
}

impl Receiver {
    /// `None` if the folder lacks some of what `position` says that it has.
    pub(super) fn resume(segments: &Segments, position: Position) -> io::Result<Option<Self>> {
        let (local, mut open) = (segments.catalog(), BTreeMap::new());
        if local.next_segment < position.next_segment {
            return Ok(None);
        }
        for (&id, segment) in local.segments.iter().filter(|(_, segment)| segment.end.is_none()) {
            let file = match segments.file(id) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
                file => file?,
            };
            let Some(len) = position.len_of(id, &segment.salt) else { return Ok(None) };
            let so_far = Segment { end: Some(len), ..segment.clone() };
            let contents = Scanner::new(&*file, id, &so_far)?.read_through(0)?;
            if !contents.damage.is_empty() {
                return Ok(None);
            }
            open.entry(id).or_insert(OpenSegment::new(file)).note(&contents.entries);
        }
        Ok(Some(Self { position, open }))
    }

    /// The next tails, or none at the end. [`UploadError::Behind`] if they cannot be followed.
    pub(super) fn fetch(
        &self,
        bucket: &dyn Bucket,
        count: usize,
    ) -> Result<Vec<Tail>, UploadError> {
        let mut position = self.position.clone();
        let tails = Tail::read(bucket, &position.mark.chain, position.mark.next, count)?;
        for Tail { head, .. } in &tails {
            if !position.is_followed_by(head) || !is_genuine(bucket, head)? {
                return Err(UploadError::Behind);
            }
            position.advance(head);
        }
        Ok(tails)
    }

    /// After an error it must not be used again.
    pub(super) fn append(&mut self, segments: &Segments, tails: &[Tail]) -> io::Result<Received> {
        let mut received = Received::default();
        for Tail { head, parts } in tails {
            for (piece, bytes) in head.pieces.iter().zip(parts) {
                self.append_piece(segments, piece, bytes, &mut received)?;
            }
            if let Some(kept) = &head.kept {
                let is_gone = |id: &u32| *id < head.next_segment && kept.binary_search(id).is_err();
                received.removed = segments
                    .with_catalog(|it| it.segments.keys().copied().filter(is_gone).collect());
            }
            self.position.advance(head);
        }
        let mut grown = received.progress.keys().filter_map(|id| self.open.get(id));
        grown.try_for_each(|open| open.file.sync())?;
        Ok(received)
    }

    /// A segment that is closed here, or gone, came whole from a catalog or an earlier replay.
    fn append_piece(
        &mut self,
        segments: &Segments,
        piece @ &Piece { id, start, end, .. }: &Piece,
        bytes: &[u8],
        received: &mut Received,
    ) -> io::Result<()> {
        let so_far = Segment { end: Some(end), ..piece.segment.clone() };
        if id >= segments.with_catalog(|local| local.next_segment) {
            self.open.insert(id, OpenSegment::new(segments.begin_copy(id, &so_far)?));
        }
        let Some(open) = self.open.get_mut(&id) else { return Ok(()) };
        open.file.write(bytes, start.into())?;
        let contents = Scanner::new(&Window { start, bytes }, id, &so_far)?.read_from(start, 0)?;
        for range in &contents.damage {
            let (name, from, to) = (file_name(id), range.start, range.end);
            tracing::error!("the active server sent log/{name} damaged from byte {from} to {to}");
        }
        open.note(&contents.entries);
        received.entries.extend(contents.entries);
        let mirrored = open.mirrored_seqs.len() as u32;
        received.progress.insert(id, SegmentProgress { indexed_to: end, mirrored });
        received.closed.extend(piece.segment.end.map(|_| (id, piece.segment.clone())));
        Ok(())
    }

    pub(super) fn close(
        &mut self,
        segments: &Segments,
        closed: &[(u32, Segment)],
    ) -> io::Result<()> {
        for (id, Segment { salt, end, .. }) in closed {
            if let Some((OpenSegment { file, summary, mirrored_seqs }, end)) =
                self.open.remove(id).zip(*end)
            {
                file.truncate(end.into())?;
                let mirrored = mirrored_seqs.len() as u32;
                record::write_summary(&*file, &Salt::new(salt), end, mirrored, &[summary])?;
            }
        }
        match closed {
            [] => Ok(()),
            _ => segments.update(|local| local.segments.extend(closed.iter().cloned())),
        }
    }

    /// The head of a tail that closes every open segment where it is.
    pub(super) fn closing_head(&self, segments: &Segments) -> Head {
        let piece = |(&id, &end): (&u32, &u32)| {
            let segment = segments.with_catalog(|local| local.segments.get(&id).cloned())?;
            let segment = Segment { end: Some(end), is_cut: true, ..segment };
            Some(Piece { id, segment, start: end, end })
        };
        let pieces = self.position.open.iter().filter_map(piece).collect();
        Head { pieces, ..self.position.next_head() }
    }
}
