//! The folder that holds the logs, as a trait so that tests can fake it.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::num::NonZero;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::runtime;

pub(super) const DIRECT_ALIGNMENT: usize = 4096;

pub(crate) type IoFuture<'a> = Pin<Box<dyn Future<Output = io::Result<()>> + 'a>>;

/// A flat folder. Changes to its names are durable only after [`Disk::sync`].
pub(crate) trait Disk: Send + Sync {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;
    /// Makes an empty file, or empties the one that is there.
    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;
    /// For writes that pass the page cache by, and are aligned to [`DIRECT_ALIGNMENT`].
    fn open_direct(&self, _name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Err(io::ErrorKind::Unsupported.into())
    }
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn list(&self) -> io::Result<Vec<String>>;
    fn sync(&self) -> io::Result<()>;
    fn free_bytes(&self) -> io::Result<u64>;
}

/// A file. Its contents and length are durable only after a sync.
pub(crate) trait DiskFile: Send + Sync {
    fn len(&self) -> io::Result<u64>;
    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn write(&self, _bytes: &[u8], _offset: u64) -> io::Result<()> {
        read_only()
    }
    fn truncate(&self, _len: u64) -> io::Result<()> {
        read_only()
    }
    fn allocate(&self, _len: u64) -> io::Result<()> {
        read_only()
    }
    fn sync(&self) -> io::Result<()> {
        read_only()
    }
    /// [`Self::read`], without blocking a shard.
    fn read_async<'a>(&'a self, buffer: &'a mut [u8], offset: u64) -> IoFuture<'a>;
    /// Reads as far as the file goes. Unless it `may_wait`, a cold range gives `WouldBlock`.
    fn read_up_to(&self, buffer: &mut [u8], offset: u64, _may_wait: bool) -> io::Result<usize> {
        let len = self.len()?.saturating_sub(offset).min(buffer.len() as u64) as usize;
        if len == 0 { Ok(0) } else { self.read(&mut buffer[..len], offset).map(|()| len) }
    }
    /// Brings a cold range into the page cache, without blocking a shard.
    fn load(&self, _offset: u64, _len: usize) -> IoFuture<'_> {
        Box::pin(async { Ok(()) })
    }
    /// Begins to load a range, and does not wait for it.
    fn read_ahead(&self, _offset: u64, _len: usize) {}
    /// Writes and syncs, without blocking a shard.
    fn write_durably(&self, _pieces: Vec<Bytes>, _offset: u64) -> IoFuture<'_> {
        Box::pin(async { read_only() })
    }
    /// The kernel's file, if there is one to splice from.
    fn as_file(&self) -> Option<&File> {
        None
    }
    /// The object that has the whole file, if only a stub is here.
    fn object_name(&self) -> Option<&str> {
        None
    }
    /// Whether reading this range would wait for the object store, which no shard may do.
    fn is_in_bucket(&self, _offset: u64, _len: usize) -> bool {
        false
    }
}

fn read_only() -> io::Result<()> {
    Err(io::ErrorKind::ReadOnlyFilesystem.into())
}

/// Bytes that can be read as a file.
pub(super) struct Memory(pub(super) Vec<u8>);

impl DiskFile for Memory {
    fn len(&self) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        io::Read::read_exact(&mut self.0.get(offset as usize..).unwrap_or_default(), buffer)
    }

    fn read_async<'a>(&'a self, buffer: &'a mut [u8], offset: u64) -> IoFuture<'a> {
        Box::pin(async move { self.read(buffer, offset) })
    }
}

/// The end of a file, from `start` on.
pub(super) struct Window<'a> {
    pub(super) start: u32,
    pub(super) bytes: &'a [u8],
}

impl DiskFile for Window<'_> {
    fn len(&self) -> io::Result<u64> {
        Ok(u64::from(self.start) + self.bytes.len() as u64)
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let rest =
            offset.checked_sub(self.start.into()).and_then(|at| self.bytes.get(at as usize..));
        io::Read::read_exact(&mut rest.unwrap_or_default(), buffer)
    }

    fn read_async<'a>(&'a self, buffer: &'a mut [u8], offset: u64) -> IoFuture<'a> {
        Box::pin(async move { self.read(buffer, offset) })
    }
}

pub(super) struct LocalDisk(pub(super) PathBuf);

impl Disk for LocalDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let path = self.0.join(name);
        match OpenOptions::new().read(true).write(true).open(&path) {
            // A backup may be checked where it cannot be changed.
            Err(error) if error.kind() == io::ErrorKind::ReadOnlyFilesystem => {
                Ok(Arc::new(File::open(path)?))
            }
            file => Ok(Arc::new(file?)),
        }
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let mut options = OpenOptions::new();
        Ok(Arc::new(
            options
                .read(true)
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(self.0.join(name))?,
        ))
    }

    fn open_direct(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let mut options = OpenOptions::new();
        Ok(Arc::new(options.write(true).custom_flags(libc::O_DIRECT).open(self.0.join(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.0.join(from), self.0.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.0.join(name))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.0)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn sync(&self) -> io::Result<()> {
        File::open(&self.0)?.sync_all()
    }

    fn free_bytes(&self) -> io::Result<u64> {
        let space = rustix::fs::statvfs(&self.0)?;
        // A file system that reports no size at all has no limit that we can know.
        Ok(if space.f_blocks == 0 {
            u64::MAX
        } else {
            space.f_bavail.saturating_mul(space.f_frsize)
        })
    }
}

impl DiskFile for File {
    fn len(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        Ok(rustix::fs::fallocate(self, rustix::fs::FallocateFlags::empty(), 0, len)?)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn read_async<'a>(&'a self, buffer: &'a mut [u8], offset: u64) -> IoFuture<'a> {
        Box::pin(runtime::read_file(self, buffer, offset))
    }

    fn read_up_to(&self, buffer: &mut [u8], offset: u64, may_wait: bool) -> io::Result<usize> {
        runtime::read_up_to(self, buffer, offset, may_wait)
    }

    fn load(&self, offset: u64, len: usize) -> IoFuture<'_> {
        Box::pin(runtime::load_range(self, offset, len))
    }

    fn read_ahead(&self, offset: u64, len: usize) {
        let _ = rustix::fs::fadvise(
            self,
            offset,
            NonZero::new(len as u64),
            rustix::fs::Advice::WillNeed,
        );
    }

    fn write_durably(&self, pieces: Vec<Bytes>, offset: u64) -> IoFuture<'_> {
        Box::pin(runtime::write_durably(self, pieces, offset))
    }

    fn as_file(&self) -> Option<&File> {
        Some(self)
    }
}

/// Replaces a file, so that a crash leaves either the old contents or the new.
pub(super) fn replace(disk: &dyn Disk, name: &str, contents: &[u8]) -> io::Result<()> {
    let draft_name = format!("{name}.new");
    let draft = disk.create(&draft_name)?;
    draft.write(contents, 0)?;
    draft.sync()?;
    disk.rename(&draft_name, name)?;
    disk.sync()
}

/// One line of JSON after its CRC-32C.
pub(crate) fn encode_line(value: &impl Serialize) -> io::Result<String> {
    let json = serde_json::to_string(value)?;
    Ok(format!("{:08x} {json}\n", crc32c::crc32c(json.as_bytes())))
}

/// `None` if the line is damaged.
pub(crate) fn decode_line<T: DeserializeOwned>(line: &[u8]) -> Option<T> {
    let (checksum, json) = line.strip_suffix(b"\n").unwrap_or(line).split_at_checked(9)?;
    (checksum == format!("{:08x} ", crc32c::crc32c(json)).as_bytes())
        .then(|| serde_json::from_slice(json).ok())?
}
