//! Where each cached record is, in memory.

use std::num::NonZeroU16;
use std::sync::{Mutex, MutexGuard};

use foldhash::HashMap;

use super::record::{Place, SegmentId};
use crate::edge::cache::era::Era;
use crate::edge::cache::key::Key;
use crate::runtime::lock;

const STRIPES: usize = 1024;
/// How many turns of the main queue a record can earn.
const MAX_HITS: u8 = 3;

#[derive(Clone, Copy)]
pub(in crate::edge::cache) struct Slot {
    pub(super) place: Place,
    pub(in crate::edge::cache) len: u32,
    pub(in crate::edge::cache) era: Era,
    pub(super) hits: u8,
    /// When its whole body was last found intact, in seconds from the start that wrap around.
    pub(super) checked_at: Option<NonZeroU16>,
}

/// With its stripe it has over 73 bits of a key, and each record that is read is checked against all.
type Fingerprint = [u8; 8];

pub(super) struct Index(Box<[Mutex<HashMap<Fingerprint, Slot>>]>);

fn short(key: Key) -> Fingerprint {
    key.fingerprint().to_le_bytes()
}

impl Index {
    pub(super) fn new() -> Self {
        Self((0..STRIPES).map(|_| Mutex::default()).collect())
    }

    fn stripe(&self, key: Key) -> MutexGuard<'_, HashMap<Fingerprint, Slot>> {
        // The last stripe gets twice the keys of the first, so that they do not all double at once.
        let (even, end) = (key.place(1 << 20) as u64, 1 << 20);
        lock(&self.0[(even * (4 * end - even) * STRIPES as u64 / (3 * end * end)) as usize])
    }

    pub(super) fn get(&self, key: Key) -> Option<Slot> {
        self.stripe(key).get(&short(key)).copied()
    }

    /// Gives the slot that it replaces.
    pub(super) fn insert(&self, key: Key, slot: Slot) -> Option<Slot> {
        self.stripe(key).insert(short(key), slot)
    }

    pub(super) fn remove(&self, key: Key) -> Option<Slot> {
        self.stripe(key).remove(&short(key))
    }

    pub(super) fn note_hit(&self, key: Key) {
        if let Some(slot) = self.stripe(key).get_mut(&short(key)) {
            slot.hits = MAX_HITS.min(slot.hits + 1);
        }
    }

    /// False, and no change, unless the record of `key` is still at `place`.
    pub(super) fn change_at(
        &self,
        key: Key,
        place: Place,
        change: impl FnOnce(Slot) -> Option<Slot>,
    ) -> bool {
        let mut stripe = self.stripe(key);
        let Some(slot) = stripe.get_mut(&short(key)).filter(|slot| slot.place == place) else {
            return false;
        };
        match change(*slot) {
            Some(changed) => *slot = changed,
            None => drop(stripe.remove(&short(key))),
        }
        true
    }

    /// It looks at every entry, and gives how many it has removed.
    pub(super) fn remove_all_in(&self, segment: SegmentId) -> usize {
        let remove = |stripe| {
            lock::<HashMap<_, Slot>>(stripe).extract_if(|_, it| it.place.segment == segment).count()
        };
        self.0.iter().map(remove).sum()
    }

    pub(super) fn len(&self) -> usize {
        self.0.iter().map(|stripe| lock(stripe).len()).sum()
    }
}
