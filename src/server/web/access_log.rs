//! The access log's file. Shards append to buffers of their own, and one thread writes those out.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::runtime::{Notifier, lock};

/// A shard with this much unwritten drops its lines.
const MAX_BUFFER_BYTES: usize = 4 << 20;
const WAKE_BYTES: usize = 256 << 10;
const FLUSH_TIME: Duration = Duration::from_millis(100);
const STOP_TIME: Duration = Duration::from_secs(1);
const WARNING_TIME: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Handover {
    /// What the thread is to write to from now on. The inner `None` ends it.
    next_file: Option<Option<File>>,
    has_thread: bool,
}

#[derive(Default)]
pub(crate) struct AccessLog {
    buffers: Box<[CachePadded<Mutex<Vec<u8>>>]>,
    is_open: AtomicBool,
    is_due: AtomicBool,
    handover: Mutex<Handover>,
    changed: Notifier,
    dropped_lines: AtomicU64,
}

impl AccessLog {
    pub(super) fn new(shard_count: usize) -> Self {
        Self { buffers: (0..shard_count).map(|_| Default::default()).collect(), ..Self::default() }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.is_open.load(Relaxed)
    }

    pub(crate) fn dropped_lines(&self) -> u64 {
        self.dropped_lines.load(Relaxed)
    }

    /// The thread holds the lock only to swap the buffer.
    pub(super) fn append(&self, shard: usize, write_line: impl FnOnce(&mut Vec<u8>)) {
        let mut buffer = lock(&self.buffers[shard]);
        let before = buffer.len();
        if before >= MAX_BUFFER_BYTES {
            self.dropped_lines.fetch_add(1, Relaxed);
            return;
        }
        write_line(&mut buffer);
        if before < WAKE_BYTES && buffer.len() >= WAKE_BYTES {
            drop(buffer);
            self.is_due.store(true, Relaxed);
            self.changed.notify();
        }
    }

    /// Moves on to the file that is at `path` now, or to none.
    pub(super) fn reopen(self: &Arc<Self>, path: Option<&Path>) -> Result<(), String> {
        let opened = |path: &Path| {
            open(path).map_err(|error| format!("--access-log {}: {error}", path.display()))
        };
        let (file, mut handover) = (path.map(opened).transpose()?, lock(&self.handover));
        match file {
            Some(file) if !handover.has_thread => {
                let log = self.clone();
                let thread = std::thread::Builder::new()
                    .name("hpprd-access".into())
                    .spawn(move || log.run(file));
                handover.has_thread = thread.map(|_| true).map_err(|error| error.to_string())?;
            }
            file => handover.next_file = Some(file).filter(|_| handover.has_thread),
        }
        drop(handover);
        self.is_open.store(path.is_some(), Relaxed);
        self.changed.notify();
        Ok(())
    }

    /// Waits a moment for the last lines to be written.
    pub(crate) fn close(self: &Arc<Self>) {
        let _ = self.reopen(None);
        self.changed.block_until(Instant::now() + STOP_TIME, || {
            (!lock(&self.handover).has_thread).then_some(())
        });
    }

    fn has_next_file(&self) -> bool {
        lock(&self.handover).next_file.is_some()
    }

    fn run(&self, file: File) {
        let mut writer = Writer { log: self, file, is_inside_line: false, error: None };
        let (mut lines, mut warned) = (Vec::new(), None::<(Instant, u64)>);
        loop {
            let is_due =
                || (self.is_due.swap(false, Relaxed) || self.has_next_file()).then_some(());
            self.changed.block_until(Instant::now() + FLUSH_TIME, is_due);
            // Only a round that began after the last line was appended may be the last.
            let is_ending = matches!(lock(&self.handover).next_file, Some(None));
            if let Some(Some(file)) = lock(&self.handover).next_file.take_if(|next| next.is_some())
            {
                writer = Writer { file, is_inside_line: false, ..writer };
            }
            for buffer in &self.buffers {
                std::mem::swap(&mut *lock(buffer), &mut lines);
                writer.write(&lines);
                lines.clear();
                lines.shrink_to(2 * WAKE_BYTES);
            }
            let dropped = self.dropped_lines();
            if warned.map_or(dropped > 0, |(time, count)| {
                dropped > count && time.elapsed() >= WARNING_TIME
            }) {
                let cause = writer
                    .error
                    .take()
                    .map_or("it is written too slowly".into(), |it| it.to_string());
                tracing::warn!("the access log has dropped {dropped} lines so far: {cause}");
                warned = Some((Instant::now(), dropped));
            }
            let mut handover = lock(&self.handover);
            if handover.next_file.take_if(|next| is_ending && next.is_none()).is_some() {
                handover.has_thread = false;
                drop(handover);
                return self.changed.notify();
            }
        }
    }
}

/// A pipe is opened for reading too, so that it needs no reader yet and outlasts one.
fn open(path: &Path) -> io::Result<File> {
    let is_pipe = path.metadata().is_ok_and(|found| found.file_type().is_fifo());
    OpenOptions::new()
        .read(is_pipe)
        .append(true)
        .create(true)
        .mode(0o640)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)
}

struct Writer<'a> {
    log: &'a AccessLog,
    file: File,
    /// A write has failed half way through a line.
    is_inside_line: bool,
    error: Option<io::Error>,
}

impl Writer<'_> {
    fn write(&mut self, mut lines: &[u8]) {
        let mut written = Ok(());
        if self.is_inside_line && !lines.is_empty() {
            written = self.write_all(&mut &b"\n"[..]);
        }
        if let Err(error) = written.and_then(|()| self.write_all(&mut lines)) {
            self.log
                .dropped_lines
                .fetch_add(memchr::memchr_iter(b'\n', lines).count() as u64, Relaxed);
            self.error = Some(error);
        }
    }

    /// It waits for a full pipe only while there is no other file to move on to.
    fn write_all(&mut self, bytes: &mut &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match self.file.write(bytes) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(count) => {
                    self.is_inside_line = bytes[count - 1] != b'\n';
                    *bytes = &bytes[count..];
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    let wait = Timespec::try_from(FLUSH_TIME).ok();
                    let ready = poll(&mut [PollFd::new(&self.file, PollFlags::OUT)], wait.as_ref());
                    if ready == Ok(0) && self.log.has_next_file() {
                        return Err(error);
                    }
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
