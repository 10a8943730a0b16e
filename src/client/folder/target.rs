//! Writes and removes files in a folder, and nowhere else.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};

use unicode_normalization::{UnicodeNormalization, is_nfc};
use walkdir::WalkDir;

use super::globs::Globs;
use super::new_file::{
    NewFile, is_temporary_name, remove_leftover, replace_by_link, with_executable,
};
use super::report::{Outcome, Report, Summary};
use super::scan::{name_of, refuse_data_folder};
use crate::client::Error;

pub(in crate::client) struct Target<'a> {
    root: &'a Path,
    /// The file name of every key, and those of them whose keys turned out to be deleted.
    names: &'a BTreeSet<String>,
    deleted: HashSet<String>,
    exclude: &'a Globs,
    /// Whether files that have no key may be removed.
    may_delete: bool,
    /// For each folder that was entered, its entries that are not in NFC, by their NFC.
    other_forms: HashMap<PathBuf, HashMap<String, String>>,
    /// The files that were removed, and the failures to remove one.
    removals: Vec<(String, Result<(), Error>)>,
    /// They stay although they may be empty.
    made_folders: HashSet<PathBuf>,
}

/// Where a name's file belongs.
struct Destination {
    path: PathBuf,
    /// The deepest real folder on the way that exists. No link lies above it.
    folder: PathBuf,
    /// A file or link where a folder has to be, or a folder where the file has to be.
    conflict: Option<PathBuf>,
}

/// A file on its way to its place.
pub(in crate::client) struct Download {
    file: NewFile,
    path: PathBuf,
    /// What has to go first, innermost first.
    conflicting_entries: Vec<walkdir::DirEntry>,
}

impl Download {
    pub(in crate::client) fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.file.write(bytes).map_err(Error::file(&self.path))
    }

    pub(in crate::client) fn set_executable(&self, is_executable: bool) -> Result<(), Error> {
        let before = self.file.permissions().map_err(Error::file(&self.path))?;
        let set = with_executable(before, is_executable).map(|it| self.file.set_permissions(it));
        set.unwrap_or(Ok(())).map_err(Error::file(&self.path))
    }
}

impl<'a> Target<'a> {
    pub(in crate::client) fn open(
        root: &'a Path,
        names: &'a BTreeSet<String>,
        exclude: &'a Globs,
        may_delete: bool,
    ) -> Result<Self, Error> {
        fs::create_dir_all(root).map_err(Error::file(root))?;
        if may_delete {
            refuse_data_folder(root).map_err(Error::file(root))?;
        }
        let (deleted, other_forms, removals, made_folders) = Default::default();
        Ok(Self { root, names, deleted, exclude, may_delete, other_forms, removals, made_folders })
    }

    pub(in crate::client) fn note_deleted(&mut self, name: &str) {
        self.deleted.insert(name.into());
    }

    /// The regular file that `name` has now, if no link lies on the way to it.
    pub(in crate::client) fn existing_file(&mut self, name: &str) -> Option<PathBuf> {
        let Destination { path, conflict: None, .. } = self.locate(name).ok()? else { return None };
        path.symlink_metadata().ok()?.is_file().then_some(path)
    }

    /// Changes nothing that is there until [`Self::commit`].
    pub(in crate::client) fn start(&mut self, name: &str) -> Result<Download, Error> {
        let Destination { path, folder, conflict } = self.locate(name)?;
        let conflicting_entries = conflict.map_or(Ok(Vec::new()), |it| self.removable(&it))?;
        let file = NewFile::create(&folder).map_err(Error::file(&path))?;
        if conflicting_entries.is_empty()
            && let Some(old) = path.symlink_metadata().ok().filter(fs::Metadata::is_file)
        {
            file.set_permissions(old.permissions()).map_err(Error::file(&path))?;
        }
        Ok(Download { file, path, conflicting_entries })
    }

    pub(in crate::client) fn commit(&mut self, download: Download) -> Result<(), Error> {
        let Download { file, path, conflicting_entries } = download;
        self.clear_way(&path, conflicting_entries)?;
        file.commit(&path).map_err(Error::file(&path))
    }

    /// Removes what is in the way of `path`, and makes the folders above it.
    fn clear_way(&mut self, path: &Path, entries: Vec<walkdir::DirEntry>) -> Result<(), Error> {
        for entry in entries {
            if entry.file_type().is_dir() {
                fs::remove_dir(entry.path()).map_err(Error::file(entry.path()))?;
            } else {
                fs::remove_file(entry.path()).map_err(Error::file(entry.path()))?;
                self.removals.push((name_of(self.root, entry.path()), Ok(())));
            }
        }
        fs::create_dir_all(path.parent().unwrap_or(self.root)).map_err(Error::file(path))
    }

    /// For a file that is there. False if it was so already.
    pub(in crate::client) fn set_executable(
        path: &Path,
        is_executable: bool,
    ) -> Result<bool, Error> {
        let before = path.metadata().map_err(Error::file(path))?.permissions();
        let set = with_executable(before, is_executable).map(|it| fs::set_permissions(path, it));
        Ok(set.transpose().map_err(Error::file(path))?.is_some())
    }

    pub(in crate::client) fn make_folder(&mut self, name: &str) -> Result<(), Error> {
        // What lies in the folder has the same obstacles, and the folder itself is none.
        let Destination { path: inside, conflict, .. } = self.locate(&format!("{name}/x"))?;
        let conflict = conflict.filter(|conflict| *conflict != inside);
        self.clear_way(&inside, conflict.map_or(Ok(Vec::new()), |it| self.removable(&it))?)?;
        self.made_folders.extend(inside.parent().map(Into::into));
        Ok(())
    }

    pub(in crate::client) fn make_link(&mut self, name: &str, to: &str) -> Result<Outcome, Error> {
        let Destination { path, conflict, .. } = self.locate(name)?;
        if conflict.is_none() && path.read_link().is_ok_and(|there| there.as_os_str() == to) {
            return Ok(Outcome::Unchanged);
        }
        self.clear_way(&path, conflict.map_or(Ok(Vec::new()), |it| self.removable(&it))?)?;
        replace_by_link(&path, to).map(|()| Outcome::Copied).map_err(Error::file(&path))
    }

    /// Removes what has no key, if it may and nothing has failed.
    pub(in crate::client) fn finish(mut self, mut report: Report<'_>) -> Result<Summary, Error> {
        if self.may_delete {
            if report.summary.failures.is_empty() {
                self.remove_others();
            } else {
                report.warn("files without a key stay, since not every file was fetched");
            }
            for (name, result) in self.removals {
                report.record_outcome(&name, result.map(|()| Outcome::Deleted))?;
            }
        }
        Ok(report.summary)
    }

    /// Removes each file that has no live key, and the folders that this leaves empty.
    fn remove_others(&mut self) {
        let (mut files, mut folders) = (Vec::new(), Vec::new());
        let (root, exclude) = (self.root, self.exclude);
        let is_ours = |entry: &walkdir::DirEntry| {
            let is_folder = entry.file_type().is_dir();
            !exclude.covers(&name_of(root, entry.path()), is_folder)
                && (!is_folder || refuse_data_folder(entry.path()).is_ok())
        };
        for entry in
            WalkDir::new(root).min_depth(1).sort_by_file_name().into_iter().filter_entry(is_ours)
        {
            match entry {
                Ok(entry) if entry.file_type().is_dir() => folders.push(entry.into_path()),
                Ok(entry) => files.push(entry.into_path()),
                Err(error) => {
                    let path = error.path().unwrap_or(root).to_owned();
                    let error = Error::file(&path)(error.into());
                    self.removals.push((name_of(root, &path), Err(error)));
                }
            }
        }
        for path in self.without_live(files) {
            if path.file_name().and_then(|name| name.to_str()).is_some_and(is_temporary_name) {
                remove_leftover(&path);
            } else {
                let result = fs::remove_file(&path).map_err(Error::file(&path));
                self.removals.push((name_of(root, &path), result));
            }
        }
        folders.retain(|folder| !self.made_folders.contains(folder));
        // It fails for each folder that still holds something.
        folders.iter().rev().for_each(|folder| drop(fs::remove_dir(folder)));
    }

    fn without_live(&mut self, mut files: Vec<PathBuf>) -> Vec<PathBuf> {
        let names = self.names;
        let mut live = HashSet::new();
        for name in names {
            if !self.deleted.contains(name) {
                live.insert(
                    self.locate(name).map_or(self.root.join(name), |destination| destination.path),
                );
            }
        }
        files.retain(|path| !live.remove(path));
        // A file system that ignores case or form lists these under another spelling.
        let folded = |path: &Path| name_of(self.root, path).to_lowercase();
        let respelled: HashSet<_> = live.iter().map(|path| folded(path)).collect();
        files.retain(|path| !respelled.contains(&folded(path)));
        files
    }

    /// All of an obstacle, innermost first, if all of it may go.
    fn removable(&self, conflict: &Path) -> Result<Vec<walkdir::DirEntry>, Error> {
        let walk = WalkDir::new(conflict).follow_root_links(false).contents_first(true);
        let entries: Vec<_> = walk
            .into_iter()
            .collect::<Result<_, _>>()
            .map_err(|error| Error::file(conflict)(error.into()))?;
        let may_go = |entry: &walkdir::DirEntry| {
            let (name, kind) = (name_of(self.root, entry.path()), entry.file_type());
            let is_key = self.names.contains(&name);
            match entry.depth() {
                _ if self.exclude.covers(&name, kind.is_dir()) => false,
                _ if kind.is_dir() => refuse_data_folder(entry.path()).is_ok(),
                // Whether it is deleted or not, a key gives way to those below it.
                0 => self.may_delete || (is_key && kind.is_file()),
                _ if is_key => self.deleted.contains(&name),
                _ => self.may_delete,
            }
        };
        let (kind, fault) = match entries.last().map(walkdir::DirEntry::file_type) {
            _ if entries.iter().all(may_go) => return Ok(entries),
            Some(kind) if kind.is_dir() => (ErrorKind::IsADirectory, "it is a folder, not a file"),
            Some(kind) if kind.is_symlink() => (ErrorKind::Other, "it is a link, not a folder"),
            _ => (ErrorKind::NotADirectory, "it is a file, not a folder"),
        };
        Err(Error::file(conflict)(io::Error::new(kind, fault)))
    }

    fn locate(&mut self, name: &str) -> Result<Destination, Error> {
        let (mut path, mut folder) = (self.root.to_owned(), self.root.to_owned());
        let (mut conflict, mut segments) = (None, name.split('/').peekable());
        while let Some(segment) = segments.next() {
            // On Windows a segment could hold a separator, a drive or a stream name.
            let is_plain =
                Path::new(segment).components().eq([Component::Normal(segment.as_ref())]);
            if !is_plain || (cfg!(windows) && segment.contains(':')) {
                return Err(Error::input(format!("'{segment}' cannot be a file's name here")));
            }
            if path != folder {
                path.push(segment);
                continue;
            }
            path = self.entry(&folder, segment);
            let is_folder = match path.symlink_metadata() {
                Ok(found) => found.is_dir(),
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                Err(error) => return Err(Error::file(&path)(error)),
            };
            if is_folder != segments.peek().is_some() {
                conflict = Some(path.clone());
            } else if is_folder {
                folder.clone_from(&path);
            }
        }
        Ok(Destination { path, folder, conflict })
    }

    /// The path of `segment` in `folder`, in the Unicode form that it has there already.
    fn entry(&mut self, folder: &Path, segment: &str) -> PathBuf {
        if !self.other_forms.contains_key(folder) {
            self.other_forms.insert(folder.into(), self.enter(folder));
        }
        let path = folder.join(segment);
        match self.other_forms[folder].get(segment) {
            Some(other) if path.symlink_metadata().is_err() => folder.join(other),
            _ => path,
        }
    }

    /// Removes what interrupted runs left in a folder, and gives its names that are not in NFC.
    fn enter(&self, folder: &Path) -> HashMap<String, String> {
        let mut other_forms = HashMap::new();
        // A folder that cannot be listed may still be written to.
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            let Ok(name) = entry.file_name().into_string() else { continue };
            if !is_nfc(&name) {
                other_forms.insert(name.nfc().collect(), name);
            } else if is_temporary_name(&name)
                && !self.names.contains(&name_of(self.root, &entry.path()))
            {
                remove_leftover(&entry.path());
            }
        }
        other_forms
    }
}
