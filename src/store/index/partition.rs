//! One partition of the index: its recent changes, its saved table, and the saving.

use std::sync::{Arc, Mutex, RwLock, Weak};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;

use super::database::Database;
use super::ids::Ids;
use super::keys::{self, CHANGES, Key, META, Meta, Value};
use super::recent::Recent;
use super::run::RunEntry;
use super::runs::Runs;
use super::snapshot::Snapshot;
use super::table::{Table, Tables};
use crate::runtime::{Notifier, lock, read_lock};
use crate::store::StoreError;

/// A view lasts microseconds, or on a thread that may wait for the disk a few reads.
const RELEASE_TIME: Duration = Duration::from_secs(30);

pub(super) struct Partition {
    number: usize,
    owner: u64,
    pub(super) tables: ArcSwap<Tables>,
    /// Held while the active table is changed or replaced.
    pub(super) applying: Mutex<()>,
    saver: Mutex<Saver>,
    /// The active table is full, or the saving thread must stop.
    pub(super) save_wanted: Notifier,
    /// An empty table has become the active one.
    pub(super) rotated: Notifier,
}

struct Saver {
    database: Database,
    /// The state before the present one, whose pages the next write may reuse.
    earlier: Option<Arc<Snapshot>>,
    /// The write succeeded, and the new state has yet to be read.
    is_ahead: bool,
}

impl Partition {
    pub(super) fn open(
        database: Database,
        number: usize,
        (owner, save_count): (u64, u64),
    ) -> Result<Self, StoreError> {
        let stored = database.snapshot()?;
        let Meta { owner: its_owner, save_count: its_count, .. } = stored.meta;
        if its_count < save_count || (its_count > 0 && its_owner != owner) {
            return Err(StoreError::IndexDamaged);
        }
        let (applying, save_wanted, rotated) = Default::default();
        let tables = ArcSwap::from_pointee(Tables::new(stored));
        let saver = Saver { database, earlier: None, is_ahead: false }.into();
        Ok(Self { number, owner, tables, applying, saver, save_wanted, rotated })
    }

    pub(super) fn table(&self, may_wait: bool) -> Table {
        Table::new(self.tables.load(), may_wait)
    }

    pub(super) fn active_len(&self) -> usize {
        read_lock(&self.tables.load().active).len()
    }

    pub(super) fn unsaved_len(&self) -> usize {
        self.tables.load().recent().map(|table| read_lock(table).len()).sum()
    }

    /// Moves one table to the disk. After a failure, the next call goes on with the same one.
    /// A start replays it until [`Runs::save`] has followed.
    pub(super) fn save(
        &self,
        runs: &Runs,
        ids: &Ids,
        first_kept_seq: u64,
        check_whole: impl FnOnce() -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let mut saver = lock(&self.saver);
        let Some(moving) = self.rotate() else { return Ok(()) };
        // Asked only now, since a batch can fail until its table has been rotated.
        check_whole()?;
        let recent = read_lock(&moving);
        if !self.tables.load().has_saved_moving_names {
            self.save_names(&mut saver, &recent, first_kept_seq)?;
        }
        let entries = run_entries(&recent, ids);
        let write = || runs.write(entries.len(), entries.iter().copied().map(Ok));
        let run = (!entries.is_empty()).then(write).transpose()?;
        let save_count = self.tables.load().stored.meta.save_count;
        // The run comes first, so that no reader misses a hash.
        runs.change(run, &[], |state| {
            state.save_counts[self.number] = save_count;
            state.progress.extend(&recent.progress);
        });
        self.tables.store(self.tables.load().without_moving().into());
        drop(recent);
        // Freeing these takes long, so this thread should be the last to hold them.
        self.await_release(&Arc::downgrade(&moving), Duration::from_millis(10));
        let _ = self.release_earlier(&mut saver, Duration::ZERO);
        Ok(())
    }

    /// The table that is to be saved, if there is one.
    fn rotate(&self) -> Option<Arc<RwLock<Recent>>> {
        let between_batches = lock(&self.applying);
        let tables = self.tables.load_full();
        if tables.moving.is_some() || read_lock(&tables.active).is_empty() {
            return tables.moving.clone();
        }
        self.tables.store(tables.rotated().into());
        drop(between_batches);
        self.rotated.notify();
        Some(tables.active.clone())
    }

    /// Whether only the caller holds `shared` within `time`.
    fn await_release<T>(&self, shared: &Weak<T>, time: Duration) -> bool {
        let is_last = || (shared.strong_count() == 1).then_some(());
        let tables = self.tables.load_full();
        tables.released().block_until(Instant::now() + time, is_last).is_some()
    }

    fn release_earlier(&self, saver: &mut Saver, time: Duration) -> Result<(), StoreError> {
        saver.earlier.take_if(|earlier| self.await_release(&Arc::downgrade(earlier), time));
        let held = || StoreError::Index("a reader keeps an old state of it".into());
        saver.earlier.as_ref().map_or(Ok(()), |_| Err(held()))
    }

    fn save_names(
        &self,
        saver: &mut Saver,
        recent: &Recent,
        first_kept_seq: u64,
    ) -> Result<(), StoreError> {
        let stored = self.tables.load().stored.clone();
        if !saver.is_ahead {
            self.release_earlier(saver, RELEASE_TIME)?;
            let saved = Table::of_saved(stored.clone());
            let save_count = stored.meta.save_count + 1;
            let latest_tai = stored.meta.latest_tai.max(recent.latest_tai.as_nanos());
            let mut meta = Meta { owner: self.owner, save_count, latest_tai, ..stored.meta };
            let changes = history_changes(&saved, recent, first_kept_seq, &mut meta)?;
            let copy = |(key, value): (&Key, &Option<Value>)| {
                (Key::from_slice(key), value.as_deref().map(Value::from_slice))
            };
            let [before, after] = [true, false].map(|is_before| {
                recent
                    .names
                    .iter()
                    .filter(move |entry| (entry.0[..] < *META) == is_before)
                    .map(copy)
            });
            let meta = [(Key::from_slice(META), Some(meta.encode()))];
            let all = changes.into_iter().chain(before).chain(meta).chain(after);
            saver.database.write(&stored, all.chain(usage_changes(&saved, recent)?))?;
            saver.is_ahead = true;
        }
        self.tables.store(self.tables.load().with_saved_names(saver.database.snapshot()?).into());
        (saver.earlier, saver.is_ahead) = (Some(stored), false);
        Ok(())
    }
}

fn run_entries(recent: &Recent, ids: &Ids) -> Vec<RunEntry> {
    let entry =
        |hash, place, is_held| RunEntry { fingerprint: ids.fingerprint(hash), place, is_held };
    let mut entries = Vec::with_capacity(recent.holders.len() + recent.moved.len());
    for (&hash, holder) in &recent.holders {
        entries.extend(holder.places().map(|place| entry(hash, place, true)));
    }
    for (&hash, places) in &recent.moved {
        entries.extend(places.iter().map(|&(place, is_held)| entry(hash, place, is_held)));
    }
    entries.sort_unstable();
    entries
}

fn usage_changes(saved: &Table, recent: &Recent) -> Result<Vec<(Key, Option<Value>)>, StoreError> {
    let mut changes = Vec::new();
    for (group, &bytes) in &recent.usage {
        let sum = saved.usage(group)?.saturating_add_signed(bytes);
        changes.push((keys::of_usage(group), (sum > 0).then(|| keys::number(sum))));
    }
    changes.sort_unstable();
    Ok(changes)
}

/// Adds the recent changes to the history, and drops those before `first_kept_seq`.
fn history_changes(
    saved: &Table,
    recent: &Recent,
    first_kept_seq: u64,
    meta: &mut Meta,
) -> Result<Vec<(Key, Option<Value>)>, StoreError> {
    meta.first_kept_seq = meta.first_kept_seq.max(first_kept_seq);
    let is_dropped = |key: &Key| keys::seq_of(key) < meta.first_kept_seq;
    let dropped = saved.saved_keys(CHANGES).take_while(|key| key.as_ref().map_or(true, is_dropped));
    let mut changes: Vec<_> =
        dropped.map(|key| key.map(|key| (key, None))).collect::<Result<_, _>>()?;
    meta.kept_count = meta.kept_count.saturating_sub(changes.len() as u64);
    let last_saved = saved.last(&[CHANGES])?.map(|entry| keys::seq_of(&entry.0));
    for (&seq, value) in recent.changes.range(meta.first_kept_seq..) {
        let key = keys::of_change(seq);
        meta.kept_count += u64::from(Some(seq) > last_saved || saved.get_saved(&key)?.is_none());
        changes.push((key, Some(Value::from_slice(value))));
    }
    Ok(changes)
}
