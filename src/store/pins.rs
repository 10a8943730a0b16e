//! Keeps gc away from what a write refers to, from its look-up until it has been committed.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard};

use crossbeam_utils::CachePadded;
use foldhash::{HashMap, HashSet};

use super::record::LARGE_DATA_BYTES;
use crate::access::parse_delegate;
use crate::packet::{Hash, Head, Kind, Manifest};
use crate::runtime::lock;

/// The packets that a packet needs and does not hold: its large Blob, its pieces, and the member
/// lists that it pins.
pub(crate) fn references(head: &Head<'_>) -> Vec<Hash> {
    let mut hashes = Vec::from_iter((head.frame.data_len > LARGE_DATA_BYTES).then_some(head.blob));
    if let Ok(Some(manifest)) = Manifest::from_head(head) {
        hashes.extend(manifest.links.iter().map(|link| link.hash));
    }
    if let Some(plex) = head.plex.filter(|plex| plex.api == "admin/members") {
        let pinned = |line| parse_delegate(line, plex.group, None)?.1.hash;
        hashes.extend(plex.headers.all("Member-Delegate").filter_map(pinned));
    }
    hashes
}

/// Threads take these in turn, so that shards do not share a lock.
const STRIPES: usize = 64;

thread_local! {
    static STRIPE: usize = {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        NEXT.fetch_add(1, SeqCst) % STRIPES
    };
}

pub(super) struct Pins {
    held: [CachePadded<Mutex<HashMap<Hash, usize>>>; STRIPES],
    /// Only while gc runs must a pin look at the candidates.
    pub(super) is_collecting: AtomicBool,
    marks: Mutex<Marks>,
}

#[derive(Default)]
pub(super) struct Marks {
    /// What gc means to drop, unless somebody turns out to need it.
    pub(super) candidates: HashSet<Hash>,
    /// Plexes and Seals that were candidates, and whose own references gc has yet to mark.
    pub(super) newly_live: Vec<Hash>,
}

impl Marks {
    pub(super) fn mark_live(&mut self, hash: Hash) {
        if self.candidates.remove(&hash) && hash.kind != Kind::Blob {
            self.newly_live.push(hash);
        }
    }
}

impl Pins {
    pub(super) fn new() -> Self {
        let held = std::array::from_fn(|_| CachePadded::default());
        Self { held, is_collecting: false.into(), marks: Mutex::default() }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Marks> {
        lock(&self.marks)
    }

    pub(super) fn add_candidate_unless_pinned(&self, hash: Hash) {
        let mut marks = self.lock();
        if !self.held.iter().any(|held| lock(held).contains_key(&hash)) {
            marks.candidates.insert(hash);
        }
    }

    pub(super) fn pin(&self, hashes: Vec<Hash>) -> Option<Pin<'_>> {
        if hashes.is_empty() {
            return None;
        }
        let held = &*self.held[STRIPE.with(|stripe| *stripe)];
        let mut counts = lock(held);
        hashes.iter().for_each(|&hash| *counts.entry(hash).or_default() += 1);
        drop(counts);
        if self.is_collecting.load(SeqCst) {
            let mut marks = self.lock();
            hashes.iter().for_each(|&hash| marks.mark_live(hash));
        }
        Some(Pin { held, hashes })
    }
}

pub(crate) struct Pin<'a> {
    held: &'a Mutex<HashMap<Hash, usize>>,
    hashes: Vec<Hash>,
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let mut held = lock(self.held);
        for hash in &self.hashes {
            if let Some(count @ 2..) = held.remove(hash) {
                held.insert(*hash, count - 1);
            }
        }
    }
}
