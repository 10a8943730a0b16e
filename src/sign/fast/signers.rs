//! Which signers have a table, within a budget.

use std::cell::Cell;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::table::Table;
use crate::packet::Verifier;
use crate::sign::SecretKey;

/// A table costs about as much as fifty slow checks.
const CHECKS_BEFORE_TABLE: u8 = 16;
const CANDIDATES: usize = 1 << 15;
/// A table that has been used within this time is never given up.
const MIN_IDLE_TIME: Duration = Duration::from_secs(3);

/// A signer without a table: part of its hash, and how far it is ahead of others in its place.
#[derive(Clone, Copy, Default)]
struct Candidate {
    tag: u32,
    count: u8,
}

pub(crate) struct Signers {
    tables: HashMap<Verifier, (Arc<Table>, Cell<Instant>)>,
    capacity: usize,
    candidates: Box<[Candidate]>,
}

impl Signers {
    pub(crate) fn new(budget_bytes: usize) -> Self {
        Self {
            tables: HashMap::default(),
            capacity: budget_bytes / Table::SIGNER_BYTES,
            candidates: vec![Candidate::default(); CANDIDATES].into(),
        }
    }

    pub(crate) fn table(&self, signer: &Verifier, now: Instant) -> Option<&Table> {
        if *signer == SecretKey::anonymous().verifier() {
            return Table::of_anonymous();
        }
        let (table, used_at) = self.tables.get(signer)?;
        used_at.set(now);
        Some(table)
    }

    /// Counts a good signature. True if its signer is due a table and there is room for one.
    /// A key that is seen only a few times never gets that far.
    pub(crate) fn should_build_table(&mut self, signer: &Verifier, now: Instant) -> bool {
        if *signer == SecretKey::anonymous().verifier() || self.tables.contains_key(signer) {
            return false;
        }
        let hash = self.tables.hasher().hash_one(signer);
        let (candidate, tag) =
            (&mut self.candidates[hash as usize % CANDIDATES], (hash >> 32) as u32);
        match (candidate.tag == tag, candidate.count) {
            (true, _) => candidate.count += 1,
            (false, 0 | 1) => *candidate = Candidate { tag, count: 1 },
            (false, _) => candidate.count -= 1,
        }
        if candidate.count < CHECKS_BEFORE_TABLE {
            return false;
        }
        candidate.count = 0;
        self.tables.len() < self.capacity || self.evictable(now).is_some()
    }

    fn evictable(&self, now: Instant) -> Option<Verifier> {
        let (signer, (_, used_at)) =
            self.tables.iter().min_by_key(|(_, (_, used_at))| used_at.get())?;
        (now.saturating_duration_since(used_at.get()) > MIN_IDLE_TIME).then_some(*signer)
    }

    /// Keeps the table if there is room, or if another has fallen out of use.
    pub(crate) fn insert(&mut self, signer: Verifier, table: Arc<Table>, now: Instant) {
        if self.tables.len() >= self.capacity {
            let Some(evictable) = self.evictable(now) else { return };
            self.tables.remove(&evictable);
        }
        self.tables.insert(signer, (table, Cell::new(now)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_anonymous_key_has_a_table_without_a_budget_and_shards_share_the_others() {
        Table::build_permanent();
        let (anonymous, other) =
            (SecretKey::anonymous().verifier(), SecretKey::generate().verifier());
        assert!(Signers::new(0).table(&anonymous, Instant::now()).is_some());
        let [first, second] = [(); 2].map(|()| Table::of_signer(&other).unwrap());
        assert!(Arc::ptr_eq(&first, &second));
    }

    #[test]
    fn a_flood_neither_pushes_out_a_regular_signer_nor_passes_the_budget() {
        let keys =
            ["regular", "other", "late"].map(|name| SecretKey::from_text(name).unwrap().verifier());
        let (mut signers, start, mut rng) = (
            Signers::new(2 * Table::SIGNER_BYTES + 1),
            Instant::now(),
            fastrand::Rng::with_seed(1),
        );
        let come_back = |signers: &mut Signers, key: &Verifier, now| {
            let is_due = (0..3 * CHECKS_BEFORE_TABLE).any(|_| signers.should_build_table(key, now));
            signers.insert(*key, Table::of_signer(key).unwrap(), now);
            is_due
        };
        assert!(
            come_back(&mut signers, &keys[0], start) && come_back(&mut signers, &keys[1], start)
        );
        assert!(!come_back(&mut signers, &keys[2], start + Duration::from_secs(1)));

        let much_later = start + Duration::from_secs(3600);
        for _ in 0..200_000 {
            assert!(
                !signers
                    .should_build_table(&Verifier(std::array::from_fn(|_| rng.u8(..))), much_later)
            );
        }
        assert!(signers.table(&keys[0], much_later).is_some());
        assert!(come_back(&mut signers, &keys[2], much_later));
        assert_eq!(keys.map(|key| signers.table(&key, much_later).is_some()), [true, false, true]);
    }
}
