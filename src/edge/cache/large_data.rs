//! Where fetched data above 64 KiB lies while it is served.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::{MemfdFlags, memfd_create};

use super::context::Context;
use super::era::Era;
use super::holdings::Holdings;
use crate::packet::Packet;
use crate::runtime::Lease;
use crate::store::{DiskFile, FileSpan, IoFuture};
use crate::wire::{Refusal, RefusalKind};

const ROOM_TIME: Duration = Duration::from_secs(10);

/// For data that the disk cache does not take. It is gone with its last reader.
struct MemoryFile {
    file: File,
    _lease: Lease,
}

impl DiskFile for MemoryFile {
    fn len(&self) -> io::Result<u64> {
        DiskFile::len(&self.file)
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        DiskFile::read(&self.file, buffer, offset)
    }

    fn read_async<'a>(&'a self, buffer: &'a mut [u8], offset: u64) -> IoFuture<'a> {
        self.file.read_async(buffer, offset)
    }

    fn as_file(&self) -> Option<&File> {
        Some(&self.file)
    }
}

/// The data of `packet`, as its Blob's record if there is room. So names share it, and it outlasts them.
pub(super) fn place(context: &Context, packet: &Packet) -> Result<FileSpan, Refusal> {
    let Holdings { keys, disk, .. } = &context.holdings;
    let blob = std::iter::successors(packet.inner(), Packet::inner)
        .last()
        .unwrap_or_else(|| packet.clone());
    let (key, len) = (keys.of(&blob.hash().into()), blob.data().len());
    let on_disk = disk.span_if_checked(key, len).or_else(|| {
        let record = disk.append(key, Era::NONE, blob.bytes(), || true)?;
        record.span(len).inspect(|_| record.commit())
    });
    on_disk.map_or_else(|| in_memory(context, blob.data()), Ok)
}

fn in_memory(context: &Context, data: &[u8]) -> Result<FileSpan, Refusal> {
    // A cache edge has next to no writers.
    let mut lease = context.repository.buffers.writers.empty_lease();
    if !lease.resize_blocking(data.len(), Instant::now() + ROOM_TIME) {
        return Err(RefusalKind::Busy.because("too many large responses are waiting to be read"));
    }
    let write = || -> io::Result<File> {
        let mut file = File::from(memfd_create("hpprd-fetched", MemfdFlags::CLOEXEC)?);
        file.write_all(data).map(|()| file)
    };
    let file = write().map_err(|error| {
        RefusalKind::Internal.because(format_args!("cannot hold fetched data: {error}"))
    })?;
    Ok(FileSpan { file: Arc::new(MemoryFile { file, _lease: lease }), offset: 0, len: data.len() })
}
