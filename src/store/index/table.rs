//! One partition's recent changes and saved blocks, read as one ordered map.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, RwLock};

use arc_swap::Guard;
use smallvec::SmallVec;

use super::block::Block;
use super::keys::{self, CHANGES, Key, NAMES, Value};
use super::recent::Recent;
use super::snapshot::{BlockRef, Snapshot};
use crate::packet::Tai;
use crate::runtime::{Notifier, read_lock};
use crate::store::StoreError;

/// A write looks at its name's block and at that of its detachments, and a tip at up to two.
const REMEMBERED_BLOCKS: usize = 4;

type BlocksByPage = SmallVec<[(u64, Rc<Block>); REMEMBERED_BLOCKS]>;

/// A partition at one moment. Only the active table changes.
pub(super) struct Tables {
    pub(super) active: Arc<RwLock<Recent>>,
    /// On its way to the disk. It stays here until it has arrived, so no reader misses it.
    pub(super) moving: Option<Arc<RwLock<Recent>>>,
    /// Its names have arrived, and its hashes have not.
    pub(super) has_saved_moving_names: bool,
    pub(super) stored: Arc<Snapshot>,
    /// The last field, so that the others have been dropped by the time that it notifies.
    released: NotifyOnDrop,
}

#[derive(Default, Clone)]
struct NotifyOnDrop(Arc<Notifier>);

impl Drop for NotifyOnDrop {
    fn drop(&mut self) {
        self.0.notify();
    }
}

impl Tables {
    pub(super) fn new(stored: impl Into<Arc<Snapshot>>) -> Self {
        let (active, moving, has_saved_moving_names, released) = Default::default();
        Self { active, moving, has_saved_moving_names, stored: stored.into(), released }
    }

    pub(super) fn without_moving(&self) -> Self {
        let (active, released) = (self.active.clone(), self.released.clone());
        Self { active, released, ..Self::new(self.stored.clone()) }
    }

    /// The active table becomes the moving one.
    pub(super) fn rotated(&self) -> Self {
        // Growing a hash table would hold the writer up for a millisecond.
        let mut next = Recent::default();
        next.holders.reserve(read_lock(&self.active).holders.len());
        Self {
            active: Arc::new(next.into()),
            moving: Some(self.active.clone()),
            ..self.without_moving()
        }
    }

    pub(super) fn with_saved_names(&self, stored: Snapshot) -> Self {
        let (moving, stored) = (self.moving.clone(), stored.into());
        Self { moving, has_saved_moving_names: true, stored, ..self.without_moving() }
    }

    /// Newest first.
    pub(super) fn recent(&self) -> impl Iterator<Item = &RwLock<Recent>> {
        std::iter::once(&*self.active).chain(self.moving.as_deref())
    }

    /// Notified whenever the last reader of earlier tables lets go of them.
    pub(super) fn released(&self) -> &Notifier {
        &self.released.0
    }
}

pub(super) struct Table {
    pub(super) tables: Guard<Arc<Tables>>,
    may_wait: bool,
    /// The last that were read.
    blocks: RefCell<BlocksByPage>,
}

impl Table {
    pub(super) fn new(tables: Guard<Arc<Tables>>, may_wait: bool) -> Self {
        Self { tables, may_wait, blocks: RefCell::default() }
    }

    pub(super) fn of_saved(stored: Arc<Snapshot>) -> Self {
        Self::new(Guard::from_inner(Tables::new(stored).into()), true)
    }

    /// Those whose names are not saved, newest first.
    fn recent(&self) -> impl Iterator<Item = &RwLock<Recent>> {
        self.tables.recent().take(if self.tables.has_saved_moving_names { 1 } else { 2 })
    }

    fn block(&self, found: &BlockRef) -> Result<Rc<Block>, StoreError> {
        let mut blocks = self.blocks.borrow_mut();
        let block = match blocks.iter().position(|block| block.0 == found.page) {
            Some(place) => blocks.remove(place).1,
            None => self.tables.stored.read(found, self.may_wait)?.into(),
        };
        blocks.truncate(REMEMBERED_BLOCKS - 1);
        blocks.insert(0, (found.page, block.clone()));
        Ok(block)
    }

    /// It may pass over what does not start with `prefix`.
    fn seek_saved(
        &self,
        prefix: &[u8],
        from: &[u8],
        forwards: bool,
    ) -> Result<Option<(Key, Value)>, StoreError> {
        let find = |key: &[u8], forwards| self.tables.stored.find(key, forwards, self.may_wait);
        let seek_in = |found: Option<&BlockRef>| {
            let Some(block) = found.map(|it| self.block(it)).transpose()? else { return Ok(None) };
            Ok(block.seek(from, forwards).map(|(key, value)| (key, Value::from_slice(value))))
        };
        let own = find(from, true)?;
        let neighbour = match (seek_in(own.as_ref())?, own) {
            (Some(entry), _) => return Ok(Some(entry)),
            (None, _) if !forwards => find(from, false)?.filter(|it| it.bound[..] > *prefix),
            (None, Some(own)) if own.bound.starts_with(prefix) => find(&own.bound, true)?,
            (None, _) => None,
        };
        seek_in(neighbour.as_ref())
    }

    pub(super) fn get_saved(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        Ok(self.seek_saved(key, key, true)?.filter(|it| it.0[..] == *key).map(|it| it.1))
    }

    /// The value of a key of a version with this TAI. A new version is usually later than
    /// all that a table has, and then no page is read for it.
    pub(super) fn get_version(&self, key: &[u8], tai: Tai) -> Result<Option<Value>, StoreError> {
        for table in self.recent().map(read_lock) {
            let may_have = tai <= table.latest_tai && (key[0] == NAMES || table.has_detachments);
            if may_have && let Some(value) = table.names.get(key) {
                return Ok(value.clone());
            }
        }
        if tai.as_nanos() > self.tables.stored.meta.latest_tai {
            Ok(None)
        } else {
            self.get_saved(key)
        }
    }

    /// The first entry under `prefix` that is at or after `prefix` followed by `from`.
    pub(super) fn first(
        &self,
        prefix: &[u8],
        from: &[u8],
    ) -> Result<Option<(Key, Value)>, StoreError> {
        self.seek(prefix, keys::join(&[prefix, from]), true)
    }

    /// The last entry under `prefix`, after which come at most a TAI and a digest.
    pub(super) fn last(&self, prefix: &[u8]) -> Result<Option<(Key, Value)>, StoreError> {
        self.last_before(prefix, &[0xff; 41])
    }

    /// The last entry under `prefix` that is before `prefix` followed by `end`.
    pub(super) fn last_before(
        &self,
        prefix: &[u8],
        end: &[u8],
    ) -> Result<Option<(Key, Value)>, StoreError> {
        self.seek(prefix, keys::join(&[prefix, end]), false)
    }

    fn seek(
        &self,
        prefix: &[u8],
        mut from: Key,
        forwards: bool,
    ) -> Result<Option<(Key, Value)>, StoreError> {
        loop {
            let saved = self.seek_saved(prefix, &from, forwards)?;
            let recent = self.recent().map(|table| read_lock(table).seek(&from, forwards));
            let candidates = recent.chain([saved.map(|(key, value)| (key, Some(value)))]).flatten();
            // Of equal keys the first is taken, which is the newest.
            let nearest =
                candidates.min_by(|a, b| if forwards { a.0.cmp(&b.0) } else { b.0.cmp(&a.0) });
            match nearest.filter(|(key, _)| key.starts_with(prefix)) {
                None => return Ok(None),
                Some((key, Some(value))) => return Ok(Some((key, value))),
                Some((removed, None)) => {
                    from = removed;
                    from.extend(forwards.then_some(0));
                }
            }
        }
    }

    /// Every entry under `prefix`.
    pub(super) fn all(&self, prefix: &[u8]) -> Result<Vec<(Key, Value)>, StoreError> {
        let mut entries: Vec<(Key, Value)> = Vec::new();
        loop {
            let from = entries
                .last()
                .map_or(Key::new(), |(key, _)| keys::join(&[&key[prefix.len()..], &[0]]));
            match self.first(prefix, &from)? {
                Some(entry) => entries.push(entry),
                None => return Ok(entries),
            }
        }
    }

    /// The saved keys that start with `space`, a block at a time.
    pub(super) fn saved_keys(&self, space: u8) -> impl Iterator<Item = Result<Key, StoreError>> {
        let (mut from, mut keys) = (Key::from_slice(&[space]), Vec::new().into_iter());
        let mut next = move || {
            if keys.len() == 0
                && from[0] == space
                && let Some(found) = self.tables.stored.find(&from, true, self.may_wait)?
            {
                let block = self.block(&found)?;
                let mut entries = block.entries();
                let key = || entries.next().map(|_| Key::from_slice(&entries.key));
                (from, keys) = (found.bound, Vec::from_iter(std::iter::from_fn(key)).into_iter());
            }
            Ok(keys.next())
        };
        std::iter::from_fn(move || next().transpose())
    }

    pub(super) fn usage(&self, group: &str) -> Result<u64, StoreError> {
        let saved = self.get_saved(&keys::of_usage(group))?;
        let saved = saved.and_then(|value| keys::take_number(&mut &value[..])).unwrap_or(0);
        let recent = self.recent().filter_map(|table| read_lock(table).usage.get(group).copied());
        Ok(saved.saturating_add_signed(recent.sum()))
    }

    /// The first kept change at or after `seq`.
    pub(super) fn change_from(&self, seq: u64) -> Result<Option<(u64, Value)>, StoreError> {
        let saved = self.seek_saved(&[CHANGES], &keys::of_change(seq), true)?;
        let recent = self.recent().filter_map(|table| {
            read_lock(table).changes.range(seq..).next().map(|(&seq, value)| (seq, value.clone()))
        });
        let all = recent.chain(saved.map(|(key, value)| (keys::seq_of(&key), value)));
        Ok(all.min_by_key(|change| change.0))
    }
}
