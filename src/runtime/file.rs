//! File work that may wait for the disk, done through the ring when on a shard.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::unix::fs::FileExt;

use bytes::{Buf, Bytes};
use rustix::io::{Errno, ReadWriteFlags, preadv2};

use super::ring::Ring;

const READ_STEP_BYTES: usize = 256 << 10;

/// Fills `buffer` as far as the file goes. Unless it `may_wait`, it reads only from the page cache,
/// and otherwise fails with `WouldBlock`.
pub(crate) fn read_up_to(
    file: &File,
    buffer: &mut [u8],
    offset: u64,
    mut may_wait: bool,
) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        let flags = if may_wait { ReadWriteFlags::empty() } else { ReadWriteFlags::NOWAIT };
        let rest = &mut [IoSliceMut::new(&mut buffer[filled..])];
        match preadv2(file, rest, offset + filled as u64, flags) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(Errno::INTR) => {}
            // A file system that cannot tell, such as tmpfs.
            Err(Errno::OPNOTSUPP) if !may_wait => may_wait = true,
            Err(error) => return Err(error.into()),
        }
    }
    Ok(filled)
}

/// Fills `buffer`, without stopping the shard if the disk is cold.
pub(crate) async fn read_file(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    let Some(ring) = Ring::current() else { return file.read_exact_at(buffer, offset) };
    let mut filled = read_up_to(file, buffer, offset, false).unwrap_or(0);
    while filled < buffer.len() {
        let len = (buffer.len() - filled).min(READ_STEP_BYTES);
        let read = ring.read(file, offset + filled as u64, len as u32).await?;
        if read.is_empty() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        buffer[filled..][..read.len()].copy_from_slice(&read);
        filled += read.len();
    }
    Ok(())
}

/// Brings a range into the page cache, as far as the file goes.
pub(crate) async fn load_range(file: &File, offset: u64, len: usize) -> io::Result<()> {
    match Ring::current() {
        Some(ring) => ring.read(file, offset, len as u32).await.map(drop),
        None => read_up_to(file, &mut vec![0; len], offset, true).map(drop),
    }
}

/// Loads a range if its end is not in the page cache, since `sendfile` would block on it.
pub(crate) async fn warm_file(file: &File, offset: u64, len: usize) -> io::Result<()> {
    match read_up_to(file, &mut [0], (offset + len as u64).saturating_sub(1), false) {
        Ok(_) => Ok(()),
        Err(_) => load_range(file, offset, len).await,
    }
}

/// Writes `pieces` one after another, and returns once they are durable.
pub(crate) async fn write_durably(
    file: &File,
    mut pieces: Vec<Bytes>,
    mut offset: u64,
) -> io::Result<()> {
    let Some(ring) = Ring::current() else {
        for piece in pieces {
            file.write_all_at(&piece, offset)?;
            offset += piece.len() as u64;
        }
        return file.sync_data();
    };
    loop {
        pieces.retain(|piece| !piece.is_empty());
        if pieces.is_empty() {
            return Ok(());
        }
        let mut written = ring.write_durably(file, &pieces, offset).await?;
        if written == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        offset += written as u64;
        for piece in &mut pieces {
            let count = written.min(piece.len());
            piece.advance(count);
            written -= count;
        }
    }
}
