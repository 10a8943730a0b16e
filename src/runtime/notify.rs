//! Waiting for what another thread brings about, from a shard or from a plain thread.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst, fence};
use std::time::{Duration, Instant};

use event_listener::{Event, Listener};

use super::clock::until;
use super::remote_wake::from_any_thread;

/// Whoever may have made a condition true calls [`Self::notify`] afterwards.
#[derive(Default)]
pub(crate) struct Notifier {
    event: Event,
    /// Spares a notification the event's lock while nobody waits.
    waiter_count: AtomicUsize,
}

struct Waiting<'a>(&'a AtomicUsize);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Notifier {
    pub(crate) fn notify(&self) {
        fence(SeqCst);
        if self.waiter_count.load(SeqCst) > 0 {
            self.event.notify(usize::MAX);
        }
    }

    fn begin_waiting(&self) -> Waiting<'_> {
        self.waiter_count.fetch_add(1, SeqCst);
        Waiting(&self.waiter_count)
    }

    /// Waits until `condition` gives something.
    pub(crate) async fn wait<T>(&self, mut condition: impl FnMut() -> Option<T>) -> T {
        if let Some(value) = condition() {
            return value;
        }
        let _waiting = self.begin_waiting();
        loop {
            let listener = self.event.listen();
            match condition() {
                Some(value) => return value,
                None => from_any_thread(listener).await,
            }
        }
    }

    /// As [`Self::wait`], on a shard. `None` if `deadline` passes first.
    pub(crate) async fn wait_until<T>(
        &self,
        deadline: Instant,
        condition: impl FnMut() -> Option<T>,
    ) -> Option<T> {
        until(deadline, self.wait(condition)).await
    }

    /// As [`Self::wait_until`], for a thread that is no shard.
    pub(crate) fn block_until<T>(
        &self,
        deadline: Instant,
        mut condition: impl FnMut() -> Option<T>,
    ) -> Option<T> {
        let _waiting = self.begin_waiting();
        loop {
            let listener = self.event.listen();
            if let Some(value) = condition() {
                return Some(value);
            }
            if listener.wait_deadline(deadline).is_none() {
                return condition();
            }
        }
    }
}

/// Tells background threads to end, and cuts their pauses short.
#[derive(Default)]
pub(crate) struct StopFlag {
    is_set: AtomicBool,
    changed: Notifier,
}

impl StopFlag {
    pub(crate) fn set(&self) {
        self.is_set.store(true, SeqCst);
        self.changed.notify();
    }

    pub(crate) fn is_set(&self) -> bool {
        self.is_set.load(SeqCst)
    }

    /// Blocks for `time`. False as soon as the flag is set.
    pub(crate) fn pause(&self, time: Duration) -> bool {
        self.changed.block_until(Instant::now() + time, || self.is_set().then_some(())).is_none()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::runtime::start_shard;

    #[test]
    fn a_shard_and_a_thread_take_turns_without_a_lost_wake_up() {
        const TURNS: usize = 2000;
        let shared = Arc::new((Notifier::default(), AtomicUsize::new(0)));
        let (on_shard, deadline) = (shared.clone(), Instant::now() + Duration::from_secs(120));
        let shard = start_shard("turns".into(), None, move || async move {
            let (notifier, turn) = &*on_shard;
            for own in (1..TURNS).step_by(2) {
                notifier.wait_until(deadline, || (turn.load(SeqCst) == own).then_some(())).await;
                turn.fetch_add(1, SeqCst);
                notifier.notify();
            }
        });
        let (notifier, turn) = &*shared;
        for own in (0..TURNS).step_by(2) {
            notifier.block_until(deadline, || (turn.load(SeqCst) == own).then_some(())).unwrap();
            turn.fetch_add(1, SeqCst);
            notifier.notify();
        }
        shard.unwrap().join().unwrap();
        assert!(Instant::now() < deadline, "a wait ended only by its deadline");
    }
}
