//! The index's folder: what must hold before it is opened, and the mark that has it rebuilt.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::database::Database;
use super::partition::Partition;
use super::progress::Progress;
use super::run::{self, Run};
use super::state::{STATE_FILE, State};
use super::verify::{self, Fault};
use crate::store::StoreError;
use crate::store::disk::{Disk, LocalDisk};

/// Its presence makes the next start rebuild the index.
pub(in crate::store) const DAMAGE_MARK: &str = "DAMAGED";
/// Walking more would hold up each start for too long.
const MAX_WALKED_BYTES: u64 = 1 << 30;

#[derive(Clone)]
pub(crate) struct IndexFolder {
    /// For the runs and the state.
    pub(in crate::store) disk: Arc<dyn Disk>,
    /// For LMDB, which opens its files itself.
    pub(in crate::store) path: PathBuf,
}

fn names_file(partition: usize) -> String {
    format!("names-{partition}.mdb")
}

fn unless_absent(result: io::Result<()>) -> io::Result<()> {
    result
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

impl IndexFolder {
    pub(in crate::store) fn at(path: &Path) -> Self {
        Self { disk: Arc::new(LocalDisk(path.into())), path: path.into() }
    }

    /// `None` if there is no index yet.
    pub(super) fn state(&self) -> Result<Option<State>, StoreError> {
        fs::create_dir_all(&self.path)?;
        if self.path.join(DAMAGE_MARK).exists() {
            return Err(StoreError::IndexDamaged);
        }
        // After a crash of the process alone, the state that we act on may not be durable yet.
        self.disk.sync()?;
        State::load(&*self.disk)
    }

    pub(super) fn open_partitions(&self, state: &State) -> Result<Box<[Partition]>, StoreError> {
        let (count, mut budget) = (state.save_counts.len(), MAX_WALKED_BYTES);
        let open = |(number, &save_count)| {
            let path = self.path.join(names_file(number));
            if let Ok(file) = File::open(&path)
                && let Some(left) = budget.checked_sub(file.metadata()?.len())
            {
                budget = left;
                verify::walk(&file).map_err(|fault| {
                    tracing::error!("index/{} is damaged: {fault}", names_file(number));
                    StoreError::IndexDamaged
                })?;
            }
            Partition::open(
                Database::open(&path, count)?,
                number,
                (state.owner(number), save_count),
            )
        };
        state.save_counts.iter().enumerate().map(open).collect()
    }

    /// Has the next start rebuild the index.
    pub(in crate::store) fn mark_damaged(&self) {
        if fs::write(self.path.join(DAMAGE_MARK), "").is_err() {
            let _ = self.disk.remove(STATE_FILE);
        }
    }

    /// Removes the files of any index, of this format or an earlier one.
    pub(in crate::store) fn clear(&self) -> io::Result<()> {
        fs::create_dir_all(&self.path)?;
        // The state goes first and the mark last, so that a crash leaves nothing that passes.
        unless_absent(self.disk.remove(STATE_FILE))?;
        self.disk.sync()?;
        for name in self.disk.list()?.iter().filter(|name| run::id_of(name).is_some()) {
            self.disk.remove(name)?;
        }
        for name in LocalDisk(self.path.clone()).list()?.iter().filter(|it| it.ends_with(".mdb")) {
            fs::remove_file(self.path.join(name))?;
        }
        unless_absent(fs::remove_file(self.path.join(DAMAGE_MARK)))?;
        File::open(&self.path)?.sync_all()
    }

    pub(in crate::store) fn bytes(&self) -> u64 {
        let files = fs::read_dir(&self.path).into_iter().flatten().flatten();
        files.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
    }

    /// Reads all of an index of any size, without LMDB. Gives how much it has of the logs, or the
    /// first file that is at fault.
    pub(in crate::store) fn verify(&self) -> Result<Progress, (String, Fault)> {
        let whole = |name: &str, error: StoreError| {
            let what = match error {
                StoreError::IndexDamaged => "the file is missing or fails its checksum".into(),
                error => error.to_string(),
            };
            (name.to_owned(), Fault { offset: 0, what })
        };
        let state = State::load(&*self.disk).map_err(|error| whole(STATE_FILE, error))?;
        let Some(state) = state else { return Ok(Progress::default()) };
        for &info in &state.runs {
            let verified = Run::open(&*self.disk, info).and_then(|run| run.verify());
            verified.map_err(|error| whole(&run::file_name(info.id), error))?;
        }
        for (number, _) in state.save_counts.iter().enumerate().filter(|count| *count.1 > 0) {
            let name = names_file(number);
            let file = File::open(self.path.join(&name)).ok();
            let file = file.filter(|file| file.metadata().is_ok_and(|it| it.len() > 0));
            let file = file.ok_or_else(|| whole(&name, StoreError::IndexDamaged))?;
            verify::walk(&file).map_err(|fault| (name, fault))?;
        }
        if self.path.join(DAMAGE_MARK).exists() {
            let what = "the index has been marked as damaged".into();
            return Err((DAMAGE_MARK.into(), Fault { offset: 0, what }));
        }
        Ok(state.progress)
    }
}
