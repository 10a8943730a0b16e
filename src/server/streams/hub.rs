//! The watchers and auditors of one shard, and the lines that wait for each.

use std::cell::{Cell, LazyCell, RefCell};
use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::time::Duration;

use slab::Slab;

use super::prefixes::PrefixIndex;
use crate::access::{Principal, Rules, Visibility};
use crate::packet::{Prefix, Tai};
use crate::repo::{Announcement, AuditFilter, AuditRecord, EventBatch, Notice};
use crate::runtime::{Signal, sleep, spawn};
use crate::wire::feed::{FeedLine, FeedParts, WatchExtras};
use crate::wire::{Refusal, RefusalKind};

const MAX_QUEUED_LINES: usize = 16_384;
/// For the lines that wait for any reader on a shard. Past it, the one furthest behind is dropped.
const MAX_QUEUED_BYTES: usize = 32 << 20;
/// How many events go to their watchers as one block. Fewer do not pay for closing a part.
const BLOCK_LINES: RangeInclusive<usize> = 4..=128;
/// Waking many watchers costs a send each, whatever they have waiting. So they are left for a part
/// of the time that those sends will take, and later events go along.
const WAKE_DELAY_EACH: Duration = Duration::from_micros(5);
/// A full edge gets ten times the bytes, and syncs each batch, so it gains from a longer wait.
const PACKET_WAKE_DELAY_EACH: Duration = Duration::from_micros(100);
const WAKE_DELAYS: RangeInclusive<Duration> =
    Duration::from_micros(250)..=Duration::from_millis(10);

pub(super) enum Interest {
    Changes { prefix: Prefix, is_resuming: bool, extras: WatchExtras },
    Requests(AuditFilter),
}

pub(super) enum Lines {
    One(FeedLine),
    Block { parts: FeedParts, count: usize },
}

impl Lines {
    fn count(&self) -> usize {
        match self {
            Self::One(_) => 1,
            Self::Block { count, .. } => *count,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::One(line) => line.text().len(),
            Self::Block { parts, .. } => parts.len(),
        }
    }
}

/// Lines that all of their readers share, counted while any of them has yet to take them.
pub(super) struct Queued {
    pub(super) lines: Lines,
    queued_bytes: Rc<Cell<usize>>,
}

impl Drop for Queued {
    fn drop(&mut self) {
        self.queued_bytes.update(|bytes| bytes - self.lines.bytes());
    }
}

#[derive(Default)]
pub(super) struct Queue {
    entries: VecDeque<Rc<Queued>>,
    line_count: usize,
}

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn likely_bytes(&self) -> usize {
        self.entries.front().map_or(0, |first| first.lines.bytes()) * self.entries.len()
    }

    pub(super) fn pop(&mut self) -> Option<Rc<Queued>> {
        let Some(first) = self.entries.pop_front() else {
            self.entries.shrink_to(128);
            return None;
        };
        self.line_count -= first.lines.count();
        Some(first)
    }
}

pub(super) struct Subscriber {
    pub(super) principal: Principal,
    pub(super) interest: Interest,
    pub(super) visibility: RefCell<Visibility>,
    /// Events below this number are replayed from the index, and not queued.
    pub(super) live_from: Cell<u64>,
    /// Nothing that it has been sent or has queued rests on a change from this number on.
    pub(super) told_below: Cell<u64>,
    pub(super) queue: RefCell<Queue>,
    /// Ends the stream, after the lines that are queued.
    pub(super) ending: RefCell<Option<Refusal>>,
    has_fallen_behind: Cell<bool>,
    /// Whether it has been told of its coverage since it was last told of new rules.
    pub(super) knows_coverage: Cell<bool>,
    pub(super) woken: Signal,
}

impl Subscriber {
    pub(super) fn new(principal: Principal, interest: Interest, visibility: Visibility) -> Self {
        Self {
            principal,
            interest,
            visibility: visibility.into(),
            live_from: Cell::new(0),
            told_below: Cell::new(0),
            queue: RefCell::default(),
            ending: RefCell::default(),
            has_fallen_behind: Cell::new(false),
            knows_coverage: Cell::new(false),
            woken: Signal::default(),
        }
    }

    fn push(&self, queued: &Rc<Queued>) {
        if self.push_quietly(queued) {
            self.woken.notify();
        }
    }

    fn push_new_rules(&self, line: &Rc<Queued>) {
        if self.is_resuming() {
            self.knows_coverage.set(false);
            self.told_below.set(u64::MAX);
            self.push(line);
        }
    }

    /// True if it has yet to be woken.
    fn push_quietly(&self, queued: &Rc<Queued>) -> bool {
        let mut queue = self.queue.borrow_mut();
        if queue.line_count + queued.lines.count() > MAX_QUEUED_LINES {
            drop(queue);
            self.fall_behind();
        } else if self.ending.borrow().is_none() {
            queue.entries.push_back(queued.clone());
            queue.line_count += queued.lines.count();
            return queue.entries.len() == 1;
        }
        false
    }

    fn fall_behind(&self) {
        self.queue.take();
        self.has_fallen_behind.set(true);
        self.ending
            .replace(Some(RefusalKind::Busy.because("the stream is not being read fast enough")));
        self.woken.notify();
    }

    /// Brings its rights up to `rules`, or ends it. True if they changed.
    pub(super) fn recheck(&self, rules: &Rules) -> bool {
        if rules.version() < self.visibility.borrow().rules_version {
            return false;
        }
        let visibility = rules.visibility(&self.principal);
        match visibility {
            Ok(visibility) => {
                return !self.visibility.replace(visibility.clone()).shows_the_same_as(&visibility);
            }
            Err(refusal) => drop(self.ending.borrow_mut().get_or_insert(refusal)),
        }
        self.woken.notify();
        false
    }

    pub(super) fn extras(&self) -> WatchExtras {
        match self.interest {
            Interest::Changes { extras, .. } => extras,
            Interest::Requests(_) => WatchExtras::default(),
        }
    }

    pub(super) fn is_resuming(&self) -> bool {
        matches!(self.interest, Interest::Changes { is_resuming: true, .. })
    }
}

#[derive(Default)]
pub(super) struct Hub {
    subscribers: RefCell<Slab<Rc<Subscriber>>>,
    watchers: RefCell<PrefixIndex>,
    auditors: RefCell<Vec<usize>>,
    queued_bytes: Rc<Cell<usize>>,
    /// The rules that every subscriber has been checked against, and when that must be redone.
    rules_version: Cell<u64>,
    first_expiry: Cell<Option<Tai>>,
    /// Every event below this number has been queued.
    pub(super) cursor: Cell<u64>,
    pub(super) ticks: Cell<u64>,
    /// Those that fell behind and have left, since they were last counted.
    dropped_count: Cell<usize>,
}

impl Hub {
    pub(super) fn insert(&self, subscriber: &Rc<Subscriber>) -> usize {
        let id = self.subscribers.borrow_mut().insert(subscriber.clone());
        match &subscriber.interest {
            Interest::Changes { prefix, .. } => self.watchers.borrow_mut().insert(prefix, id),
            Interest::Requests(_) => self.auditors.borrow_mut().push(id),
        }
        self.note_expiry(subscriber);
        id
    }

    pub(super) fn remove(&self, id: usize) {
        let subscriber = self.subscribers.borrow_mut().remove(id);
        self.dropped_count.update(|count| count + usize::from(subscriber.has_fallen_behind.get()));
        match &subscriber.interest {
            Interest::Changes { prefix, .. } => self.watchers.borrow_mut().remove(prefix, id),
            Interest::Requests(_) => self.auditors.borrow_mut().retain(|&other| other != id),
        }
    }

    pub(super) fn take_dropped_count(&self) -> usize {
        self.dropped_count.take()
    }

    fn note_expiry(&self, subscriber: &Subscriber) {
        self.first_expiry
            .update(|first| first.into_iter().chain(subscriber.visibility.borrow().expiry).min());
    }

    fn share(&self, lines: Lines) -> Rc<Queued> {
        self.queued_bytes.update(|bytes| bytes + lines.bytes());
        Rc::new(Queued { lines, queued_bytes: self.queued_bytes.clone() })
    }

    /// Checks everyone again if the rules are newer, or somebody's rights have expired.
    pub(super) fn apply_rules(&self, rules: &Rules) {
        let has_expiry = self.first_expiry.get().is_some_and(|expiry| expiry <= Tai::now());
        if rules.version() <= self.rules_version.get() && !has_expiry {
            return;
        }
        self.rules_version.update(|version| version.max(rules.version()));
        self.first_expiry.set(None);
        let notice = self.share(Lines::One(FeedLine::new("! rules")));
        for (_, subscriber) in self
            .subscribers
            .borrow()
            .iter()
            .filter(|(_, subscriber)| subscriber.ending.borrow().is_none())
        {
            if subscriber.recheck(rules) {
                subscriber.push_new_rules(&notice);
            }
            self.note_expiry(subscriber);
        }
    }

    pub(super) fn notify(&self, Notice { seq, route, ending }: &Notice) {
        let new_rules = self.share(Lines::One(FeedLine::new("! rules")));
        for (_, watcher) in self.subscribers.borrow().iter() {
            let Interest::Changes { prefix, .. } = &watcher.interest else { continue };
            match ending {
                _ if *seq < watcher.live_from.get() || !route.concerns(prefix) => {}
                Some(refusal) => {
                    watcher.ending.borrow_mut().get_or_insert(refusal.clone());
                    watcher.woken.notify();
                }
                None => watcher.push_new_rules(&new_rules),
            }
        }
    }

    pub(super) fn announce(&self, batch: &EventBatch) {
        self.apply_rules(&batch.rules);
        let (subscribers, watchers) = (self.subscribers.borrow(), self.watchers.borrow());
        let (mut rest, mut unwoken) = (&batch.announcements[..], Vec::new());
        while let Some(first) = rest.first() {
            // Events for the same watchers go together, so that each watcher is visited once.
            let longest_prefix = watchers.longest_covering(first.address());
            let is_alike =
                |next: &&Announcement| watchers.longest_covering(next.address()) == longest_prefix;
            let run;
            (run, rest) = rest.split_at(
                1 + rest[1..].iter().take(BLOCK_LINES.end() - 1).take_while(is_alike).count(),
            );
            if longest_prefix.is_some() {
                let covering = watchers.covering(first.address()).map(|id| &subscribers[id]);
                self.deliver(run, covering, &mut unwoken);
            }
        }
        self.drop_slowest();
        wake_soon(unwoken);
    }

    fn deliver<'a>(
        &self,
        run: &[Announcement],
        watchers: impl Iterator<Item = &'a Rc<Subscriber>>,
        unwoken: &mut Vec<Rc<Subscriber>>,
    ) {
        let share_line = |event: &Announcement| self.share(Lines::One(event.line.clone()));
        let lines = LazyCell::new(|| Vec::from_iter(run.iter().map(share_line)));
        let block = LazyCell::new(|| {
            let parts = FeedParts::of(run.iter().map(|event| &event.line));
            self.share(Lines::Block { parts, count: run.len() })
        });
        let block_with_packets = LazyCell::new(|| {
            let lines = run.iter().flat_map(|event| event.packet_line.iter().chain([&event.line]));
            self.share(Lines::Block { parts: FeedParts::of(lines), count: run.len() })
        });
        let first_seq = run.iter().map(|event| event.seq).min().unwrap_or(0);
        let end_seq = run.iter().map(|event| event.seq + 1).max().unwrap_or(0);
        let has_packets = run.iter().any(|event| event.packet_line.is_some());
        let (mut last_visibility, mut shown) = (None::<Visibility>, Vec::new());
        let (mut sees_all, mut reads_all) = (false, false);
        for watcher in watchers {
            let visibility = watcher.visibility.borrow();
            if last_visibility.as_ref().is_none_or(|last| !last.shows_the_same_as(&visibility)) {
                shown = run.iter().map(|event| visibility.shows(event.address())).collect();
                sees_all = !shown.contains(&false);
                reads_all = has_packets && run.iter().all(|it| visibility.lets_read(it.address()));
                last_visibility = Some(visibility.clone());
            }
            let mut push = |queued| {
                watcher.told_below.update(|seq| seq.max(end_seq));
                unwoken.extend(watcher.push_quietly(queued).then(|| watcher.clone()));
            };
            let takes_all = sees_all && first_seq >= watcher.live_from.get();
            if takes_all && reads_all && watcher.extras().packets {
                push(&block_with_packets);
                continue;
            }
            if takes_all && BLOCK_LINES.contains(&run.len()) {
                push(&block);
                continue;
            }
            for ((event, line), &is_shown) in run.iter().zip(&*lines).zip(&shown) {
                if is_shown && event.seq >= watcher.live_from.get() {
                    push(line);
                }
            }
        }
    }

    pub(super) fn report(&self, record: &AuditRecord, rules: &Rules) {
        self.apply_rules(rules);
        let (subscribers, mut shared) = (self.subscribers.borrow(), None);
        for auditor in self.auditors.borrow().iter().map(|&id| &subscribers[id]) {
            if matches!(&auditor.interest, Interest::Requests(filter) if filter.matches(record)) {
                auditor.push(
                    shared.get_or_insert_with(|| self.share(Lines::One(record.line.clone()))),
                );
            }
        }
        self.drop_slowest();
    }

    fn drop_slowest(&self) {
        while self.queued_bytes.get() > MAX_QUEUED_BYTES {
            let subscribers = self.subscribers.borrow();
            match subscribers
                .iter()
                .map(|(_, subscriber)| (subscriber.queue.borrow().line_count, subscriber))
                .max_by_key(|entry| entry.0)
            {
                Some((1.., furthest_behind)) => furthest_behind.fall_behind(),
                _ => return,
            }
        }
    }

    pub(super) fn advance_cursor(&self, settled_below: u64) {
        self.cursor.set(settled_below);
    }

    /// Once a second, so that watchers without events get fresh cursors too.
    pub(super) fn tick(&self) {
        self.ticks.update(|ticks| ticks + 1);
        self.subscribers
            .borrow()
            .iter()
            .filter(|(_, subscriber)| subscriber.is_resuming())
            .for_each(|(_, subscriber)| subscriber.woken.notify());
    }
}

fn wake_soon(watchers: Vec<Rc<Subscriber>>) {
    let each = |watcher: &Rc<Subscriber>| {
        if watcher.extras().packets { PACKET_WAKE_DELAY_EACH } else { WAKE_DELAY_EACH }
    };
    let delay = watchers.iter().map(each).sum::<Duration>().min(*WAKE_DELAYS.end());
    let wake = move || watchers.iter().for_each(|watcher| watcher.woken.notify());
    if !WAKE_DELAYS.contains(&delay) {
        return wake();
    }
    let waking = spawn(async move {
        sleep(delay).await;
        wake();
    });
    waking.detach();
}
