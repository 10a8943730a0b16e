//! The data folder: its format version, its lock and its small files.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use zeroize::Zeroizing;

use super::disk::{self, LocalDisk};
use super::format::{self, FIRST_FORMAT, FORMAT, FORMAT_FILE};
use super::index::{DAMAGE_MARK, IndexFolder};
use super::{OpenError, Options, Store};

const MAX_OTHER_FILES: usize = 8;
/// All that a data folder can have at its top, which docs/storage.md lists.
const OWN_NAMES: [&str; 12] = [
    "FOLLOW",
    "LAST_GC",
    "UPSTREAM",
    "cache",
    "control.sock",
    "hppr.sock",
    "index",
    "log",
    "repo.key",
    "rescued",
    "ring0.key",
    "status.sock",
];

/// A data folder that this process alone has open.
pub(crate) struct Folder {
    path: PathBuf,
    /// The folder itself, locked. The kernel releases the lock however the process ends.
    _lock: File,
}

impl Folder {
    /// Opens the folder, and makes it if it is missing or empty.
    pub(crate) fn open(path: &Path) -> Result<Self, OpenError> {
        Self::open_beside(path, 0)
    }

    /// As [`Self::open`], but a new one may have a few files already, such as the server's own output.
    pub(crate) fn open_to_serve(path: &Path) -> Result<Self, OpenError> {
        Self::open_beside(path, MAX_OTHER_FILES)
    }

    fn open_beside(path: &Path, max_other_files: usize) -> Result<Self, OpenError> {
        let failed = |source| OpenError::Path { path: path.into(), source };
        make_folder(path).map_err(failed)?;
        let lock = File::open(path).map_err(failed)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::Locked(path.into()),
            TryLockError::Error(source) => failed(source),
        })?;
        let folder = Self { path: path.into(), _lock: lock };
        match folder.read(FORMAT_FILE)? {
            Some(found) if [FORMAT, FIRST_FORMAT].contains(&found.as_str()) => {}
            Some(found) => {
                return Err(OpenError::Format {
                    found: found.chars().take(40).collect(),
                    known: FORMAT,
                });
            }
            None => {
                let mut names = disk::Disk::list(&LocalDisk(path.into())).map_err(failed)?;
                // `lost+found` lets the folder be a mount point.
                names.retain(|name| !["FORMAT.new", "lost+found"].contains(&name.as_str()));
                let is_harmless = |name: &String| {
                    !OWN_NAMES.contains(&name.strip_suffix(".new").unwrap_or(name))
                        && path.join(name).symlink_metadata().is_ok_and(|found| found.is_file())
                };
                if names.len() > max_other_files || !names.iter().all(is_harmless) {
                    return Err(OpenError::Foreign(path.into()));
                }
                folder.write(FORMAT_FILE, FORMAT)?;
            }
        }
        Ok(folder)
    }

    /// Opens a folder that must be a repository already.
    pub(crate) fn open_existing(path: &Path) -> Result<Self, OpenError> {
        if path.join(FORMAT_FILE).exists() {
            Self::open(path)
        } else {
            Err(OpenError::Absent(path.into()))
        }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// The folder of the logs, which is made if it is missing.
    pub(super) fn log_path(&self) -> Result<PathBuf, OpenError> {
        let log = self.path.join("log");
        make_folder(&log).map_err(|source| OpenError::Path { path: log.clone(), source })?;
        Ok(log)
    }

    pub(super) fn index(&self) -> IndexFolder {
        IndexFolder::at(&self.path.join("index"))
    }

    pub(crate) fn open_store(&self, options: Options) -> Result<Arc<Store>, OpenError> {
        let (log, index) = (self.log_path()?, self.index());
        let root = LocalDisk(self.path.clone());
        if self.read(FORMAT_FILE)?.is_some_and(|found| *found == FIRST_FORMAT) {
            format::upgrade(&root, &index)?;
        }
        // A crash can have come between an upgrade's rename and its sync.
        disk::Disk::sync(&root)?;
        // A bad page that gets past the checks shows as a fault inside LMDB.
        crate::runtime::mark_on_fault(&index.path.join(DAMAGE_MARK))?;
        let store = Store::open(Arc::new(LocalDisk(log)), &index, options)?;
        store.index.exit_on_damage();
        Ok(store)
    }

    /// Makes a new file in a subfolder, with a durable name. Only its owner can read it.
    pub(crate) fn create_in(&self, folder: &str, name: &str) -> Result<(PathBuf, File), OpenError> {
        let (folder, mut options) = (self.path.join(folder), File::options());
        let path = folder.join(name);
        let mut create = || {
            make_folder(&folder)?;
            let file = options.write(true).create_new(true).mode(0o600).open(&path)?;
            File::open(&folder)?.sync_all().map(|()| file)
        };
        match create() {
            Ok(file) => Ok((path, file)),
            Err(source) => Err(OpenError::Path { path, source }),
        }
    }

    /// The one line that a small file holds.
    pub(crate) fn read(&self, name: &str) -> Result<Option<Zeroizing<String>>, OpenError> {
        read_line_file(&self.path.join(name))
    }

    /// Durably writes a one-line file that only its owner can read.
    pub(crate) fn write(&self, name: &str, line: &str) -> Result<(), OpenError> {
        disk::replace(
            &LocalDisk(self.path.clone()),
            name,
            Zeroizing::new(format!("{line}\n")).as_bytes(),
        )
        .map_err(|source| OpenError::Path { path: self.path.join(name), source })
    }
}

/// The one line that a small file holds, or `None` if it is missing.
pub(crate) fn read_line_file(path: &Path) -> Result<Option<Zeroizing<String>>, OpenError> {
    match fs::read(path).map(Zeroizing::new) {
        Ok(bytes) => {
            let text = Zeroizing::new(String::from_utf8_lossy(&bytes).into_owned());
            Ok(Some(Zeroizing::new(text.trim_start_matches('\u{feff}').trim().into())))
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(source) => Err(OpenError::Path { path: path.into(), source }),
    }
}

/// Makes a folder and its missing parents, and syncs the name of each.
fn make_folder(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    let parent =
        path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    make_folder(parent)?;
    DirBuilder::new().mode(0o700).recursive(true).create(path)?;
    File::open(parent)?.sync_all()
}
