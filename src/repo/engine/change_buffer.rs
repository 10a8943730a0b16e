//! A cache edge's latest changes, for its own watchers: its origins' and its own, in one order.
//!
//! They are only in memory, so a cursor holds until the edge stops.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use super::events::{Announcement, Notice, old_cursor};
use crate::packet::{Prefix, Version, b64a};
use crate::repo::route::Route;
use crate::runtime::lock;
use crate::sign::random_bytes;
use crate::wire::{Refusal, RefusalKind};

/// About 60,000 changes.
const MAX_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub(crate) enum Buffered {
    Change(Announcement),
    Notice(Notice),
}

impl Buffered {
    fn bytes(&self) -> usize {
        size_of::<Self>()
            + if let Self::Change(change) = self { change.line.text().len() } else { 0 }
    }
}

struct OriginFeed {
    route: Arc<Route>,
    /// Why it cannot be watched at present.
    outage: Option<Refusal>,
    /// Changes before this number may have been missed.
    resumable_from: u64,
    is_complete: bool,
}

struct State {
    entries: VecDeque<Buffered>,
    next_seq: u64,
    bytes: usize,
    feeds: Vec<OriginFeed>,
}

impl State {
    fn first_seq(&self) -> u64 {
        self.next_seq - self.entries.len() as u64
    }

    fn push(&mut self, entry_at: impl FnOnce(u64) -> Buffered) {
        let entry = entry_at(self.next_seq);
        (self.next_seq, self.bytes) = (self.next_seq + 1, self.bytes + entry.bytes());
        self.entries.push_back(entry);
        while self.bytes > MAX_BYTES {
            self.bytes -= self.entries.pop_front().map_or(self.bytes, |oldest| oldest.bytes());
        }
    }

    fn push_notice(&mut self, origin: usize, ending: Option<Refusal>) {
        let route = self.feeds[origin].route.clone();
        self.push(|seq| Buffered::Notice(Notice { seq, route, ending }));
    }

    fn feeds_under<'a>(&'a self, prefix: &'a Prefix) -> impl Iterator<Item = &'a OriginFeed> {
        self.feeds.iter().filter(|feed| feed.route.concerns(prefix))
    }
}

pub(crate) struct ChangeBuffer {
    pub(super) epoch: String,
    state: Mutex<State>,
}

impl ChangeBuffer {
    pub(super) fn new(routes: &[Route]) -> Self {
        let feed = |route: &Route| OriginFeed {
            outage: Some(RefusalKind::Busy.because("this edge has not caught up with its origin")),
            route: Arc::new(route.clone()),
            resumable_from: 0,
            is_complete: false,
        };
        let feeds = routes.iter().map(feed).collect();
        let state = State { entries: VecDeque::new(), next_seq: 0, bytes: 0, feeds };
        Self { epoch: b64a::encode(&random_bytes::<12>()), state: state.into() }
    }

    pub(super) fn push_own(&self, announcements: Vec<Announcement>) {
        let mut state = lock(&self.state);
        for announcement in announcements {
            state.push(|seq| Buffered::Change(Announcement { seq, ..announcement }));
        }
    }

    /// A change at an origin, once the edge has dropped what it outdates.
    pub(crate) fn push_change(&self, is_detached: bool, version: &Version) {
        // An origin's configuration has no force here.
        let change = Announcement { is_config: false, ..Announcement::of(0, is_detached, version) };
        lock(&self.state).push(|seq| Buffered::Change(Announcement { seq, ..change }));
    }

    /// What the edge may see at this origin has changed, or may have.
    pub(crate) fn note_new_rules(&self, origin: usize) {
        let mut state = lock(&self.state);
        state.feeds[origin].is_complete = false;
        state.push_notice(origin, None);
    }

    /// Ends the streams that need this origin, and refuses new ones.
    pub(crate) fn note_outage(&self, origin: usize, refusal: Refusal) {
        let mut state = lock(&self.state);
        if state.feeds[origin].outage.replace(refusal.clone()).is_none() {
            state.push_notice(origin, Some(refusal));
        }
    }

    /// During an outage: some of this origin's changes will never be known.
    pub(crate) fn note_gap(&self, origin: usize) {
        let mut state = lock(&self.state);
        state.push_notice(origin, None);
        state.feeds[origin].resumable_from = state.next_seq;
    }

    pub(crate) fn note_in_step(&self, origin: usize, is_complete: bool) {
        let feed = &mut lock(&self.state).feeds[origin];
        (feed.outage, feed.is_complete) = (None, is_complete);
    }

    pub(in crate::repo) fn next_seq(&self) -> u64 {
        lock(&self.state).next_seq
    }

    /// Whether the origins tell of every change to what the edge may read under `prefix`.
    pub(super) fn is_complete(&self, prefix: &Prefix) -> bool {
        lock(&self.state).feeds_under(prefix).all(|feed| feed.is_complete)
    }

    /// Fails unless a watcher can be told of every change under `prefix`, from `seq` on or from now.
    pub(super) fn check(&self, prefix: &Prefix, seq: Option<u64>) -> Result<(), Refusal> {
        let state = lock(&self.state);
        if let Some(outage) = state.feeds_under(prefix).find_map(|feed| feed.outage.clone()) {
            return Err(outage);
        }
        let starts = state.feeds_under(prefix).map(|feed| feed.resumable_from);
        let resumable = starts.fold(state.first_seq(), u64::max)..=state.next_seq;
        if seq.is_none_or(|seq| resumable.contains(&seq)) { Ok(()) } else { Err(old_cursor()) }
    }

    /// The entries in `from..to`, or `None` if the first is no longer kept.
    pub(in crate::repo) fn read(&self, from: u64, to: u64) -> Option<Vec<Buffered>> {
        let state = lock(&self.state);
        let skipped = from.checked_sub(state.first_seq())? as usize;
        Some(state.entries.iter().skip(skipped).take((to - from) as usize).cloned().collect())
    }
}
