//! The open segment of one log: its records, the zeros ahead of them, and its closing.

use std::io;
use std::sync::Arc;

use bytes::{Buf, Bytes};

use super::disk::{DIRECT_ALIGNMENT, Disk, DiskFile};
use super::plan::Planned;
use super::record::{self, Entry, HEADER_BYTES, Header, Location, PADDING, RecordKind, Salt};
use super::segments::{Segments, file_name, first_line};
use crate::runtime::{Pace, unblock};

/// Bounds the memory of an open segment, and the records that a start must read through.
pub(super) const MAX_SUMMARY_BYTES: usize = 8 << 20;
const SUMMARY_PART_BYTES: usize = 64 << 10;
/// A longer body is written from where it lies.
const MAX_COPIED_BYTES: usize = 32 << 10;
/// A longer write would keep the disk from every other log.
const STEP_BYTES: usize = 1 << 20;
/// A longer body passes the page cache by. Filling that would hold the shard's core for
/// milliseconds at a time, and push out what readers need.
const MAX_CACHED_BYTES: usize = 2 << 20;
/// How much is copied between two yields.
const COPY_BYTES: usize = 128 << 10;
/// A sync into blocks that have been written before needs no commit of the file system's journal.
const MAX_ZEROED_BYTES: u32 = 1 << 20;
/// Beside a larger batch that commit costs less than writing everything twice.
const MAX_ZEROING_BATCH_BYTES: u32 = 256 << 10;
static ZEROS: [u8; 64 << 10] = [0; _];

pub(super) struct OpenSegment {
    pub(super) id: u32,
    salt: Salt,
    file: Arc<dyn DiskFile>,
    pub(super) synced: u32,
    pub(super) mirrored: u32,
    /// The file's length. Past `synced` it has zeros.
    zeroed_to: u32,
    /// In parts, since moving megabytes to grow it would hold the shard up.
    summary: Vec<Vec<u8>>,
    pub(super) summary_len: usize,
}

/// A batch as it is to lie in the file.
pub(super) struct Encoded {
    pieces: Vec<Bytes>,
    /// For each record but the padding: its place in the batch, its body's location and its change.
    records: Vec<(usize, Location, Vec<u8>)>,
    end: u32,
}

impl OpenSegment {
    pub(super) fn new((id, salt, file): (u32, String, Arc<dyn DiskFile>)) -> Self {
        let (synced, salt) = (first_line(id, &salt).len() as u32, Salt::new(&salt));
        Self {
            id,
            salt,
            file,
            synced,
            mirrored: 0,
            zeroed_to: synced,
            summary: Vec::new(),
            summary_len: 0,
        }
    }

    /// The changes, and if some are mirrored, padding and then their second copies.
    pub(super) fn encode(&self, planned: &[Planned]) -> Encoded {
        let firsts = (0..planned.len()).map(|place| (RecordKind::Change, Some(place)));
        let mirrored = || (0..planned.len()).filter(|&place| planned[place].change.mirrored);
        let padding = mirrored().next().map(|_| (RecordKind::Padding, None));
        let copies = mirrored().map(|place| (RecordKind::Copy, Some(place)));

        let copied = planned.iter().map(|it| it.body.len()).filter(|&len| len <= MAX_COPIED_BYTES);
        let mut buffer = Vec::with_capacity(copied.sum::<usize>() + 320 * planned.len());
        let (pieces, records) = (Vec::new(), Vec::with_capacity(planned.len()));
        let mut encoded = Encoded { pieces, records, end: self.synced };
        let padding_body = Bytes::from_static(PADDING);
        for (kind, place) in firsts.chain(padding).chain(copies) {
            let planned = place.map(|place| &planned[place]);
            let change = planned.map(|planned| planned.change.encode()).unwrap_or_default();
            let (body, body_crc) = planned.map_or((&padding_body, 0), |it| (&it.body, it.body_crc));
            let (change_len, body_len) = (change.len() as u32, body.len() as u32);
            let (change_crc, synced, mirrored) =
                (crc32c::crc32c(&change), self.synced, self.mirrored);
            let header =
                Header { kind, change_len, change_crc, body_len, body_crc, synced, mirrored };
            header.push(&mut buffer, &self.salt, encoded.end);
            buffer.extend_from_slice(&change);
            if body.len() > MAX_COPIED_BYTES {
                encoded.pieces.extend([std::mem::take(&mut buffer).into(), body.clone()]);
            } else {
                buffer.extend_from_slice(body);
            }
            let offset = encoded.end + HEADER_BYTES as u32 + change_len;
            let location = Location { segment: self.id, offset, len: body_len, crc: body_crc };
            encoded.records.extend(place.map(|place| (place, location, change)));
            encoded.end = location.end();
        }
        encoded.pieces.push(buffer.into());
        encoded
    }

    /// How many zeros should follow a batch. They grow with the segment, which may stay short.
    pub(super) fn zeros_after(&self, batch: &Encoded, segment_bytes: u32) -> u32 {
        if batch.end <= self.zeroed_to || batch.end - self.synced > MAX_ZEROING_BATCH_BYTES {
            return 0;
        }
        let wanted_end =
            batch.end.saturating_add(batch.end.min(MAX_ZEROED_BYTES)).min(segment_bytes);
        (wanted_end & !4095).saturating_sub(batch.end)
    }

    /// Makes a batch durable, and `zeros` more bytes after it.
    pub(super) async fn write(
        &mut self,
        batch: &Encoded,
        zeros: u32,
        disk: &Arc<dyn Disk>,
    ) -> io::Result<()> {
        // What has yet to be written lies from `start` to `end`.
        let (mut start, mut end, mut step) =
            (self.synced as usize, self.synced as usize, Vec::new());
        for mut piece in batch.pieces.iter().cloned() {
            if piece.len() > MAX_CACHED_BYTES {
                step.push(piece.split_to(end.next_multiple_of(DIRECT_ALIGNMENT) - end));
                self.file.write_durably(std::mem::take(&mut step), start as u64).await?;
                end = end.next_multiple_of(DIRECT_ALIGNMENT);
                end += self.write_directly(&mut piece, end, disk).await?;
                start = end;
            }
            // Aligned steps get large pages in the page cache, which are cheaper to splice.
            while let limit = (start + STEP_BYTES).next_multiple_of(STEP_BYTES / 4)
                && end + piece.len() > limit
            {
                step.push(piece.split_to(limit - end));
                self.file.write_durably(std::mem::take(&mut step), start as u64).await?;
                (start, end) = (limit, limit);
            }
            end += piece.len();
            step.push(piece);
        }
        let zero_piece =
            |done: usize| Bytes::from_static(&ZEROS[..ZEROS.len().min(zeros as usize - done)]);
        step.extend((0..zeros as usize).step_by(ZEROS.len()).map(zero_piece));
        self.file.write_durably(step, start as u64).await?;
        self.zeroed_to = self.zeroed_to.max(batch.end + zeros);
        Ok(())
    }

    /// Takes whole blocks off `body`, and gives their length. It is 0 where the disk cannot do this.
    async fn write_directly(
        &self,
        body: &mut Bytes,
        offset: usize,
        disk: &Arc<dyn Disk>,
    ) -> io::Result<usize> {
        let (disk, name) = (disk.clone(), file_name(self.id));
        let Ok(file) = unblock(move || disk.open_direct(&name)).await else { return Ok(0) };
        let (mut done, mut pace) = (0, Pace::start());
        while let len @ 1.. = STEP_BYTES.min(body.len() / DIRECT_ALIGNMENT * DIRECT_ALIGNMENT) {
            let mut copy = Vec::<u8>::with_capacity(len + DIRECT_ALIGNMENT);
            let skipped = copy.as_ptr().addr().wrapping_neg() % DIRECT_ALIGNMENT;
            copy.resize(skipped, 0);
            for piece in body[..len].chunks(COPY_BYTES) {
                copy.extend_from_slice(piece);
                pace.step().await;
            }
            match file
                .write_durably(vec![Bytes::from(copy).slice(skipped..)], (offset + done) as u64)
                .await
            {
                // The device needs another alignment.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => break,
                written => written?,
            }
            body.advance(len);
            done += len;
        }
        Ok(done)
    }

    /// Counts a batch that is durable. The entries of the first copies come first.
    pub(super) fn add(&mut self, batch: Encoded, planned: &mut [Planned]) -> Vec<Entry> {
        let first_count = planned.len();
        self.synced = batch.end;
        self.mirrored += (batch.records.len() - first_count) as u32;
        let mut entries = Vec::<Entry>::with_capacity(batch.records.len());
        for (place, location, encoded_change) in batch.records {
            let is_copy = entries.len() >= first_count;
            let change = match is_copy {
                true => entries[place].change.clone(),
                false => std::mem::take(&mut planned[place].change),
            };
            let entry = Entry { location, is_copy, change, encoded_change };
            self.summarise(&entry);
            entries.push(entry);
        }
        entries
    }

    fn summarise(&mut self, entry: &Entry) {
        let has_room = |part: &mut Vec<u8>| part.capacity() - part.len() >= entry.summary_len();
        let mut part =
            self.summary.pop_if(has_room).unwrap_or_else(|| Vec::with_capacity(SUMMARY_PART_BYTES));
        entry.push_to_summary(&mut part);
        self.summary.push(part);
        self.summary_len += entry.summary_len();
    }

    /// Takes away what a failed write has left. Without the sync, a loss of power could bring it back.
    pub(super) fn cut_back(&mut self) -> impl FnOnce() -> io::Result<()> + use<> {
        let (file, synced) = (self.file.clone(), self.synced);
        self.zeroed_to = synced;
        move || file.truncate(synced.into()).and_then(|()| file.sync())
    }

    /// After a failed sync the kernel may have dropped the data and marked it clean, so a second
    /// sync would prove nothing. The segment ends where it was last known to be good.
    pub(super) fn abandon(self, segments: &Segments, first_seq: u64) {
        let _ = self.file.truncate(self.synced.into());
        let _ = segments.fence(self.id, self.synced, first_seq);
    }

    /// Ends it with its summary. A failure loses nothing: the records are synced, and a segment
    /// without a summary is read through.
    pub(super) fn close(self, segments: &Segments) {
        let Self { id, salt, file, synced, mirrored, summary, .. } = self;
        let summarised = file
            .truncate(synced.into())
            .and_then(|()| record::write_summary(&*file, &salt, synced, mirrored, &summary));
        if let Err(error) = segments.mark_closed(id, synced).and(summarised) {
            tracing::warn!("cannot close a segment: {error}");
        }
    }
}
