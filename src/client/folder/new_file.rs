//! A file that takes its name only once it is whole.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::packet::b64a;
use crate::sign::random_bytes;

const TEMPORARY_START: &str = ".hppr-";
/// They take 12 characters.
const RANDOM_BYTES: usize = 9;

pub(super) struct NewFile {
    /// Locked, which tells it from one that an interrupted run left.
    file: File,
    temporary: PathBuf,
    has_temporary_name: bool,
}

impl NewFile {
    /// Where the system allows it, the file has no name yet, and so goes with its process.
    pub(super) fn create(folder: &Path) -> io::Result<Self> {
        let temporary = folder.join(temporary_name());
        let (file, has_temporary_name) = match unnamed::create(folder) {
            Some(file) => (file, false),
            None => (File::create_new(&temporary)?, true),
        };
        // A file system without locks also has no leftovers removed.
        file.try_lock().ok();
        Ok(Self { file, temporary, has_temporary_name })
    }

    pub(super) fn permissions(&self) -> io::Result<Permissions> {
        Ok(self.file.metadata()?.permissions())
    }

    pub(super) fn set_permissions(&self, permissions: Permissions) -> io::Result<()> {
        self.file.set_permissions(permissions)
    }

    pub(super) fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes)
    }

    /// Replaces any file or link at `path`.
    pub(super) fn commit(mut self, path: &Path) -> io::Result<()> {
        if !self.has_temporary_name {
            unnamed::link(&self.file, &self.temporary)?;
            self.has_temporary_name = true;
        }
        fs::rename(&self.temporary, path)?;
        self.has_temporary_name = false;
        Ok(())
    }
}

impl Drop for NewFile {
    fn drop(&mut self) {
        if self.has_temporary_name {
            fs::remove_file(&self.temporary).ok();
        }
    }
}

/// `None` if they are so already. Whoever may read an executable file may run it.
#[cfg(unix)]
pub(super) fn with_executable(before: Permissions, is_executable: bool) -> Option<Permissions> {
    use std::os::unix::fs::PermissionsExt;
    let mode = before.mode();
    let wanted = if is_executable { mode | (mode & 0o444) >> 2 } else { mode & !0o111 };
    ((mode & 0o100 != 0) != is_executable).then(|| Permissions::from_mode(wanted))
}

#[cfg(not(unix))]
pub(super) fn with_executable(_: Permissions, _: bool) -> Option<Permissions> {
    None
}

#[cfg(unix)]
pub(super) fn replace_by_link(path: &Path, to: &str) -> io::Result<()> {
    let temporary = path.with_file_name(temporary_name());
    std::os::unix::fs::symlink(to, &temporary)?;
    fs::rename(&temporary, path).inspect_err(|_| drop(fs::remove_file(&temporary)))
}

#[cfg(not(unix))]
pub(super) fn replace_by_link(_: &Path, _: &str) -> io::Result<()> {
    Err(io::Error::other("links are made only on Unix"))
}

fn temporary_name() -> String {
    format!("{TEMPORARY_START}{}", b64a::encode(&random_bytes::<RANDOM_BYTES>()))
}

pub(super) fn is_temporary_name(name: &str) -> bool {
    name.strip_prefix(TEMPORARY_START).is_some_and(|random| {
        random.len() == RANDOM_BYTES / 3 * 4
            && random.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_~".contains(&byte))
    })
}

/// Removes a temporary file, unless a running fetch holds it.
pub(super) fn remove_leftover(path: &Path) {
    if path.symlink_metadata().is_ok_and(|found| found.is_file())
        && File::open(path).is_ok_and(|file| file.try_lock().is_ok())
    {
        fs::remove_file(path).ok();
    }
}

#[cfg(target_os = "linux")]
mod unnamed {
    use std::fs::File;
    use std::io;
    use std::os::fd::AsRawFd;
    use std::path::{Path, PathBuf};

    use rustix::fs::{AtFlags, CWD, Mode, OFlags, linkat, open};

    /// `None` on a file system without `O_TMPFILE`, or without `/proc` to link it by.
    pub(super) fn create(folder: &Path) -> Option<File> {
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let file = File::from(open(folder, flags, Mode::from_raw_mode(0o666)).ok()?);
        path_of(&file).exists().then_some(file)
    }

    pub(super) fn link(file: &File, path: &Path) -> io::Result<()> {
        Ok(linkat(CWD, path_of(file), CWD, path, AtFlags::SYMLINK_FOLLOW)?)
    }

    fn path_of(file: &File) -> PathBuf {
        format!("/proc/self/fd/{}", file.as_raw_fd()).into()
    }
}

#[cfg(not(target_os = "linux"))]
mod unnamed {
    use std::fs::File;
    use std::io;
    use std::path::Path;

    pub(super) fn create(_: &Path) -> Option<File> {
        None
    }

    pub(super) fn link(_: &File, _: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
