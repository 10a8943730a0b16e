//! A file in `rescued/`, for packets that are about to be given up and may exist nowhere else.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::engine::Repository;
use crate::packet::{Hash, Head, Kind, Manifest};
use crate::store::{OpenError, StoreError};

const FOLDER: &str = "rescued";
/// Forgetting what was written only repeats a packet.
const MAX_REMEMBERED: usize = 1 << 20;

/// Packets back to back, as `hppr import` reads them. The file is made when the first is saved.
pub(crate) struct RescueFile<'a> {
    repository: &'a Repository,
    file: Option<(PathBuf, BufWriter<File>)>,
    written: HashSet<Hash>,
    /// Plexes and Seals. A Seal's own Plex does not count.
    pub(crate) version_count: u64,
}

fn failed(path: &Path) -> impl Fn(io::Error) -> OpenError {
    move |source| OpenError::Path { path: path.into(), source }
}

impl<'a> RescueFile<'a> {
    pub(crate) fn new(repository: &'a Repository) -> Self {
        Self { repository, file: None, written: HashSet::new(), version_count: 0 }
    }

    pub(crate) fn path(&self) -> Option<&Path> {
        self.file.as_ref().map(|(path, _)| path.as_path())
    }

    pub(crate) fn save(&mut self, hash: Hash) -> Result<(), OpenError> {
        self.save_at_depth(hash, 0)
    }

    pub(crate) fn sync(&mut self) -> Result<(), OpenError> {
        let Some((path, file)) = &mut self.file else { return Ok(()) };
        file.flush().and_then(|()| file.get_ref().sync_data()).map_err(failed(path))
    }

    /// Pieces come before their manifest, as an import needs them.
    fn save_at_depth(&mut self, hash: Hash, depth: usize) -> Result<(), OpenError> {
        if self.written.contains(&hash) || depth > Manifest::MAX_DEPTH {
            return Ok(());
        }
        let packet = match self.repository.store.read_whole_blocking(hash) {
            Err(error @ (StoreError::Damaged(_) | StoreError::Collected(_))) => {
                tracing::error!("{hash} cannot be saved, and is lost: {error}");
                return Ok(());
            }
            packet => packet?,
        };
        let head = Head::parse(&packet).map_err(|_| StoreError::Damaged(hash))?;
        for link in Manifest::from_head(&head).ok().flatten().unwrap_or_default().links {
            if !link.range.is_empty() {
                self.save_at_depth(link.hash, depth + 1)?;
            }
        }
        let (path, file) = match &mut self.file {
            Some(open) => open,
            none => {
                let time = humantime::format_rfc3339_nanos(SystemTime::now()).to_string();
                let name = format!("{}.hppr", time.replace(':', ""));
                let (path, file) = self.repository.folder.create_in(FOLDER, &name)?;
                none.insert((path, BufWriter::new(file)))
            }
        };
        file.write_all(&packet).map_err(failed(path))?;
        if self.written.len() >= MAX_REMEMBERED {
            self.written.clear();
        }
        self.written.extend(head.hashes());
        self.version_count += u64::from(hash.kind != Kind::Blob);
        Ok(())
    }
}
