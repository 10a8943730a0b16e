//! A moment that one thread moves, and that others test without a lock.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

const NEVER: u64 = u64::MAX;

#[derive(Debug)]
pub(crate) struct Deadline {
    start: Instant,
    /// After `start`.
    micros: AtomicU64,
}

impl Deadline {
    /// `None` never passes.
    pub(crate) fn new(moment: Option<Instant>) -> Self {
        let deadline = Self { start: Instant::now(), micros: NEVER.into() };
        deadline.set(moment);
        deadline
    }

    pub(crate) fn set(&self, moment: Option<Instant>) {
        let micros = moment.map(|moment| moment.duration_since(self.start).as_micros() as u64);
        self.micros.store(micros.unwrap_or(NEVER), SeqCst);
    }

    pub(crate) fn has_passed(&self) -> bool {
        let micros = self.micros.load(SeqCst);
        micros != NEVER && self.start.elapsed() >= Duration::from_micros(micros)
    }
}
