//! A connection from the moment it asks for WATCH or AUDIT.

use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures_lite::FutureExt;

use super::hub::{Hub, Interest, Lines, Subscriber};
use crate::packet::Prefix;
use crate::repo::{AuditFilter, Replayed, ShardRepo, Since};
use crate::runtime::Pace;
use crate::server::connection::{Connection, End, Link, Output};
use crate::server::pipeline::{OwnedRequest, Pipeline};
use crate::wire::feed::{FeedLine, FeedWriter, WatchExtras};
use crate::wire::{Refusal, RefusalKind};

const WRITE_BYTES: usize = 32 << 10;
/// An unchanged cursor is repeated this often, so that a watcher can tell quiet from gone.
const HEARTBEAT_TICKS: u64 = 5;
/// A replay with more changes than this to go runs before live events are queued.
const LONG_REPLAY_CHANGES: u64 = 1024;

/// Counts a watcher or an auditor, which tells writers to send its shard the events.
struct Registration<'a> {
    hub: &'a Hub,
    count: &'a AtomicUsize,
    /// A second count that it is in, if it takes packets.
    packet_count: Option<&'a AtomicUsize>,
    /// Its id in the hub, once it takes live events.
    id: Option<usize>,
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.id.inspect(|&id| self.hub.remove(id));
        for count in self.packet_count.into_iter().chain([self.count]) {
            count.fetch_sub(1, SeqCst);
        }
    }
}

pub(super) struct Subscription<'a> {
    repo: &'a ShardRepo,
    interest: Interest,
    since: Option<Since>,
    registration: Registration<'a>,
}

impl<'a> Subscription<'a> {
    pub(super) fn watch(
        pipeline: &'a Pipeline,
        hub: &'a Hub,
        prefix: Prefix,
        since: Option<Since>,
        extras: WatchExtras,
    ) -> Result<Self, Refusal> {
        let interest = Interest::Changes { prefix, is_resuming: since.is_some(), extras };
        let repository = &pipeline.repo.repository;
        let mut subscription =
            Self::new(pipeline, hub, &repository.watcher_count, interest, since)?;
        if extras.packets {
            repository.packet_watcher_count.fetch_add(1, SeqCst);
            subscription.registration.packet_count = Some(&repository.packet_watcher_count);
        }
        Ok(subscription)
    }

    pub(super) fn audit(
        pipeline: &'a Pipeline,
        hub: &'a Hub,
        filter: AuditFilter,
    ) -> Result<Self, Refusal> {
        Self::new(
            pipeline,
            hub,
            &pipeline.repo.repository.auditor_count,
            Interest::Requests(filter),
            None,
        )
    }

    fn new(
        pipeline: &'a Pipeline,
        hub: &'a Hub,
        count: &'a AtomicUsize,
        interest: Interest,
        since: Option<Since>,
    ) -> Result<Self, Refusal> {
        let registration = Registration { hub, count, packet_count: None, id: None };
        if count.fetch_add(1, SeqCst) >= pipeline.settings().max_watchers {
            return Err(RefusalKind::Busy.because("the server has as many watchers as it allows"));
        }
        Ok(Self { repo: &pipeline.repo, interest, since, registration })
    }

    /// Returns only with a refusal, after which the session goes on, or with the connection's end.
    pub(super) async fn serve(
        self,
        connection: &mut Connection<impl Link>,
        request: OwnedRequest,
    ) -> Result<Refusal, End> {
        let Self { repo, interest, since, registration } = self;
        let visibility = match repo.rules().visibility(&request.principal) {
            Ok(visibility) => visibility,
            Err(refusal) => return Ok(refusal),
        };
        let subscriber = Rc::new(Subscriber::new(request.principal.clone(), interest, visibility));
        drop(request);
        let Connection { link, input, output, .. } = connection;
        let (hub, writer) = (registration.hub, FeedWriter::open(&mut output.buffer));
        let mut feed = Feed {
            repo,
            hub,
            link,
            output,
            writer,
            subscriber,
            registration,
            cursor: None,
            marked_below: None,
        };
        let feeding = async {
            if let End::Fatal(refusal) = feed.run(since).await.unwrap_or_else(|end| end) {
                feed.push(&FeedLine::new(refusal.into_fatal()));
            }
            End::Closed
        };
        Err(feeding.or(input.discard_all(link)).await)
    }
}

struct Feed<'a, L> {
    repo: &'a ShardRepo,
    hub: &'a Hub,
    link: &'a L,
    output: &'a mut Output,
    writer: FeedWriter,
    subscriber: Rc<Subscriber>,
    registration: Registration<'a>,
    /// The last cursor that was sent, and the tick at which it was.
    cursor: Option<(u64, u64)>,
    /// How far that cursor says that the watcher has been told, if it says so.
    marked_below: Option<u64>,
}

impl<L: Link> Feed<'_, L> {
    fn push(&mut self, line: &FeedLine) {
        self.writer.push(line, &mut self.output.buffer);
    }

    fn push_cursor(&mut self, seq: u64) {
        self.cursor = Some((seq, self.hub.ticks.get()));
        let (history, told_below) = (&self.repo.repository, &self.subscriber.told_below);
        told_below.update(|seq| seq.min(history.next_change()));
        self.marked_below = history.may_lose_events().then(|| told_below.get());
        self.push(&history.cursor_line(seq, told_below.get()));
    }

    /// Comes before lines that a takeover could undo, so that a watcher that has them finds out.
    fn mark_cursor(&mut self, seq: u64) {
        if self.marked_below < Some(self.subscriber.told_below.get())
            && self.repo.repository.may_lose_events()
        {
            self.push_cursor(seq);
        }
    }

    async fn run(&mut self, since: Option<Since>) -> Result<End, End> {
        let (repo, subscriber) = (self.repo, self.subscriber.clone());
        let history = &repo.repository;
        let mut from = None;
        if let Some(Since::Cursor { from: seq, told_below }) = since {
            from = Some(seq);
            subscriber.told_below.set(told_below);
        }
        while let Some(start) = from
            .filter(|&start| history.settled_below().saturating_sub(start) > LONG_REPLAY_CHANGES)
        {
            from = Some(self.replay(start, history.settled_below()).await?);
        }
        self.registration.id = Some(self.hub.insert(&subscriber));
        if subscriber.recheck(&repo.rules()) && subscriber.is_resuming() {
            self.push(&FeedLine::new("! rules"));
        }
        if let Interest::Changes { prefix, .. } = &subscriber.interest {
            // Every later change is announced to us, and every earlier one can be replayed.
            let live_from = history.next_change();
            if since.is_some() || repo.is_cache() {
                subscriber.live_from.set(live_from);
            }
            // A new watcher may go on to read all that there is.
            if from.is_none() {
                subscriber.told_below.set(live_from);
            }
            // An origin may have been lost since the request was checked.
            history.check_watch(prefix, None).map_err(End::Fatal)?;
            if since.is_some() {
                history.settle_below(live_from).await.map_err(End::Fatal)?;
                self.replay(from.unwrap_or(live_from), live_from).await?;
            }
        }
        loop {
            let has_more = self.take_queued();
            if let Some(refusal) = subscriber.ending.borrow().clone().filter(|_| !has_more) {
                return Ok(End::Fatal(refusal));
            }
            self.output.flush(self.link).await?;
            let has_work = || {
                !subscriber.queue.borrow().is_empty()
                    || subscriber.ending.borrow().is_some()
                    || self.is_cursor_due()
            };
            subscriber.woken.wait_for(|| has_work().then_some(())).await;
        }
    }

    /// Only behind every `! rules` that it is owed, and once it hears of later ones.
    fn push_coverage(&mut self) {
        let subscriber = self.subscriber.clone();
        let Interest::Changes { prefix, extras, .. } = &subscriber.interest else { return };
        if !extras.coverage || self.registration.id.is_none() || subscriber.knows_coverage.get() {
            return;
        }
        // A cache edge may learn its own coverage later.
        if self.repo.repository.hears_of_all_changes(prefix) {
            subscriber.knows_coverage.set(true);
            let rules = self.repo.rules();
            if rules
                .grant(&subscriber.principal)
                .is_ok_and(|it| it.lists_all_it_reads_under(prefix))
            {
                self.push(&FeedLine::new(WatchExtras::COMPLETE_LINE));
            }
        }
    }

    fn is_cursor_due(&self) -> bool {
        let hub = self.hub;
        self.cursor.is_some_and(|(seq, tick)| {
            hub.ticks.get() >= tick + if hub.cursor.get() > seq { 1 } else { HEARTBEAT_TICKS }
        })
    }

    /// Moves one write's worth of lines into the output. True if more are queued.
    fn take_queued(&mut self) -> bool {
        let subscriber = self.subscriber.clone();
        if let Some((sent, _)) = self.cursor {
            self.mark_cursor(sent);
        }
        let mut queue = subscriber.queue.borrow_mut();
        // The rest is for a cursor and the ends of parts.
        self.output.buffer.reserve(queue.likely_bytes().min(WRITE_BYTES) + 512);
        while self.output.buffer.len() < WRITE_BYTES {
            match queue.pop().as_ref().map(|queued| &queued.lines) {
                Some(Lines::One(line)) => self.push(line),
                Some(Lines::Block { parts, .. }) => {
                    self.writer.push_parts(parts, &mut self.output.buffer)
                }
                None => break,
            }
        }
        if !queue.is_empty() {
            return true;
        }
        self.push_coverage();
        // An ended stream may have dropped lines, which no cursor may pass.
        if let Some((sent, _)) = self.cursor.filter(|_| subscriber.ending.borrow().is_none())
            && (self.hub.cursor.get() > sent || self.is_cursor_due())
        {
            self.push_cursor(self.hub.cursor.get().max(sent));
        }
        false
    }

    /// Sends the changes in `from..to` that the watcher may see now, and gives `to`.
    async fn replay(&mut self, mut from: u64, to: u64) -> Result<u64, End> {
        let (subscriber, mut pace) = (self.subscriber.clone(), Pace::start());
        let Interest::Changes { prefix, .. } = &subscriber.interest else { return Ok(to) };
        while from < to {
            let Replayed { mut announcements, may_have_new_rules, next } =
                self.repo.repository.replay(prefix, from, to).await.map_err(End::Fatal)?;
            let has_new_rules = subscriber.recheck(&self.repo.rules()) || may_have_new_rules;
            announcements.retain(|it| {
                prefix.covers(it.address()) && subscriber.visibility.borrow().shows(it.address())
            });
            if has_new_rules || !announcements.is_empty() {
                subscriber.told_below.update(|seq| seq.max(next));
                self.mark_cursor(from);
            }
            if has_new_rules {
                self.push(&FeedLine::new("! rules"));
            }
            subscriber
                .ending
                .borrow()
                .clone()
                .map_or(Ok(()), |refusal| Err(End::Fatal(refusal)))?;
            announcements.iter().for_each(|announcement| self.push(&announcement.line));
            from = next;
            if self.output.buffer.len() >= WRITE_BYTES {
                self.push_cursor(from);
                self.output.flush(self.link).await?;
            }
            pace.step().await;
        }
        if subscriber.queue.borrow().is_empty() {
            self.push_coverage();
        }
        self.push_cursor(to);
        self.output.flush(self.link).await?;
        Ok(to)
    }
}
