//! The files of the two queues, which are only ever appended to, or deleted whole.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::{Arc, RwLock};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::record::{
    HEADER_BYTES, Header, MAX_RECORDS, Place, Queue, SegmentId, TRAILER_BYTES, summary,
};
use crate::runtime::{read_lock, write_lock};

const BLOCK_BYTES: u64 = 4096;
/// Up to this, a record is copied so that it takes one write.
const JOINED_BYTES: usize = 128 << 10;

/// What a file of this length takes of the disk.
pub(super) fn disk_bytes(len: u64) -> u64 {
    len.next_multiple_of(BLOCK_BYTES)
}

/// Readers take them from here. One that is deleted lasts until they are done.
pub(super) struct Files {
    pub(super) folder: PathBuf,
    open: RwLock<HashMap<SegmentId, Arc<File>>>,
}

impl Files {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self { folder, open: RwLock::default() }
    }

    pub(super) fn get(&self, id: SegmentId) -> Option<Arc<File>> {
        read_lock(&self.open).get(&id).cloned()
    }

    pub(super) fn open(&self, id: SegmentId, is_new: bool) -> io::Result<Arc<File>> {
        let mut options = File::options();
        options.read(true).write(true).create(is_new).truncate(is_new).mode(0o600);
        let file = Arc::new(options.open(self.folder.join(id.file_name()))?);
        write_lock(&self.open).insert(id, file.clone());
        Ok(file)
    }

    /// It stays readable until [`Self::close`].
    pub(super) fn delete(&self, id: SegmentId) -> io::Result<()> {
        match fs::remove_file(self.folder.join(id.file_name())) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }

    pub(super) fn close(&self, id: SegmentId) {
        // Dropped after the lock, since the kernel then frees its space.
        let _file = write_lock(&self.open).remove(&id);
    }
}

/// How far a queue has come: the segments before `number` are closed, and that one has `len` bytes.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct End {
    pub(super) number: u32,
    pub(super) len: u64,
}

pub(super) struct SegmentQueue {
    queue: Queue,
    /// The number and size of each, oldest first.
    closed: VecDeque<(u32, u64)>,
    closed_bytes: u64,
    pub(super) end: End,
    /// Those of the open segment, which exists once it has any.
    headers: Vec<Header>,
}

impl SegmentQueue {
    pub(super) fn new(
        queue: Queue,
        closed: VecDeque<(u32, u64)>,
        number: u32,
        headers: Vec<Header>,
    ) -> Self {
        let end = End { number, len: headers.iter().map(Header::record_bytes).sum() };
        Self { queue, closed_bytes: closed.iter().map(|it| it.1).sum(), closed, end, headers }
    }

    /// With the summary that the open segment is yet to get.
    pub(super) fn bytes(&self) -> u64 {
        let summary_bytes = (self.headers.len() * HEADER_BYTES + TRAILER_BYTES) as u64;
        self.closed_bytes
            + if self.headers.is_empty() { 0 } else { disk_bytes(self.end.len + summary_bytes) }
    }

    pub(super) fn has(&self, number: u32) -> bool {
        number >= self.closed.front().map_or(self.end.number, |oldest| oldest.0)
    }

    /// After a failure the segment is left without a summary, which tells the next start that
    /// tombstones may be missing.
    pub(super) fn append(
        &mut self,
        files: &Files,
        header: Header,
        body: &[u8],
        segment_bytes: u64,
    ) -> io::Result<Place> {
        let (segment, offset) = (SegmentId::new(self.queue, self.end.number), self.end.len);
        let write = || {
            let file = files.get(segment).map_or_else(|| files.open(segment, true), Ok)?;
            if body.len() <= JOINED_BYTES {
                return file.write_all_at(&[&header.encode(), body].concat(), offset);
            }
            file.write_all_at(&header.encode(), offset)?;
            file.write_all_at(body, offset + HEADER_BYTES as u64)
        };
        self.headers.push(header);
        self.end.len += header.record_bytes();
        write().inspect_err(|_| self.move_on())?;
        if self.end.len >= segment_bytes || self.headers.len() >= MAX_RECORDS {
            self.close(files)?;
        }
        Ok(Place { segment, offset: offset as u32 })
    }

    fn close(&mut self, files: &Files) -> io::Result<()> {
        let file = files.get(SegmentId::new(self.queue, self.end.number));
        let written =
            file.map_or(Ok(()), |file| file.write_all_at(&summary(&self.headers), self.end.len));
        self.move_on();
        written
    }

    fn move_on(&mut self) {
        let bytes = self.bytes();
        self.closed.push_back((self.end.number, bytes - self.closed_bytes));
        (self.closed_bytes, self.headers) = (bytes, Vec::new());
        self.end = End { number: self.end.number + 1, len: 0 };
    }

    /// Takes the oldest segment out of the queue, and gives its size.
    pub(super) fn pop(&mut self, files: &Files) -> Option<(SegmentId, u64)> {
        if self.closed.is_empty() && !self.headers.is_empty() {
            // Without its summary, its records are only dropped.
            let _ = self.close(files);
        }
        let (number, bytes) = self.closed.pop_front()?;
        self.closed_bytes -= bytes;
        Some((SegmentId::new(self.queue, number), bytes))
    }
}
