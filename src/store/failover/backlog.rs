//! The batches that are durable here and in no tail yet, in the order in which they became so.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::position::Position;
use super::tail::Head;
use crate::runtime::{Notifier, lock};
use crate::store::catalog::{Catalog, TailMark, random_name};

/// A tail takes batches until it has this much.
const CUT_BYTES: usize = 8 << 20;
/// With more waiting, closed segments are the cheaper way to catch up.
const MAX_CUTS: usize = 128;

/// What one tail adds. A packet is written after its Blob is durable, so no cut parts the two.
pub(super) struct Cut {
    /// How long segments have become.
    pub(super) ends: BTreeMap<u32, u32>,
    pub(super) below: u64,
    pub(super) successor: Option<String>,
    /// Of its last batch.
    pub(super) ticket: u64,
    bytes: usize,
    begun: Instant,
}

#[derive(Default)]
struct State {
    cuts: VecDeque<Cut>,
    last_ticket: u64,
    /// Somebody waits for the batches up to this one.
    wanted_ticket: u64,
    /// When the cut that is on its way began.
    taken_at: Option<Instant>,
    /// Known once this server has the prefix, and that has tails.
    position: Option<Position>,
    /// No tail can follow the last, so the next catalog must let standbys start anew.
    needs_checkpoint: bool,
    /// Batches are not even noted, since no checkpoint has begun that they could follow.
    has_gap: bool,
    has_ended: bool,
}

/// Where the tails stood just before a checkpoint.
pub(in crate::store) struct Bookmark {
    pub(in crate::store) mark: TailMark,
    /// The catalog takes the place of the batches up to this ticket.
    pub(in crate::store) skipped_ticket: Option<u64>,
}

#[derive(Default)]
pub(in crate::store) struct Backlog {
    state: Mutex<State>,
    shipped_ticket: AtomicU64,
    /// There may be a tail to send.
    pub(super) grown: Notifier,
    /// The bucket has more, or those who wait for it have something else to see to.
    pub(in crate::store) shipped: Notifier,
}

impl State {
    fn is_shipping(&self) -> bool {
        self.position.is_some() && !self.needs_checkpoint && !self.has_ended
    }

    fn note_gap(&mut self) {
        self.cuts.clear();
        (self.needs_checkpoint, self.has_gap, self.taken_at) = (true, true, None);
    }
}

impl Backlog {
    /// Gives a ticket. `change` runs under the lock, so that it sees no batch that is not queued.
    pub(super) fn add(&self, bytes: usize, is_wanted: bool, change: impl FnOnce(&mut Cut)) -> u64 {
        let mut state = lock(&self.state);
        state.last_ticket += 1;
        let ticket = state.last_ticket;
        let open = state.cuts.pop_back_if(|cut| cut.bytes < CUT_BYTES);
        let is_news = is_wanted || open.is_none();
        let mut cut = open.unwrap_or_else(|| {
            let (ends, begun) = (BTreeMap::new(), Instant::now());
            Cut { ends, below: 0, successor: None, ticket, bytes: 0, begun }
        });
        (cut.ticket, cut.bytes) = (ticket, cut.bytes + bytes);
        change(&mut cut);
        state.cuts.push_back(cut);
        if state.has_gap || state.cuts.len() > MAX_CUTS {
            state.note_gap();
        }
        if is_wanted {
            state.wanted_ticket = ticket;
        }
        drop(state);
        if is_news {
            self.grown.notify();
        }
        ticket
    }

    pub(super) fn has_shipped(&self, ticket: u64) -> bool {
        self.shipped_ticket.load(SeqCst) >= ticket
    }

    /// `None` while there is nothing to send, and otherwise whether it should go at once.
    pub(super) fn urgency(&self) -> Option<bool> {
        let state = lock(&self.state);
        let has_work = state.is_shipping() && (state.taken_at.is_some() || !state.cuts.is_empty());
        has_work.then(|| state.cuts.len() > 1 || !self.has_shipped(state.wanted_ticket))
    }

    pub(super) fn is_empty(&self) -> bool {
        lock(&self.state).cuts.is_empty()
    }

    pub(super) fn position(&self) -> Option<Position> {
        lock(&self.state).position.clone()
    }

    /// Whether the tail with this number is the one to send.
    pub(super) fn awaits(&self, number: u64) -> bool {
        let state = lock(&self.state);
        state.is_shipping() && state.position.as_ref().is_some_and(|it| it.mark.next == number)
    }

    /// The oldest cut, and the head of a tail that `build` makes of it and the position.
    pub(super) fn take<T>(&self, build: impl FnOnce(&Cut, &Position) -> T) -> Option<(Cut, T)> {
        let state = &mut *lock(&self.state);
        let position = state.position.as_ref().filter(|_| state.is_shipping())?;
        let cut = state.cuts.pop_front()?;
        state.taken_at = Some(cut.begun);
        let built = build(&cut, position);
        Some((cut, built))
    }

    pub(super) fn confirm(&self, head: &Head, ticket: u64) {
        let state = &mut *lock(&self.state);
        if let Some(position) = state.position.as_mut().filter(|it| it.mark.next == head.number) {
            position.advance(head);
            (state.taken_at, state.has_ended) = (None, head.successor.is_some());
            self.shipped_ticket.fetch_max(ticket, SeqCst);
        }
        self.shipped.notify();
    }

    /// Tails go on from `position`, or without one, from the next catalog.
    pub(super) fn begin(&self, position: Option<Position>, needs_checkpoint: bool) {
        let mut state = lock(&self.state);
        if needs_checkpoint || position.is_none() {
            state.note_gap();
        }
        state.position = position;
        drop(state);
        self.grown.notify();
    }

    pub(super) fn note_gap(&self) {
        lock(&self.state).note_gap();
    }

    pub(in crate::store) fn needs_checkpoint(&self) -> bool {
        lock(&self.state).needs_checkpoint
    }

    /// The age of the oldest batch that the bucket lacks. `None` while no tails go there.
    pub(in crate::store) fn lag(&self) -> Option<Duration> {
        let state = lock(&self.state);
        let oldest = state.taken_at.or(state.cuts.front().map(|cut| cut.begun));
        state.is_shipping().then(|| oldest.map(|begun| begun.elapsed()).unwrap_or_default())
    }

    /// `remote` is the bucket's catalog, and every change below `below` is in the logs.
    pub(super) fn bookmark(&self, remote: &Catalog, below: u64) -> Bookmark {
        let mut state = lock(&self.state);
        let (own, published) = (state.position.as_ref().map(|it| &it.mark), remote.tail_mark());
        let new = || TailMark { chain: random_name(), ..TailMark::default() };
        let mut mark = own.or(published).cloned().unwrap_or_else(new);
        if !state.needs_checkpoint {
            return Bookmark { mark, skipped_ticket: None };
        }
        // A tail whose write failed may yet arrive. The name after it stays free, so that no
        // standby takes the tails after the gap for its sequel.
        (mark.next, mark.below) = (mark.next.max(published.map_or(0, |it| it.next)) + 2, below);
        state.cuts.clear();
        state.has_gap = false;
        Bookmark { mark, skipped_ticket: Some(state.last_ticket) }
    }

    /// The bucket's catalog has become `remote`, in the place of the batches up to `ticket`.
    pub(super) fn go_on_after(&self, remote: &Catalog, ticket: u64) {
        let mut state = lock(&self.state);
        (state.position, state.taken_at) = (Position::after(remote), None);
        state.needs_checkpoint = state.has_gap;
        self.shipped_ticket.fetch_max(ticket, SeqCst);
        drop(state);
        self.shipped.notify();
    }
}
