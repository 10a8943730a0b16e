//! The thread that finds a prefix's origin, and applies its changes to the cache.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::context::Context;
use super::upstream::Upstream;
use crate::client::{Error, Event, Watch};
use crate::edge::error::is_shut_out;
use crate::edge::origin::{Contact, position};
use crate::repo::ChangeBuffer;
use crate::wire::RefusalKind;
use crate::wire::feed::WatchExtras;

/// Readers can have an origin that is away tried this often.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Without cursors an origin says nothing of changed rules, or of being alive.
const RENEW_EVERY: Duration = Duration::from_secs(60);
/// A via whose feed has lasted this long is tried again first, since another may be another server.
const PROVEN_TIME: Duration = Duration::from_secs(5);
const QUIET_TIME: Duration = Duration::from_millis(200);
const BATCH_EVENTS: usize = 256;
const EXTRAS: WatchExtras = WatchExtras { packets: false, coverage: true };

struct Open {
    contact: Contact,
    watch: Watch,
    /// Where its replay ends.
    goal: Option<u64>,
}

pub(super) struct Feed<'a> {
    context: &'a Context,
    origin: usize,
    upstream: &'a Upstream,
    buffer: &'a ChangeBuffer,
    /// The place of the via that is in use, or is tried next.
    via: usize,
    pause: Duration,
    /// The last that was logged, so that an outage is one line and not thousands.
    trouble: String,
}

impl<'a> Feed<'a> {
    pub(super) fn run(context: &'a Context, origin: usize) {
        let Some(buffer) = &context.repository.change_buffer else { return };
        let (upstream, trouble) = (&context.upstreams[origin], String::new());
        let mut feed =
            Self { context, origin, upstream, buffer, via: 0, pause: SHORTEST_PAUSE, trouble };
        while !context.stop.is_set() {
            let opened_at = Instant::now();
            if let Some(Err(error)) = feed.open_any().map(|open| feed.follow(open)) {
                feed.note_lost(&error);
                if opened_at.elapsed() >= PROVEN_TIME {
                    feed.pause = SHORTEST_PAUSE;
                    continue;
                }
                feed.turn_to_next_via();
            }
            feed.wait();
        }
    }

    fn turn_to_next_via(&mut self) {
        self.via = (self.via + 1) % self.upstream.origin.vias.len();
    }

    fn wait(&mut self) {
        let (upstream, stop, deadline) =
            (self.upstream, &self.context.stop, Instant::now() + self.pause);
        stop.pause(SHORTEST_PAUSE);
        let is_over = || (stop.is_set() || upstream.is_wanted.swap(false, SeqCst)).then_some(());
        upstream.wanted.block_until(deadline, is_over);
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
    }

    /// Tries each via. If none gives a feed, fetches go to the first that answers at all.
    fn open_any(&mut self) -> Option<Open> {
        let origin = &self.upstream.origin;
        let (mut unwatched, mut failures) = (None, Vec::new());
        for _ in &origin.vias {
            match self.context.meet(origin, &origin.vias[self.via]).map(|it| (self.open(&it), it)) {
                Ok((Ok(open), _)) => return Some(open),
                Ok((Err(error), contact)) if !error.is_network() => {
                    unwatched = unwatched.or(Some((contact, error)))
                }
                Ok((Err(error), _)) | Err(error) => failures.push(error),
            }
            self.turn_to_next_via();
        }
        match unwatched {
            Some((contact, error)) => self.note_unwatched(&contact, &error),
            None => self.note_away(&failures),
        }
        None
    }

    fn open(&self, contact: &Contact) -> Result<Open, Error> {
        let (upstream, origin) = (self.upstream, &self.upstream.origin);
        let opened = |watch, goal| {
            upstream.note_link(contact, true);
            Ok(Open { contact: contact.clone(), watch, goal })
        };
        if let Some(cursor) = upstream.cursor().filter(|_| upstream.is_from(contact)) {
            let goal = origin.present_position(contact)?;
            match origin.watch(contact, Some(cursor), EXTRAS) {
                Ok(watch) => return opened(watch, goal),
                Err(error) if error.is_absent() || matches!(error, Error::Unsupported(_)) => {
                    tracing::warn!("the names under {} are dropped: {error}", origin.prefix());
                }
                Err(error) => return Err(error),
            }
        }
        let watch = origin.watch(contact, None, EXTRAS)?;
        self.drop_names();
        opened(watch, None)
    }

    /// For when changes may have been missed.
    fn drop_names(&self) {
        self.upstream.begin_era(&self.context.eras, true);
        self.upstream.forget_feed();
        self.buffer.note_gap(self.origin);
        self.context.ask_for_checkpoint();
    }

    fn begin_era(&self, is_withdrawn: bool) {
        self.upstream.begin_era(&self.context.eras, is_withdrawn);
        self.buffer.note_new_rules(self.origin);
        self.context.ask_for_checkpoint();
    }

    fn follow(&mut self, Open { contact, mut watch, goal }: Open) -> Result<(), Error> {
        let (mut is_in_step, mut renew_at) = (false, Instant::now() + RENEW_EVERY);
        while !self.context.stop.is_set() {
            let has_replayed = |watch: &Watch| watch.cursor().and_then(position) >= goal;
            let wait =
                if !is_in_step && has_replayed(&watch) { Duration::ZERO } else { QUIET_TIME };
            self.apply_batch(&mut watch, wait)?;
            if watch.cursor().is_none() && Instant::now() >= renew_at {
                let next = self.upstream.origin.watch(&contact, None, EXTRAS)?;
                while self.apply_batch(&mut watch, Duration::ZERO)? == BATCH_EVENTS {}
                self.begin_era(false);
                (watch, renew_at) = (next, Instant::now() + RENEW_EVERY);
            }
            let was_in_step = std::mem::replace(&mut is_in_step, has_replayed(&watch));
            self.upstream.note_progress(watch.cursor(), is_in_step, watch.is_complete());
            if is_in_step {
                self.buffer.note_in_step(self.origin, watch.is_complete());
            }
            self.context.repository.announce_buffered();
            if is_in_step && !was_in_step {
                tracing::info!(
                    "caught up with {} at {}",
                    self.upstream.origin.prefix(),
                    contact.via
                );
                self.trouble.clear();
            }
        }
        Ok(())
    }

    /// Gives how many events there were.
    fn apply_batch(&self, watch: &mut Watch, mut wait: Duration) -> Result<usize, Error> {
        let route = &self.upstream.origin.route;
        for count in 0..BATCH_EVENTS {
            let (is_detached, version) = match watch.next_within(std::mem::take(&mut wait))? {
                Some(Event::Added(version)) => (false, version),
                Some(Event::Removed(version)) => (true, version),
                Some(Event::RulesChanged) => {
                    self.begin_era(true);
                    continue;
                }
                Some(Event::Cursor(_)) => continue,
                None => return Ok(count),
            };
            if route.nested.is_empty() || route.owns(&version.to_string()) {
                self.context.holdings.invalidate(self.origin, &version);
                self.buffer.push_change(is_detached, &version);
            }
        }
        Ok(BATCH_EVENTS)
    }

    fn note_lost(&mut self, error: &Error) {
        // Its own watchers first, so that none takes what is fetched from here on as watched.
        self.note_outage(error);
        self.upstream.note_feed_lost();
        let prefix = self.upstream.origin.prefix();
        self.log(
            format!("lost the feed of {prefix}, so its names are asked for again: {error}"),
            false,
        );
    }

    /// The edges behind this one withdraw what it may no longer read, and otherwise ask again.
    fn note_outage(&self, error: &Error) {
        let prefix = self.upstream.origin.prefix();
        let refusal = if is_shut_out(error) {
            RefusalKind::Forbidden
                .because(format_args!("the origin does not let this edge watch {prefix}"))
        } else {
            RefusalKind::Busy.because(format_args!("this edge cannot watch {prefix} at its origin"))
        };
        self.buffer.note_outage(self.origin, refusal);
        if is_shut_out(error) && self.upstream.has_names() {
            self.drop_names();
        }
        self.context.repository.announce_buffered();
    }

    fn note_unwatched(&mut self, contact: &Contact, error: &Error) {
        self.note_outage(error);
        if !self.upstream.is_from(contact) {
            self.drop_names();
        }
        self.upstream.note_link(contact, false);
        let (prefix, via) = (self.upstream.origin.prefix(), &contact.via);
        self.log(
            format!("cannot watch {prefix} at {via}, so each of its names is asked for: {error}"),
            false,
        );
    }

    fn note_away(&mut self, failures: &[Error]) {
        let has_wrong_key = failures.iter().any(|it| matches!(it, Error::WrongRepository { .. }));
        self.upstream.note_away(has_wrong_key);
        let prefix = self.upstream.origin.prefix();
        let causes = Vec::from_iter(failures.iter().map(Error::to_string)).join("; ");
        let conduct = match self.upstream.is_serving_stale() {
            true => "serves what it has, which may be stale",
            false => "serves none of its names",
        };
        let trouble = if has_wrong_key {
            format!(
                "the origin of {prefix} has another key, so this edge {conduct}: {causes}. To accept \
                 the new origin, start this server with its key as --upstream-verifier"
            )
        } else {
            format!("the origin of {prefix} is away, so this edge {conduct}: {causes}")
        };
        self.log(trouble, has_wrong_key);
    }

    fn log(&mut self, trouble: String, is_error: bool) {
        match is_error {
            _ if trouble == self.trouble || self.context.stop.is_set() => {}
            true => tracing::error!("{trouble}"),
            false => tracing::warn!("{trouble}"),
        }
        self.trouble = trouble;
    }
}
