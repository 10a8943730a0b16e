//! Incremental copies of a repository. Closed segments never change, so each is copied once.

use std::io::{self, Read, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::catalog::{CATALOG_FILE, Catalog, Original, Segment};
use super::disk::{Disk, LocalDisk};
use super::segments::{Segments, file_name, first_line};
use super::{Folder, OpenError, Store};

const STEP_BYTES: usize = 1 << 20;

/// A checkpoint. Its segments must be kept from gc while they are copied.
#[derive(Serialize, Deserialize)]
pub(crate) struct Snapshot(Catalog);

/// What a backup did.
#[derive(Debug, Default)]
pub struct BackedUp {
    /// The segments that the copy has now.
    pub segments: usize,
    /// Those of them that were new.
    pub copied: usize,
    /// Their size.
    pub copied_bytes: u64,
}

impl Store {
    pub(crate) fn snapshot(&self, wake_logs: &dyn Fn()) -> io::Result<Snapshot> {
        self.checkpoint(wake_logs).map(Snapshot)
    }

    /// Writes a closed segment's length as eight bytes, and then the segment.
    pub(crate) fn send_segment(&self, id: u32, out: &mut impl Write) -> io::Result<()> {
        let file = self.segments.file_in_order(id)?;
        let (len, mut buffer) = (file.len()?, vec![0; STEP_BYTES]);
        out.write_all(&len.to_le_bytes())?;
        for offset in (0..len).step_by(STEP_BYTES) {
            let piece = &mut buffer[..(len - offset).min(STEP_BYTES as u64) as usize];
            file.read(piece, offset)?;
            out.write_all(piece)?;
        }
        Ok(())
    }
}

/// A folder that is empty or an earlier copy, open for a backup.
pub(crate) struct Destination {
    folder: Folder,
    segments: Segments,
    snapshot: Catalog,
}

impl Destination {
    pub(crate) fn open(path: &Path, Snapshot(snapshot): Snapshot) -> Result<Self, OpenError> {
        let folder = Folder::open(path)?;
        let disk = LocalDisk(folder.log_path()?);
        let refuse = |why| Err(OpenError::NotACopy { path: path.into(), why });
        let mut catalog = match disk.list()?.iter().any(|name| name == CATALOG_FILE) {
            true => Catalog::load(&disk)?.ok_or(OpenError::Catalog)?,
            false => Catalog::new().into_copy_of(&snapshot.history),
        };
        catalog.adopt_spares();
        match &catalog.original {
            None => return refuse("is a repository of its own"),
            Some(Original { history, .. }) if *history != snapshot.history => {
                return refuse("is a copy of another repository, or of an earlier history of it");
            }
            Some(original) if original.next_segment != catalog.next_segment => {
                return refuse("has been written to since it was copied");
            }
            Some(_) => {}
        }
        // Until the copy is whole, a start takes the new files for leftovers.
        let new = snapshot.segments.keys().filter(|id| !catalog.segments.contains_key(id));
        catalog.leftovers.extend(new.copied().collect::<Vec<_>>());
        catalog.save(&disk)?;
        Ok(Self {
            folder,
            segments: Segments::new(std::sync::Arc::new(disk), None, catalog),
            snapshot,
        })
    }

    fn has(&self, id: u32, segment: &Segment) -> io::Result<bool> {
        let (file, line) =
            (self.segments.disk.open(&file_name(id))?, first_line(id, &segment.salt));
        let mut found = vec![0; line.len()];
        file.read(&mut found, 0)?;
        Ok(found == line.as_bytes() && file.len()? >= segment.end.unwrap_or(0).into())
    }

    /// `ask` must make `source` give what [`Store::send_segment`] writes for an id. `files` are
    /// the data folder's small files, by name.
    pub(crate) fn fill<S: Read>(
        self,
        source: &mut S,
        ask: impl Fn(&mut S, u32) -> io::Result<()>,
        files: &[(&str, Option<Zeroizing<String>>)],
    ) -> io::Result<BackedUp> {
        let mut done = BackedUp { segments: self.snapshot.segments.len(), ..BackedUp::default() };
        for (&id, segment) in &self.snapshot.segments {
            if !self.has(id, segment).unwrap_or(false) {
                ask(source, id)?;
                done.copied_bytes += self.receive(id, source)?;
                done.copied += 1;
            }
        }
        self.segments.disk.sync()?;
        for (name, line) in files {
            let write = |line: &Zeroizing<String>| self.folder.write(name, line);
            line.as_ref().map_or(Ok(()), write).map_err(io::Error::other)?;
        }
        let _ = std::fs::remove_dir_all(self.folder.path().join("index"));
        self.segments.update(|catalog| {
            let mut copy = self.snapshot.clone().into_copy_of(&self.snapshot.history);
            copy.leftovers = catalog.segments.keys().chain(&catalog.leftovers).copied().collect();
            copy.leftovers.retain(|id| !self.snapshot.segments.contains_key(id));
            *catalog = copy;
        })?;
        self.segments.remove_leftovers()?;
        Ok(done)
    }

    fn receive(&self, id: u32, source: &mut impl Read) -> io::Result<u64> {
        let (disk, mut len, mut buffer) = (&self.segments.disk, [0; 8], vec![0; STEP_BYTES]);
        source.read_exact(&mut len)?;
        let (len, draft) = (u64::from_le_bytes(len), disk.create("incoming.new")?);
        for offset in (0..len).step_by(STEP_BYTES) {
            let piece = &mut buffer[..(len - offset).min(STEP_BYTES as u64) as usize];
            source.read_exact(piece)?;
            draft.write(piece, offset)?;
        }
        draft.sync()?;
        disk.rename("incoming.new", &file_name(id))?;
        Ok(len)
    }
}

impl Catalog {
    /// A copy has a history of its own, so that an edge notices if its origin goes back in time.
    pub(super) fn into_copy_of(mut self, history: &str) -> Self {
        self.original = Some(Original { history: history.into(), next_segment: self.next_segment });
        self.begin_history();
        self.leftovers.clear();
        self.published = None;
        self
    }
}
