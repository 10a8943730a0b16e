//! Takes in a large packet: in memory if its sender is known and quick, and otherwise on disk.

use std::fs::File;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::packet::DigestCheck;
use crate::repo::{Room, ShardRepo};
use crate::runtime::{Lease, Pace, read_file, unblock};
use crate::server::connection::{ByteSource, End, Input, TimeLimit};
use crate::server::settings::Settings;
use crate::store::StoreError;
use crate::wire::{Refusal, RefusalKind};

/// How much is written or read between two yields.
const STEP_BYTES: usize = 256 << 10;

/// A packet that is turned down. The caller answers, and discards what is unread.
pub(crate) struct Refused {
    pub(crate) refusal: Refusal,
    pub(crate) unread: usize,
}

/// The next `len` bytes, with the room that pays for them. Room that is not held yet is taken
/// only once they have all come and passed `check`.
pub(crate) async fn take_body(
    repo: &ShardRepo,
    settings: &Settings,
    (link, input, limit): (&impl ByteSource, &mut Input, &mut TimeLimit),
    len: usize,
    mut room: Room,
    mut check: Option<DigestCheck>,
) -> Result<Result<(Bytes, Lease), Refused>, End> {
    let mut start = Vec::new();
    if room.is_held() {
        let leave_at = Instant::now() + settings.request_time;
        start = input.take(link, len, check.as_mut(), limit, Some(leave_at)).await?;
        if start.len() == len {
            check.map_or(Ok(()), |check| check.finish(&start))?;
            return Ok(Ok((start.into(), room.lease)));
        }
    }
    let mut unread = len - start.len();
    let mut file = match BodyFile::create(repo, settings.request_time, len, check, &start).await {
        Ok(file) => file,
        Err(refusal) => return Ok(Err(Refused { refusal, unread })),
    };
    drop(start);
    room.lease.resize(0);
    while unread > 0 {
        let part = input.next_part(link, unread, limit).await?;
        let (part_len, appended) = (part.len(), file.append(part).await);
        if let Err(refusal) = appended {
            return Ok(Err(Refused { refusal, unread }));
        }
        input.consume(part_len);
        unread -= part_len;
    }
    file.check.take().map_or(Ok(()), DigestCheck::conclude)?;
    let read = async {
        repo.memory.hold(&mut room).await?;
        Ok((file.into_bytes().await.map_err(failed)?, room.lease))
    };
    Ok(read.await.map_err(|refusal| Refused { refusal, unread }))
}

fn failed(error: io::Error) -> Refusal {
    StoreError::from(error).into()
}

/// A file without a name in the data folder, which costs only what has been sent.
struct BodyFile<'a> {
    repo: &'a ShardRepo,
    wait_time: Duration,
    file: File,
    len: usize,
    written: usize,
    check: Option<DigestCheck>,
    space: Lease,
    /// Pays for all the rest, once `space` could not grow.
    overflow: Option<Lease>,
    pace: Pace,
}

impl<'a> BodyFile<'a> {
    async fn create(
        repo: &'a ShardRepo,
        wait_time: Duration,
        len: usize,
        check: Option<DigestCheck>,
        start: &[u8],
    ) -> Result<Self, Refusal> {
        let folder = repo.repository.folder.path().to_owned();
        let file = unblock(move || tempfile::tempfile_in(folder)).await.map_err(failed)?;
        let (space, pace) = (repo.memory.buffers.files.empty_lease(), Pace::start());
        let mut file =
            Self { repo, wait_time, file, len, written: 0, check, space, overflow: None, pace };
        file.append(start).await?;
        Ok(file)
    }

    async fn append(&mut self, bytes: &[u8]) -> Result<(), Refusal> {
        for piece in bytes.chunks(STEP_BYTES) {
            self.make_space(piece.len()).await?;
            self.file.write_all(piece).map_err(failed)?;
            if let Some(check) = &mut self.check {
                check.feed(self.written, piece);
            }
            self.written += piece.len();
            self.pace.step().await;
        }
        Ok(())
    }

    async fn make_space(&mut self, bytes: usize) -> Result<(), Refusal> {
        let (repository, buffers) = (&self.repo.repository, &self.repo.memory.buffers);
        // Taken all at once, so that files that are each half done never block each other.
        if self.overflow.is_none() && !self.space.resize(self.written + bytes) {
            let deadline = Instant::now() + self.wait_time;
            let rest = buffers.file_overflow.lease(self.len - self.written, deadline).await;
            let busy = || RefusalKind::Busy.because("too many large requests are arriving now");
            self.overflow = Some(rest.ok_or_else(busy)?);
        }
        // These files leave as much of the disk free as they use, so they cannot stop writes.
        let used = buffers.files.used() + buffers.file_overflow.used();
        if repository.store.has_room_for(used as u64) {
            Ok(())
        } else {
            Err(StoreError::Full.into())
        }
    }

    async fn into_bytes(mut self) -> io::Result<Bytes> {
        let mut bytes = vec![0; self.len];
        for (piece, offset) in bytes.chunks_mut(STEP_BYTES).zip((0..).step_by(STEP_BYTES)) {
            read_file(&self.file, piece, offset).await?;
            self.pace.step().await;
        }
        // Closing it frees its pages, which takes long.
        let file = self.file;
        unblock(move || drop(file)).await;
        Ok(bytes.into())
    }
}
