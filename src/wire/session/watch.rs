//! What a WATCH asks, what its lines mean, and when it resumes.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::{Cursor, Error, Event, FeedRequest, Reply};
use crate::packet::{Packet, Prefix, b64a};
use crate::sign::random_bytes;
use crate::wire::feed::WatchExtras;
use crate::wire::{Command, Hello, RefusalKind, Via};

const EXTENSION: &str = "watch-resume";
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// Where a [`Watch`](crate::client::Watch) starts, and how it meets a lost connection.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct WatchOptions {
    /// Replays the changes from this cursor on. The default is to start now.
    pub since: Option<Cursor>,
    /// How long to keep trying to resume, or `None` not to try. The default is 5 minutes.
    pub resume_for: Option<Duration>,
    /// A server with cursors sends one at least every 6 seconds, and counts as lost after this
    /// long without a byte. The default is 15 seconds.
    pub silence: Duration,
}

impl Default for WatchOptions {
    fn default() -> Self {
        Self {
            since: None,
            resume_for: Some(Duration::from_secs(300)),
            silence: Duration::from_secs(15),
        }
    }
}

/// One watch, across the connections that carry it. Each of them has a [`super::Feed`].
#[derive(Clone)]
pub(crate) struct Watcher {
    prefix: Prefix,
    options: WatchOptions,
    cursor: Option<Cursor>,
    is_starting: bool,
    events: VecDeque<Event>,
    outage: Option<Outage>,
    pub(crate) extras: WatchExtras,
    /// The packet that came ahead of the next event.
    pub(crate) pushed: Option<Packet>,
    /// Whether the server has said that it tells of every change to what may be read.
    pub(crate) is_complete: bool,
}

/// The time from a feed's loss until it makes progress again.
#[derive(Clone)]
struct Outage {
    started: Instant,
    pause: Duration,
}

impl Watcher {
    pub(crate) fn new(prefix: &Prefix, options: &WatchOptions) -> Self {
        Self {
            prefix: prefix.clone(),
            options: options.clone(),
            cursor: options.since.clone(),
            is_starting: false,
            events: VecDeque::new(),
            outage: None,
            extras: WatchExtras::default(),
            pushed: None,
            is_complete: false,
        }
    }

    pub(crate) fn prefix(&self) -> &Prefix {
        &self.prefix
    }

    pub(crate) fn cursor(&self) -> Option<&Cursor> {
        self.cursor.as_ref()
    }

    /// What to ask of a new connection to `via`.
    pub(crate) fn request(
        &mut self,
        via: &Via,
        hello: Option<&Hello>,
    ) -> Result<FeedRequest, Error> {
        let has = |extension| hello.is_some_and(|hello| hello.has_extension(extension));
        let (argument, silence) = if has(EXTENSION) {
            self.is_starting = self.cursor.is_none();
            let since = self.cursor.as_ref().map_or("now".into(), Cursor::to_string);
            let mut argument = format!("{}\nSince: {since}", self.prefix);
            if self.extras.packets && has(WatchExtras::PACKETS_EXTENSION) {
                argument += "\nPackets: 1";
            }
            if self.extras.coverage && has(WatchExtras::COVERAGE_EXTENSION) {
                argument += "\nCoverage: 1";
            }
            (argument, Some(self.options.silence))
        } else if self.cursor.is_none() {
            (self.prefix.as_str().into(), None)
        } else {
            return Err(Error::Unsupported(format!("{via} cannot resume a watch from a cursor")));
        };
        Ok(FeedRequest { command: Command::Watch, argument, silence })
    }

    /// Whether the first cursor has yet to come. Until then a lost connection would leave a gap.
    pub(crate) fn is_starting(&self) -> bool {
        self.is_starting
    }

    pub(crate) fn handle_line(&mut self, line: &str) -> Result<(), Error> {
        if let Some(text) = line.strip_prefix("= ").filter(|_| self.extras.packets) {
            let wrong = || Error::WrongAnswer("a packet in the watch is not B64A".into());
            let reply = Reply::check_packet(b64a::decode(text).ok_or_else(wrong)?.into())?;
            self.pushed = reply.packet().cloned();
            return Ok(());
        }
        if self.extras.coverage && line == WatchExtras::COMPLETE_LINE {
            self.is_complete = true;
            return Ok(());
        }
        let event = Event::parse(line, &self.prefix)?;
        self.is_complete &= event != Event::RulesChanged;
        match &event {
            Event::Cursor(cursor) => {
                (self.cursor, self.outage, self.is_starting) = (Some(cursor.clone()), None, false);
            }
            _ if !self.is_starting => {}
            // Only this may come before the first cursor, and one says as much as many.
            Event::RulesChanged => self.events.clear(),
            _ => return Err(Error::WrongAnswer("the watch did not start with a cursor".into())),
        }
        self.events.push_back(event);
        Ok(())
    }

    /// Once the watch has started, a driver takes every event before it hands in another line.
    pub(crate) fn poll(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// The pause before a new connection, which grows with each attempt. It gives `error` back
    /// if no attempt can help.
    pub(crate) fn handle_failure(&mut self, error: Error, now: Instant) -> Result<Duration, Error> {
        let may_pass = error.is_network() || error.refusal_kind() == Some(RefusalKind::Busy);
        let outage = self.outage.get_or_insert(Outage { started: now, pause: FIRST_PAUSE });
        let length = now.saturating_duration_since(outage.started);
        let has_time = self.options.resume_for.is_some_and(|limit| length < limit);
        if !may_pass || !has_time || self.cursor.is_none() {
            return Err(error);
        }
        // A server that restarts must not get all its watchers back at one moment.
        let pause = outage.pause.mul_f64(0.5 + f64::from(random_bytes::<1>()[0]) / 510.0);
        outage.pause = LONGEST_PAUSE.min(outage.pause * 2);
        Ok(pause)
    }
}
