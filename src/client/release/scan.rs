//! Finds what a deploy takes from a folder.

use std::io;
use std::path::{Path, PathBuf};

use unicode_normalization::UnicodeNormalization;
use walkdir::{DirEntry, WalkDir};

use crate::client::Error;
use crate::client::folder::{Globs, refuse_data_folder};
use crate::packet::release::{Item, Resolved, Table, parent_of};

const WELL_KNOWN: &str = ".well-known";

#[derive(Default)]
pub(super) struct Scan {
    /// The folders and links. The files go in once they have been read.
    pub(super) table: Table,
    pub(super) files: Vec<(String, PathBuf)>,
    /// Dot names. A folder's ends in `/`.
    pub(super) left_out: Vec<String>,
    pub(super) failures: Vec<(String, Error)>,
    links: Vec<(String, PathBuf)>,
}

impl Scan {
    pub(super) fn of(root: &Path, exclude: &Globs, include: &Globs) -> Result<Self, Error> {
        let real_root = root.canonicalize().map_err(Error::file(root))?;
        real_root.read_dir().map_err(Error::file(root))?;
        refuse_data_folder(root).map_err(Error::file(root))?;
        let mut scan = Self::default();
        let mut walk = WalkDir::new(root).min_depth(1).sort_by_file_name().into_iter();
        while let Some(entry) = walk.next() {
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    let path = error.path().unwrap_or(root).to_owned();
                    let cause = error.into_io_error().unwrap_or(io::ErrorKind::Other.into());
                    scan.failures.push((name_of(root, &path), Error::file(&path)(cause)));
                    continue;
                }
            };
            let (name, is_folder) = (name_of(root, entry.path()), entry.file_type().is_dir());
            let (nfc, own_name) =
                (String::from_iter(name.nfc()), entry.file_name().to_string_lossy());
            if exclude.covers(&nfc, is_folder) {
            } else if own_name.starts_with('.')
                && own_name != WELL_KNOWN
                && !include.names(&nfc, is_folder)
            {
                scan.left_out.push(if is_folder { name + "/" } else { name });
            } else if let Err(cause) = scan.take(&name, &entry, &real_root) {
                scan.failures.push((name, Error::file(entry.path())(cause)));
            } else {
                continue;
            }
            if is_folder {
                walk.skip_current_dir();
            }
        }
        Ok(scan)
    }

    fn take(&mut self, name: &str, entry: &DirEntry, real_root: &Path) -> io::Result<()> {
        let (path, kind) = (entry.path(), entry.file_type());
        entry.file_name().to_str().ok_or_else(|| io::Error::other("its name is not UTF-8"))?;
        if kind.is_file() {
            self.files.push((name.into(), path.into()));
            return Ok(());
        }
        let item = if kind.is_dir() {
            refuse_data_folder(path).map(|()| Item::Folder)?
        } else if kind.is_symlink() {
            self.links.push((name.into(), path.into()));
            Item::Link(link_target(name, path, real_root)?.into())
        } else {
            return Err(io::Error::other("it is no regular file, folder or link"));
        };
        self.table.insert(name, item).map_err(io::Error::other)
    }

    /// Once the files are in the table. Gives the links that lead to nothing.
    pub(super) fn check_links(&mut self) -> Vec<String> {
        let mut dangling = Vec::new();
        for (name, path) in self.links.iter().filter(|link| self.table.get(&link.0).is_some()) {
            let fault = match self.table.resolve(name) {
                Resolved::Found(..) => continue,
                Resolved::Missing => {
                    dangling.push(name.clone());
                    continue;
                }
                Resolved::Outside => OUTSIDE,
                Resolved::Endless => "the link makes a loop",
            };
            self.failures.push((name.clone(), Error::file(path)(io::Error::other(fault))));
        }
        dangling
    }
}

const OUTSIDE: &str = "the link leads out of the folder";

/// The target as it is written, unless that names the folder's own place on this machine.
fn link_target(name: &str, path: &Path, real_root: &Path) -> io::Result<String> {
    let not_text = || io::Error::other("the link's target is not UTF-8");
    let (target, depth) = (path.read_link()?, parent_of(name).split_terminator('/').count());
    let text = target.to_str().ok_or_else(not_text)?;
    let climbs = text.split('/').try_fold(depth, |depth, part| match part {
        "" | "." => Some(depth),
        ".." => depth.checked_sub(1),
        _ => Some(depth + 1),
    });
    if target.is_relative() && climbs.is_some() {
        return Ok(text.into());
    }
    let real = path.canonicalize().map_err(|_| io::Error::other(OUTSIDE))?;
    let inside = real.strip_prefix(real_root).map_err(|_| io::Error::other(OUTSIDE))?;
    let inside = inside.to_str().ok_or_else(not_text)?;
    Ok("../".repeat(depth) + if inside.is_empty() { "." } else { inside })
}

fn name_of(root: &Path, path: &Path) -> String {
    let parts = path.strip_prefix(root).unwrap_or(path).iter().map(|part| part.to_string_lossy());
    parts.collect::<Vec<_>>().join("/")
}
