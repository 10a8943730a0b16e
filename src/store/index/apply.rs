//! Puts durable records into the index. The result does not depend on their order.

use std::num::NonZero;
use std::sync::RwLockWriteGuard;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::Index;
use super::ids::Ids;
use super::keys::{self, FOLDER, Indexed, KeptChange, Value};
use super::progress::SegmentProgress;
use super::recent::Recent;
use super::status::{Known, Status};
use super::table::Table;
use crate::packet::{Hash, Verifier};
use crate::runtime::{lock, write_lock};
use crate::store::change::Name;
use crate::store::record::Entry;
use crate::store::{Event, StoreError};

/// Readers of a partition wait while this many records go in.
const ENTRIES_PER_LOCK: usize = 16;

/// The layers of a change that have entered the index or left it.
type Changed = SmallVec<[Hash; 2]>;

impl Index {
    /// Applies a batch of a partition's own log, which brings `segment` to `progress`. Gives each
    /// record's events. If all are `known` and none is a detachment, it reads nothing.
    pub(in crate::store) fn apply(
        &self,
        partition: usize,
        entries: &[Entry],
        known: &[Option<Known>],
        (segment, progress): (u32, SegmentProgress),
    ) -> Result<Vec<Vec<Event>>, StoreError> {
        let mut events = Vec::with_capacity(entries.len());
        self.change_partition(partition, |batch| {
            for (place, entry) in entries.iter().enumerate() {
                // The first copy has done all that a second one could do to the names.
                let changed = match known.get(place) {
                    Some(known) => batch.apply(entry, known.as_ref())?,
                    None => batch.hold(entry),
                };
                events.push(entry.change.events(|hash| changed.contains(&hash)));
            }
            batch.active().progress.segments.insert(segment, progress);
            Ok(())
        })?;
        self.advance_generations(entries.iter());
        Ok(events)
    }

    /// Applies records of one segment that belong to any partitions, while no shard is running.
    pub(in crate::store) fn apply_mixed(
        &self,
        entries: &[Entry],
        (segment, progress): (u32, SegmentProgress),
    ) -> Result<(), StoreError> {
        let mut parts = vec![Vec::new(); self.partition_count()];
        for entry in entries {
            parts[self.partition_of(self.ids.of_change(&entry.change))].push(entry);
        }
        let apply = |number: usize| {
            let mut entries = parts[number].iter();
            self.change_partition(number, |it| {
                entries.try_for_each(|e| it.apply(e, None).map(drop))
            })
        };
        self.for_each_partition(entries.len(), apply)?;
        self.advance_generations(entries.iter());
        lock(&self.pending).segments.insert(segment, progress);
        Ok(())
    }

    /// Applies records of any partitions in their order, beside readers, and gives their events.
    pub(in crate::store) fn apply_in_order(
        &self,
        entries: &[Entry],
    ) -> Result<Vec<Event>, StoreError> {
        let partition_of = |entry: &Entry| self.partition_of(self.ids.of_change(&entry.change));
        let (placed, mut events) =
            (Vec::from_iter(entries.iter().map(|it| (partition_of(it), it))), Vec::new());
        for run in placed.chunk_by(|one, next| one.0 == next.0) {
            self.change_partition(run[0].0, |batch| {
                for (_, entry) in run {
                    let changed = batch.apply(entry, None)?;
                    events.extend(entry.change.events(|hash| changed.contains(&hash)));
                }
                Ok(())
            })?;
            self.advance_generations(run.iter().map(|placed| placed.1));
        }
        Ok(events)
    }

    /// On several threads, if `entry_count` makes that worth it.
    pub(super) fn for_each_partition(
        &self,
        entry_count: usize,
        work: impl Fn(usize) -> Result<(), StoreError> + Sync,
    ) -> Result<(), StoreError> {
        let count = self.partition_count();
        if entry_count < 4096 {
            return (0..count).try_for_each(work);
        }
        let threads = std::thread::available_parallelism().map_or(1, NonZero::get).min(count);
        let share = |first| (first..count).step_by(threads).try_for_each(&work);
        std::thread::scope(|scope| {
            let start =
                |first| std::thread::Builder::new().spawn_scoped(scope, move || share(first));
            let others = (1..threads).map(start).collect::<Result<Vec<_>, _>>()?;
            let lost = |_| StoreError::Index("a thread has ended".into());
            others.into_iter().fold(share(0), |all, other| all.and(other.join().map_err(lost)?))
        })
    }

    pub(super) fn advance_generations<'e>(&self, entries: impl Iterator<Item = &'e Entry>) {
        for name in entries.filter_map(|entry| entry.change.name.as_ref()) {
            self.name_generations.advance(self.ids.of_name(name.coordinate.as_str()));
        }
    }

    /// All that `change` does is saved together. If it fails, nothing is saved from then on.
    pub(super) fn change_partition(
        &self,
        number: usize,
        change: impl FnOnce(&mut Batch<'_>) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let partition = &self.partitions[number];
        let _one_at_a_time = lock(&partition.applying);
        self.check_whole()?;
        let table = &partition.table(true);
        let changed = change(&mut Batch { ids: &self.ids, table, active: None, locked_count: 0 });
        if let Err(error) = &changed {
            self.is_broken.store(true, Relaxed);
            self.exit_if_serving(error);
        }
        if partition.active_len() >= self.save_entries {
            partition.save_wanted.notify();
        }
        changed
    }
}

/// Changes to one partition's active table.
pub(super) struct Batch<'a> {
    ids: &'a Ids,
    table: &'a Table,
    active: Option<RwLockWriteGuard<'a, Recent>>,
    locked_count: usize,
}

impl<'a> Batch<'a> {
    pub(super) fn active(&mut self) -> &mut Recent {
        self.active.get_or_insert_with(|| write_lock(&self.table.tables.active))
    }

    /// Lets go of the active table, which reading needs.
    pub(super) fn table(&mut self) -> &'a Table {
        (self.active, self.locked_count) = (None, 0);
        self.table
    }

    fn hold(&mut self, entry: &Entry) -> Changed {
        if !entry.change.detach {
            self.active().hold(entry);
        }
        Changed::new()
    }

    /// Readers see all of a record or none, since it goes in under one lock.
    fn apply(&mut self, entry: &Entry, known: Option<&Known>) -> Result<Changed, StoreError> {
        self.locked_count += 1;
        if self.locked_count > ENTRIES_PER_LOCK {
            self.table();
        }
        let (change, ids, looked_up) = (&entry.change, self.ids, &mut None);
        let Some(name) = &change.name else {
            self.active().progress.note(change);
            return Ok(self.hold(entry));
        };
        let Known { node, layers } = match known {
            Some(known) => known,
            None => looked_up.insert(self.table().known(ids, name)?),
        };
        let mut changed = self.hold(entry);
        let active = self.active();
        for (layer, &old) in name.layers().zip(layers) {
            if set_layer(active, node, name, entry, layer, old) {
                changed.push(layer.0);
            }
        }
        if !entry.is_copy || !active.changes.contains_key(&change.seq) {
            active.changes.insert(change.seq, KeptChange::InRecord(entry.place()).encode());
        }
        active.progress.note(change);
        match (changed.is_empty(), change.detach) {
            (true, _) => {}
            (false, true) => self.prune_folders(name.coordinate.as_str())?,
            (false, false) => make_folders(active, ids, name.coordinate.as_str()),
        }
        Ok(changed)
    }

    fn prune_folders(&mut self, coordinate: &str) -> Result<(), StoreError> {
        let (ids, mut path) = (self.ids, keys::split_row(coordinate).0);
        while path != "//" && self.table().first(&ids.children(path), &[])?.is_none() {
            self.active().names.insert(keys::join(&[&ids.node(path), &[FOLDER]]), None);
            path = keys::split_row(path).0;
        }
        Ok(())
    }
}

/// Without a look at what is saved, since writing a folder again costs less.
fn make_folders(active: &mut Recent, ids: &Ids, coordinate: &str) {
    let mut path = keys::split_row(coordinate).0;
    while path != "//" {
        let key = keys::join(&[&ids.node(path), &[FOLDER]]);
        if let Some(Some(_)) = active.names.insert(key, Some(Value::new())) {
            return;
        }
        path = keys::split_row(path).0;
    }
}

/// The highest number decides whether a version is indexed, and the latest copy is the one to read.
/// True if the version enters the index or leaves it.
pub(super) fn set_layer(
    active: &mut Recent,
    node: &[u8],
    name: &Name,
    entry: &Entry,
    (hash, signer): (Hash, Option<Verifier>),
    old: Status,
) -> bool {
    let (seq, place, is_put) = (entry.change.seq, entry.place(), !entry.change.detach);
    let old_bytes = match old {
        Status::Unknown => 0,
        Status::Detached { seq: its } if its < seq => 0,
        Status::Indexed { seq: its, place: at, bytes }
            if (its, at.segment) < (seq, place.segment) =>
        {
            bytes
        }
        _ => return false,
    };
    let bytes =
        if is_put { entry.change.counted_bytes(hash, entry.location.len.into()) } else { 0 };
    active.latest_tai = active.latest_tai.max(name.tai);
    active.add_usage(name.coordinate.group(), (bytes as i64).wrapping_sub(old_bytes as i64));
    let mut set = |list, rest: &[u8]| {
        let value = is_put.then(|| Indexed { seq, place }.followed_by(rest));
        active.names.insert(keys::of_version(node, list, name.tai, hash), value);
    };
    match signer {
        None => set(None, &keys::number(bytes)),
        Some(signer) => {
            set(None, [signer.0, name.plex].as_flattened());
            set(Some(signer), &[]);
        }
    }
    if !is_put || matches!(old, Status::Detached { .. }) {
        active.has_detachments = true;
        active.names.insert(keys::of_detached(node, hash), (!is_put).then(|| keys::number(seq)));
    }
    old.is_indexed() != is_put
}
