//! Finds the files to publish, and their keys.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

use unicode_normalization::UnicodeNormalization;
use walkdir::WalkDir;

use super::escape::escape_name;
use super::globs::{Globs, folders_above};
use super::keys::KeyFolder;
use crate::client::Error;
use crate::packet::Coordinate;
use crate::wire::RING0_KEY_FILE;

pub(super) struct Item {
    pub(super) name: String,
    pub(super) coordinate: Coordinate,
    pub(super) is_escaped: bool,
    /// The file to store. A key without one is to be deleted.
    pub(super) path: Option<PathBuf>,
}

#[derive(Default)]
pub(super) struct Scan {
    pub(super) files: Vec<Item>,
    pub(super) failures: Vec<(String, Error)>,
    pub(super) warnings: Vec<String>,
    /// Those of all files, relative to the prefix.
    keys: BTreeSet<String>,
    /// Names that were not looked into. What lies below them is unknown, not gone.
    unknown: BTreeSet<String>,
}

impl Scan {
    pub(super) fn of(
        root: &Path,
        keys: &KeyFolder,
        exclude: &Globs,
        may_escape: bool,
    ) -> Result<Self, Error> {
        let mut scan = Self::default();
        let mut by_key: BTreeMap<String, Vec<(String, PathBuf)>> = BTreeMap::new();
        for (name, path) in scan.walk(root, exclude)? {
            let key = escape_name(&name).filter(|_| may_escape).unwrap_or_else(|| name.clone());
            by_key.entry(key).or_default().push((name, path));
        }
        for (key, files) in by_key {
            scan.take(keys, key, files);
        }
        let private = scan.files.iter().filter_map(|item| private_part(&item.name));
        scan.warnings.extend(private.collect::<BTreeSet<_>>().into_iter().map(|name| {
            format!("{name} often holds secrets, and is published unless it is excluded")
        }));
        Ok(scan)
    }

    pub(super) fn has_key(&self, key: &str) -> bool {
        self.keys.contains(key)
    }

    pub(super) fn is_unknown(&self, name: &str) -> bool {
        folders_above(name).chain(["", name]).any(|part| self.unknown.contains(part))
    }

    /// The regular files, with their names.
    fn walk(&mut self, root: &Path, exclude: &Globs) -> Result<Vec<(String, PathBuf)>, Error> {
        let real_root = root.canonicalize().map_err(Error::file(root))?;
        real_root.read_dir().map_err(Error::file(root))?;
        refuse_data_folder(root).map_err(Error::file(root))?;
        let mut files = Vec::new();
        let mut walk = WalkDir::new(root).min_depth(1).follow_links(true).into_iter();
        while let Some(entry) = walk.next() {
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    self.note_error(root, exclude, error);
                    continue;
                }
            };
            let (path, kind) = (entry.path(), entry.file_type());
            let name = name_of(root, path);
            let stays_inside = || path.canonicalize().is_ok_and(|to| to.starts_with(&real_root));
            let fault = if exclude.covers(&name, kind.is_dir()) {
                None
            } else if entry.path_is_symlink() && !stays_inside() {
                Some(io::Error::other("the link leads out of the folder"))
            } else if kind.is_dir() {
                let Err(cause) = refuse_data_folder(path) else { continue };
                Some(cause)
            } else if !kind.is_file() {
                Some(io::Error::other("it is not a regular file"))
            } else if path.strip_prefix(root).ok().and_then(Path::to_str).is_none() {
                Some(io::Error::other("its name is not UTF-8"))
            } else {
                files.push((name, entry.into_path()));
                continue;
            };
            if let Some(cause) = fault {
                self.skip(name, path, cause);
            }
            if kind.is_dir() {
                walk.skip_current_dir();
            }
        }
        Ok(files)
    }

    fn note_error(&mut self, root: &Path, exclude: &Globs, error: walkdir::Error) {
        let path = error.path().unwrap_or(root).to_owned();
        let name = name_of(root, &path);
        if !name.is_empty() && exclude.covers(&name, true) {
            self.unknown.insert(name);
        } else if let Some(cause) = error.into_io_error().filter(|cause| !is_link_loop(cause)) {
            self.skip(name, &path, cause);
        } else {
            self.warnings.push(format!("{name} is skipped: the link makes a loop"));
            self.unknown.insert(name);
        }
    }

    fn skip(&mut self, name: String, path: &Path, cause: io::Error) {
        self.unknown.insert(name.clone());
        self.failures.push((name, Error::file(path)(cause)));
    }

    fn take(&mut self, keys: &KeyFolder, key: String, files: Vec<(String, PathBuf)>) {
        let clash = match &files[..] {
            [_] => None,
            _ if files.iter().all(|file| file.0 == files[0].0) => {
                Some("another file has the same name in Unicode NFC")
            }
            _ => Some("another file has the same key once it is escaped"),
        };
        for (name, path) in files {
            let coordinate = clash.map_or_else(
                || keys.coordinate(&key),
                |clash| Err(Error::file(&path)(io::Error::other(clash))),
            );
            let is_escaped = name != key;
            match coordinate {
                Ok(coordinate) => {
                    self.files.push(Item { name, coordinate, is_escaped, path: Some(path) });
                }
                Err(Error::Input(cause)) if !is_escaped && escape_name(&name).is_some() => {
                    self.failures.push((name, Error::NeedsEscaping(cause)));
                }
                Err(error) => self.failures.push((name, error)),
            }
        }
        self.keys.insert(key);
    }
}

/// `name` or a folder above it, if it is one that people publish by mistake.
fn private_part(name: &str) -> Option<&str> {
    folders_above(name).chain([name]).find(|path| {
        let part = path.rsplit('/').next().unwrap_or(path);
        matches!(part, ".git" | ".hg" | ".svn" | ".ssh" | ".env") || part.starts_with(".env.")
    })
}

/// Links that lead only to each other.
#[cfg(unix)]
fn is_link_loop(error: &io::Error) -> bool {
    rustix::io::Errno::from_io_error(error) == Some(rustix::io::Errno::LOOP)
}

#[cfg(not(unix))]
fn is_link_loop(_: &io::Error) -> bool {
    false
}

/// A server's data folder is in the working folder by default, where `.` would take it in.
pub(in crate::client) fn refuse_data_folder(folder: &Path) -> io::Result<()> {
    if folder.join(RING0_KEY_FILE).exists() {
        return Err(io::Error::other("it is a server's data folder, which holds secret keys"));
    }
    Ok(())
}

pub(super) fn name_of(root: &Path, path: &Path) -> String {
    let parts = path.strip_prefix(root).unwrap_or(path).iter().map(|part| part.to_string_lossy());
    parts.collect::<Vec<_>>().join("/").nfc().collect()
}
