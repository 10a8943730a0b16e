use foldhash::HashSet;

use crate::edge::cache::key::Key;

/// The keys that have lately left the small queue without a hit. One that is fetched again was
/// wanted after all.
#[derive(Default)]
pub(super) struct Ghosts {
    young: HashSet<u32>,
    old: HashSet<u32>,
}

impl Ghosts {
    /// It keeps at most about `limit`.
    pub(super) fn insert(&mut self, key: Key, limit: usize) {
        if self.young.len() > limit / 2 {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.insert(key.fingerprint() as u32);
    }

    pub(super) fn take(&mut self, key: Key) -> bool {
        let fingerprint = key.fingerprint() as u32;
        self.young.remove(&fingerprint) || self.old.remove(&fingerprint)
    }
}
