//! The index. It is derived from the logs, and can be rebuilt.
//!
//! A coordinate picks a partition, which keeps its names in order. Hashes lie in sorted runs.

mod apply;
mod block;
mod database;
mod files;
mod generations;
mod hashes;
mod history;
mod ids;
mod keys;
mod listing;
mod merge;
mod names;
mod pack;
mod pages;
mod partition;
mod progress;
mod recent;
mod relocate;
mod run;
mod runs;
mod saving;
mod snapshot;
mod state;
mod status;
mod table;
#[cfg(test)]
mod tests;
mod verify;
mod view;
mod walk;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

pub(super) use files::DAMAGE_MARK;
pub(crate) use files::IndexFolder;
pub(super) use generations::digest_key;
pub(super) use hashes::State;
pub(crate) use ids::Ids;
pub(crate) use names::Tip;
pub(super) use progress::{Progress, SegmentProgress};
pub(super) use status::{Known, Status};
pub(crate) use view::View;
pub(crate) use walk::Walk;

use super::records::Records;
use super::{Options, StoreError};
use crate::runtime::{StopFlag, lock, read_lock};
use generations::Generations;
use partition::Partition;
use runs::Runs;

/// So that many partitions still save in batches that are worth a sync.
const MIN_SAVE_ENTRIES: usize = 32_000;

pub(super) struct Index {
    pub(super) folder: IndexFolder,
    pub(super) ids: Ids,
    pub(super) records: Arc<Records>,
    /// For coordinates whose versions change.
    pub(super) name_generations: Generations,
    /// For hashes that gc drops.
    pub(super) hash_generations: Generations,
    /// This start has made it.
    pub(super) is_new: bool,
    partitions: Box<[Partition]>,
    runs: Runs,
    /// How far the segments that feed several partitions have been applied. It can be saved only
    /// once all partitions have been.
    pending: Mutex<Progress>,
    /// Held while all partitions are saved.
    saving_all: Mutex<()>,
    /// The ids of the runs that are being merged.
    merging: Mutex<Vec<u64>>,
    /// A partition is saved once it has this many recent entries.
    save_entries: usize,
    history_len: u64,
    /// No change from this number on has been given up.
    first_kept_seq: AtomicU64,
    /// A batch was applied only in part. Nothing more may be saved, so that a start replays it.
    is_broken: AtomicBool,
    exits_on_damage: AtomicBool,
    stop: StopFlag,
}

impl Index {
    /// `history` names the logs. A new index gets the number of partitions that `options` want.
    pub(super) fn open(
        folder: &IndexFolder,
        records: Arc<Records>,
        history: &str,
        options: &Options,
    ) -> Result<Self, StoreError> {
        let found = folder.state()?;
        let is_new = found.is_none();
        let state = match found {
            Some(state) if state.history == history => state,
            Some(_) => return Err(StoreError::IndexDamaged),
            None => {
                folder.clear()?;
                let ids = options.ids.unwrap_or_else(Ids::random);
                let state = state::State::new(history, ids, options.partition_count);
                state.save(&*folder.disk)?;
                state
            }
        };
        let partitions = folder.open_partitions(&state)?;
        let least_entries = MIN_SAVE_ENTRIES.min(options.save_entries);
        let index = Self {
            folder: folder.clone(),
            ids: state.ids,
            records,
            name_generations: Generations::new(),
            hash_generations: Generations::new(),
            is_new,
            save_entries: (options.save_entries / partitions.len()).max(least_entries),
            partitions,
            runs: Runs::open(folder.disk.clone(), state)?,
            pending: Mutex::default(),
            saving_all: Mutex::default(),
            merging: Mutex::default(),
            history_len: options.history_len,
            first_kept_seq: 0.into(),
            is_broken: false.into(),
            exits_on_damage: false.into(),
            stop: StopFlag::default(),
        };
        index.shorten_history().map(|()| index)
    }

    pub(super) fn partition_count(&self) -> usize {
        self.partitions.len()
    }

    /// `id` comes from [`Self::ids`].
    pub(super) fn partition_of(&self, id: u64) -> usize {
        ids::scale(id, self.partitions.len())
    }

    fn check_whole(&self) -> Result<(), StoreError> {
        let broken =
            || StoreError::Index("a change could not be applied; restart the server".into());
        if self.is_broken.load(Relaxed) { Err(broken()) } else { Ok(()) }
    }

    /// From now on damage or a half-applied batch ends the process, since only a start repairs them.
    pub(super) fn exit_on_damage(&self) {
        self.exits_on_damage.store(true, Relaxed);
    }

    /// Whatever reads the index's files passes its result through here.
    fn checked<T>(&self, result: Result<T, StoreError>) -> Result<T, StoreError> {
        if let Err(error @ StoreError::IndexDamaged) = &result {
            self.exit_if_serving(error);
        }
        result
    }

    fn exit_if_serving(&self, error: &StoreError) {
        if self.exits_on_damage.load(Relaxed) {
            if matches!(error, StoreError::IndexDamaged) {
                self.folder.mark_damaged();
            }
            tracing::error!("the server ends, and must be started again: {error}");
            signal_hook::low_level::exit(1);
        }
    }

    /// How much of the logs it has, saved or not.
    pub(super) fn progress(&self) -> Progress {
        let _none_moves = lock(&self.saving_all);
        // The tables come first: what has left them is in any later state.
        let tables = Vec::from_iter(self.partitions.iter().map(|it| it.tables.load_full()));
        let mut progress = self.runs.with_state(|state| state.progress.clone());
        progress.extend(&lock(&self.pending));
        let recent = tables.iter().flat_map(|tables| tables.recent());
        recent.for_each(|table| progress.extend(&read_lock(table).progress));
        progress
    }

    /// Entries that are in memory only.
    pub(super) fn unsaved_entries(&self) -> usize {
        self.partitions.iter().map(Partition::unsaved_len).sum()
    }

    /// About how many hashes it has.
    pub(super) fn hash_count(&self) -> usize {
        let saved: usize = self.runs.current.load().iter().map(|run| run.info.entry_count).sum();
        saved + self.unsaved_entries()
    }
}
