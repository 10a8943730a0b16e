//! One fetch, which all the readers of its address share.

use std::sync::OnceLock;
use std::time::Instant;

use super::era::Era;
use super::key::Key;
use super::memory::Held;
use crate::packet::Urc;
use crate::runtime::Notifier;
use crate::store::Stored;
use crate::wire::Refusal;

/// What an origin says of an address.
#[derive(Clone)]
pub(super) enum Answer {
    Packet(Stored),
    Absent,
    Forbidden(Refusal),
}

/// Why there is no answer.
#[derive(Clone)]
pub(super) struct Failure {
    pub(super) refusal: Refusal,
    /// Another connection might do better.
    pub(super) is_link_lost: bool,
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self { refusal, is_link_lost: false }
    }
}

/// The result of work that another thread does.
pub(super) struct Promise<T> {
    outcome: OnceLock<Result<T, Failure>>,
    done: Notifier,
    pub(super) made_at: Instant,
}

impl<T: Clone> Promise<T> {
    pub(super) fn new() -> Self {
        Self { outcome: OnceLock::new(), done: Notifier::default(), made_at: Instant::now() }
    }

    pub(super) fn fulfil(&self, outcome: Result<T, Failure>) {
        let _ = self.outcome.set(outcome);
        self.done.notify();
    }

    pub(super) async fn wait_until(&self, deadline: Instant) -> Option<Result<T, Failure>> {
        self.done.wait_until(deadline, || self.outcome.get().cloned()).await
    }
}

/// How the edge stood with the origin when a fetch began.
#[derive(Clone, Copy)]
pub(super) struct Stamp {
    /// What its answer is kept with.
    pub(super) era: Era,
    pub(super) is_watched: bool,
    pub(super) link_id: u64,
    /// The feed may leave out names that can be read, so the answer is kept only if its name is listed.
    pub(super) checks_listing: bool,
}

pub(super) struct Flight {
    pub(super) address: Urc,
    pub(super) key: Key,
    pub(super) origin: usize,
    pub(super) stamp: Stamp,
    /// What the cache had, and could not vouch for.
    pub(super) held: Option<Held>,
    /// That of its first reader, which pays if it finds nothing.
    pub(super) network: Option<u64>,
    pub(super) promise: Promise<Answer>,
}
