//! The work that waits for one origin's connections.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use super::flight::{Flight, Promise};
use crate::repo::{Page, PageRequest};
use crate::runtime::lock;

/// Each is a thread with a connection.
pub(super) const FETCHER_COUNT: usize = 8;
/// The rest stay free for names.
const MAX_LONG_RUNNING: usize = 6;
/// How many requests one connection has in flight.
const BATCH_FETCHES: usize = 64;
const MAX_SHORT_WAITING: usize = 8192;
const MAX_LONG_WAITING: usize = 1024;

pub(super) struct PageJob {
    pub(super) request: PageRequest,
    pub(super) promise: Promise<Page>,
}

pub(super) enum Job {
    /// They are pipelined.
    Fetches(Vec<Arc<Flight>>),
    LargePiece(Arc<Flight>),
    Page(Arc<PageJob>),
}

#[derive(Default)]
struct State {
    short: VecDeque<Arc<Flight>>,
    long: VecDeque<Job>,
    long_running: usize,
    sleeper_count: usize,
    /// One that is waking takes all that comes meanwhile, so no other is woken.
    is_waking: bool,
    is_closed: bool,
}

impl State {
    fn has_long_job(&self) -> bool {
        !self.long.is_empty() && self.long_running < MAX_LONG_RUNNING
    }

    fn has_job(&self) -> bool {
        self.has_long_job() || !self.short.is_empty()
    }

    fn must_wake(&mut self) -> bool {
        self.has_job() && self.sleeper_count > 0 && !std::mem::replace(&mut self.is_waking, true)
    }
}

pub(super) enum Taken {
    Job(Job),
    Nothing,
    Closed,
}

#[derive(Default)]
pub(super) struct JobQueue {
    state: Mutex<State>,
    arrived: Condvar,
}

impl JobQueue {
    /// False if too many are waiting.
    pub(super) fn push(&self, job: Job) -> bool {
        let mut state = lock(&self.state);
        match job {
            Job::Fetches(flights) if state.short.len() < MAX_SHORT_WAITING => {
                state.short.extend(flights)
            }
            Job::LargePiece(_) | Job::Page(_) if state.long.len() < MAX_LONG_WAITING => {
                state.long.push_back(job)
            }
            _ => return false,
        }
        if state.must_wake() {
            drop(state);
            self.arrived.notify_one();
        }
        true
    }

    /// `has_ended_long` says that the caller's last job was no batch of fetches.
    pub(super) fn take(&self, has_ended_long: bool, wait: Duration) -> Taken {
        let mut state = lock(&self.state);
        state.long_running -= usize::from(has_ended_long);
        while !state.has_job() && !state.is_closed {
            state.sleeper_count += 1;
            let slept;
            (state, slept) =
                self.arrived.wait_timeout(state, wait).unwrap_or_else(PoisonError::into_inner);
            (state.sleeper_count, state.is_waking) = (state.sleeper_count - 1, false);
            if slept.timed_out() && !state.has_job() {
                return Taken::Nothing;
            }
        }
        if state.is_closed {
            return Taken::Closed;
        }
        let long = if state.has_long_job() { state.long.pop_front() } else { None };
        state.long_running += usize::from(long.is_some());
        let count = state.short.len().min(BATCH_FETCHES);
        let job = long.unwrap_or_else(|| Job::Fetches(state.short.drain(..count).collect()));
        if state.must_wake() {
            self.arrived.notify_one();
        }
        Taken::Job(job)
    }

    pub(super) fn close(&self) {
        lock(&self.state).is_closed = true;
        self.arrived.notify_all();
    }
}
