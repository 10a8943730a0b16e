//! The damaged records that reads have met since the start.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use foldhash::HashMap;

use super::StoreError;
use crate::packet::Hash;
use crate::runtime::{Notifier, lock};

/// Damage beyond this is still reported at each read, but not remembered.
const MAX_HASHES: usize = 100_000;

#[derive(Default)]
pub(crate) struct Damage {
    /// For each packet that cannot be read: the hash whose record is at fault, which is its own or
    /// its large Blob's. It counts while that hash is here too.
    known: Mutex<HashMap<Hash, Hash>>,
    /// Spares a sound store the lock.
    has_any: AtomicBool,
    has_new_report: AtomicBool,
    pub(crate) reported: Notifier,
}

impl Damage {
    pub(super) fn report(&self, packet: Hash, faulty: Hash) -> StoreError {
        let error = StoreError::Damaged(faulty);
        tracing::error!("{error}");
        let mut known = lock(&self.known);
        if known.len() < MAX_HASHES {
            known.extend([(packet, faulty), (faulty, faulty)]);
            self.has_any.store(true, SeqCst);
        }
        drop(known);
        self.has_new_report.store(true, SeqCst);
        self.reported.notify();
        error
    }

    /// Whether a read has met damage since the last call.
    pub(crate) fn take_new_report(&self) -> bool {
        self.has_new_report.swap(false, SeqCst)
    }

    pub(super) fn contains(&self, hash: Hash) -> bool {
        self.has_any.load(SeqCst) && {
            let known = lock(&self.known);
            known.get(&hash).is_some_and(|faulty| known.get(faulty) == Some(faulty))
        }
    }

    /// The packets to store again.
    pub(crate) fn faulty_hashes(&self) -> Vec<Hash> {
        let mut known = lock(&self.known);
        let faulty =
            foldhash::HashSet::from_iter(known.iter().filter(|it| it.0 == it.1).map(|it| *it.0));
        known.retain(|_, its| faulty.contains(its));
        faulty.into_iter().collect()
    }

    /// For hashes that have a sound record now, or none, or whose damage the next read is to find anew.
    pub(crate) fn end(&self, hashes: impl IntoIterator<Item = Hash>) {
        if self.has_any.load(SeqCst) {
            let mut known = lock(&self.known);
            for hash in hashes {
                if known.get(&hash) == Some(&hash) {
                    known.remove(&hash);
                }
            }
            self.has_any.store(!known.is_empty(), SeqCst);
        }
    }
}
