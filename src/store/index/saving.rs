//! The threads that save the partitions and merge the runs, and the wait of a writer that outruns them.

use std::io;
use std::thread::{Builder, Scope};
use std::time::{Duration, Instant};

use super::Index;
use super::partition::Partition;
use crate::runtime::{lock, on_shard};
use crate::store::StoreError;

const SAVE_AGE: Duration = Duration::from_secs(5);
/// The state grows with the logs, so it is not written for each partition's save.
const STATE_AGE: Duration = Duration::from_secs(1);
const STALL_LIMIT: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// Beyond this many and two for each partition, saving waits for the merges.
const MAX_RUNS: usize = 100;

/// Whether the disk has room for this many more bytes of index.
type HasRoom<'a> = &'a (dyn Fn(u64) -> bool + Sync);

fn report(result: Result<(), StoreError>) -> bool {
    if let Some(error) = result.as_ref().err().filter(|it| !matches!(it, StoreError::Cancelled)) {
        tracing::error!("cannot save the index: {error}");
    }
    result.is_ok()
}

impl Index {
    /// Slows a shard while its partition's saving is behind. False if it stays behind.
    pub(in crate::store) async fn wait_for_room(&self, partition: usize) -> bool {
        let partition = &self.partitions[partition];
        let has_room = || (partition.active_len() < 2 * self.save_entries).then_some(());
        let deadline = Instant::now() + STALL_LIMIT;
        !on_shard() || partition.rotated.wait_until(deadline, has_room).await.is_some()
    }

    pub(in crate::store) fn save_partition(&self, number: usize) -> Result<(), StoreError> {
        let is_whole = || self.check_whole();
        self.checked(self.partitions[number].save(
            &self.runs,
            &self.ids,
            self.first_kept_change(),
            is_whole,
        ))
    }

    pub(in crate::store) fn save_state(&self) -> Result<(), StoreError> {
        self.runs.save().and_then(|()| self.shorten_history())
    }

    /// Returns once a start would have to replay none of the changes so far.
    pub(in crate::store) fn save_all(&self) -> Result<(), StoreError> {
        let _one_at_a_time = lock(&self.saving_all);
        let pending = lock(&self.pending).clone();
        // The first call may only finish a table that was on the move.
        let save = |number| self.save_partition(number).and_then(|()| self.save_partition(number));
        self.for_each_partition(self.unsaved_entries(), save)?;
        if !pending.segments.is_empty() {
            self.runs.change(None, &[], |state| state.progress.extend(&pending));
            lock(&self.pending).segments.retain(|id, to| pending.segments.get(id) != Some(to));
        }
        self.save_state()
    }

    pub(in crate::store) fn is_due(&self) -> bool {
        self.partitions.iter().any(|partition| self.is_full(partition))
    }

    /// For a thread that fills the tables faster than a log would.
    pub(in crate::store) fn save_if_due(&self) -> Result<(), StoreError> {
        let mut partitions = self.partitions.iter().enumerate();
        partitions.try_for_each(|(number, it)| match self.is_full(it) {
            true => self.save_partition(number),
            false => Ok(()),
        })
    }

    fn is_full(&self, partition: &Partition) -> bool {
        partition.active_len() >= self.save_entries
    }

    /// Saves and merges until [`Self::stop_saving`] is called, and then saves everything.
    /// `started` is told whether the threads could be started.
    pub(in crate::store) fn keep_saving(
        &self,
        has_room: HasRoom<'_>,
        started: impl FnOnce(io::Result<()>),
    ) {
        std::thread::scope(|scope| {
            started(self.start_threads(scope, has_room).inspect_err(|_| self.stop_saving()));
            self.keep_state(has_room);
        });
        if has_room(0) {
            report(self.save_all());
        }
    }

    fn start_threads<'scope, 'env>(
        &'env self,
        scope: &'scope Scope<'scope, 'env>,
        has_room: HasRoom<'env>,
    ) -> io::Result<()> {
        for number in 0..self.partition_count() {
            let thread = Builder::new().name(format!("hpprd-index-{number}"));
            thread.spawn_scoped(scope, move || self.keep_partition(number, has_room))?;
        }
        // At least two, so that small merges go on beside a long one.
        for number in 0..2 + self.partition_count() / 8 {
            let thread = Builder::new().name(format!("hpprd-merge-{number}"));
            thread.spawn_scoped(scope, move || self.keep_merging(number == 0, has_room))?;
        }
        Ok(())
    }

    pub(in crate::store) fn stop_saving(&self) {
        self.stop.set();
        self.runs.changed.notify();
        self.partitions.iter().for_each(|partition| partition.save_wanted.notify());
    }

    fn keep_partition(&self, number: usize, has_room: HasRoom<'_>) {
        let (partition, most_runs) =
            (&self.partitions[number], MAX_RUNS + 2 * self.partitions.len());
        loop {
            let is_wanted = || (self.stop.is_set() || self.is_full(partition)).then_some(());
            partition.save_wanted.block_until(Instant::now() + SAVE_AGE, is_wanted);
            if self.stop.is_set() {
                return;
            }
            let may_save = self.runs.current.load().len() < most_runs && has_room(0);
            if !(may_save && report(self.save_partition(number))) {
                self.stop.pause(RETRY_PAUSE);
            }
        }
    }

    fn keep_state(&self, has_room: HasRoom<'_>) {
        let mut all_saved = Instant::now();
        while self.stop.pause(STATE_AGE) {
            let is_pending = !lock(&self.pending).segments.is_empty();
            if is_pending && all_saved.elapsed() >= SAVE_AGE && has_room(0) {
                report(self.save_all());
                all_saved = Instant::now();
            } else if !self.runs.is_saved() && has_room(0) {
                report(self.save_state());
            }
        }
    }

    fn keep_merging(&self, shrinks: bool, has_room: HasRoom<'_>) {
        let mut removed_count = 0;
        while !self.stop.is_set() {
            let seen = self.runs.change_count();
            match self.merge_once(has_room) {
                Ok(true) => continue,
                Ok(false) => {}
                Err(error) => drop((report(Err(error)), self.stop.pause(SAVE_AGE))),
            }
            let now_removed = self.records.segments.listing().removed_count();
            if shrinks && std::mem::replace(&mut removed_count, now_removed) != now_removed {
                report(self.shrink_runs(has_room));
            }
            let has_changed =
                || (self.stop.is_set() || self.runs.change_count() != seen).then_some(());
            self.runs.changed.block_until(Instant::now() + SAVE_AGE, has_changed);
        }
    }
}
