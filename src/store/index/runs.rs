//! The runs of all partitions, and the state that lists them. They are kept together because a
//! look-up by hash knows no coordinate, and so no partition.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;

use super::run::{self, Run, RunEntry};
use super::state::State;
use crate::runtime::{Notifier, lock};
use crate::store::StoreError;
use crate::store::disk::Disk;

struct Saved {
    state: State,
    is_on_disk: bool,
    /// Runs that have been merged, and that the state on the disk may still list.
    replaced: Vec<u64>,
}

pub(super) struct Runs {
    pub(super) disk: Arc<dyn Disk>,
    pub(super) current: ArcSwap<Vec<Arc<Run>>>,
    /// Held across syncs, so shards keep away from it.
    saved: Mutex<Saved>,
    change_count: AtomicU64,
    /// A merge may have become due.
    pub(super) changed: Notifier,
}

impl Runs {
    /// `state` must be durable, since the files that it does not list are deleted.
    pub(super) fn open(disk: Arc<dyn Disk>, state: State) -> Result<Self, StoreError> {
        for id in disk.list()?.iter().filter_map(|name| run::id_of(name)) {
            if state.runs.iter().all(|listed| listed.id != id) {
                disk.remove(&run::file_name(id))?;
            }
        }
        let open = |&info| Run::open(&*disk, info).map(Arc::new);
        let current = ArcSwap::from_pointee(state.runs.iter().map(open).collect::<Result<_, _>>()?);
        let saved = Saved { state, is_on_disk: true, replaced: Vec::new() }.into();
        Ok(Self { disk, current, saved, change_count: 0.into(), changed: Notifier::default() })
    }

    pub(super) fn change_count(&self) -> u64 {
        self.change_count.load(SeqCst)
    }

    pub(super) fn is_saved(&self) -> bool {
        lock(&self.saved).is_on_disk
    }

    pub(super) fn with_state<T>(&self, read: impl FnOnce(&State) -> T) -> T {
        read(&lock(&self.saved).state)
    }

    /// Makes a durable run of at most `capacity` sorted entries, which is not listed yet.
    pub(super) fn write(
        &self,
        capacity: usize,
        entries: impl Iterator<Item = Result<RunEntry, StoreError>>,
    ) -> Result<Run, StoreError> {
        let id = {
            let next_run = &mut lock(&self.saved).state.next_run;
            std::mem::replace(next_run, *next_run + 1)
        };
        Run::write(&*self.disk, id, capacity, entries)
            .and_then(|run| Ok(self.disk.sync().map(|()| run)?))
            .inspect_err(|_| drop(self.disk.remove(&run::file_name(id))))
    }

    /// Takes effect at once, and is durable after the next [`Self::save`].
    pub(super) fn change(
        &self,
        added: Option<Run>,
        replaced: &[u64],
        rest: impl FnOnce(&mut State),
    ) {
        let mut saved = lock(&self.saved);
        let mut runs = Vec::clone(&self.current.load());
        runs.retain(|run| !replaced.contains(&run.info.id));
        if let Some(run) = added {
            match run.info.entry_count {
                0 => saved.replaced.push(run.info.id),
                _ => runs.push(run.into()),
            }
        }
        saved.state.runs = runs.iter().map(|run| run.info).collect();
        rest(&mut saved.state);
        saved.replaced.extend(replaced);
        saved.is_on_disk = false;
        self.current.store(runs.into());
        drop(saved);
        self.change_count.fetch_add(1, SeqCst);
        self.changed.notify();
    }

    pub(super) fn save(&self) -> Result<(), StoreError> {
        let mut saved = lock(&self.saved);
        if !saved.is_on_disk {
            saved.state.save(&*self.disk)?;
            saved.is_on_disk = true;
        }
        // The next start deletes one that stays.
        saved.replaced.drain(..).for_each(|id| drop(self.disk.remove(&run::file_name(id))));
        Ok(())
    }
}
