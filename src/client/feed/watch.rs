use std::time::{Duration, Instant};
use std::{fmt, mem};

use super::lines::{Deadline, Lines, ended};
use super::reconnect::Attempt;
use crate::client::{Client, Cursor, Error, Event, WatchOptions};
use crate::packet::Prefix;
use crate::wire::feed::WatchExtras;
use crate::wire::session::Watcher;

/// The changes under a prefix, without gaps.
///
/// It resumes from its latest cursor after a lost connection or `BUSY`, so the events since that
/// cursor may come twice. Where it cannot resume it gives an error, and any error ends it.
pub struct Watch {
    watcher: Watcher,
    state: State,
}

enum State {
    Open(Box<Lines>),
    Resuming(Attempt),
    Ended,
}

impl Client {
    /// Turns the connection into a feed of changes. None after this returns is missed.
    pub fn watch(self, prefix: &Prefix, options: &WatchOptions) -> Result<Watch, Error> {
        self.watch_with(prefix, options, WatchExtras::default())
    }

    pub(crate) fn watch_with(
        self,
        prefix: &Prefix,
        options: &WatchOptions,
        extras: WatchExtras,
    ) -> Result<Watch, Error> {
        let (mut lines, mut watcher) = (Lines::new(self), Watcher::new(prefix, options));
        watcher.extras = extras;
        open(&mut lines, &mut watcher)?;
        let timeout = lines.client.options.timeout;
        let deadline = Deadline::after(timeout);
        while watcher.is_starting() {
            let line = if deadline.left().is_zero() { None } else { lines.next(deadline)? };
            watcher.handle_line(&line.ok_or(Error::Timeout(timeout))?)?;
        }
        Ok(Watch { watcher, state: State::Open(lines) })
    }
}

fn open(lines: &mut Lines, watcher: &mut Watcher) -> Result<(), Error> {
    let via = lines.client.via().clone();
    let request = watcher.request(&via, lines.client.known_hello()?)?;
    lines.open(&request)
}

impl Watch {
    /// A place from which a new watch gets every change that this one has not given yet. It is
    /// `None` only if the server has no cursors.
    pub fn cursor(&self) -> Option<&Cursor> {
        self.watcher.cursor()
    }

    /// The packet that came with the latest event. Its hashes and signature are right.
    #[cfg(feature = "server")]
    pub(crate) fn take_pushed(&mut self) -> Option<crate::packet::Packet> {
        self.watcher.pushed.take()
    }

    /// Whether it tells of every change to what may be read, until the rules next change.
    #[cfg(feature = "server")]
    pub(crate) fn is_complete(&self) -> bool {
        self.watcher.is_complete
    }

    /// The next event, or `None` if there is none within `wait`, which may be zero. The limit
    /// holds while it resumes too.
    pub fn next_within(&mut self, wait: Duration) -> Result<Option<Event>, Error> {
        if let Some(event) = self.watcher.poll() {
            return Ok(Some(event));
        }
        let deadline = Deadline::after(wait);
        loop {
            // Each way out with an error leaves it ended.
            match mem::replace(&mut self.state, State::Ended) {
                State::Open(mut lines) => match lines.next(deadline) {
                    Ok(line) => {
                        line.as_ref().map_or(Ok(()), |line| self.watcher.handle_line(line))?;
                        self.state = State::Open(lines);
                        let event = self.watcher.poll();
                        if event.is_some() || line.is_none() {
                            return Ok(event);
                        }
                    }
                    Err(error) => self.resume(lines, error)?,
                },
                State::Resuming(attempt) => match attempt.finish(deadline)? {
                    Some((lines, Ok(()))) => self.state = State::Open(lines),
                    Some((lines, Err(error))) => self.resume(lines, error)?,
                    None => {
                        self.state = State::Resuming(attempt);
                        return Ok(None);
                    }
                },
                State::Ended => return Err(ended()),
            }
        }
    }

    /// Starts an attempt, or gives `error` back if none can help.
    fn resume(&mut self, lines: Box<Lines>, error: Error) -> Result<(), Error> {
        let pause = self.watcher.handle_failure(error, Instant::now())?;
        let mut watcher = self.watcher.clone();
        let attempt = Attempt::start(lines, pause, move |lines| open(lines, &mut watcher))?;
        self.state = State::Resuming(attempt);
        Ok(())
    }
}

/// Waits without a limit, and ends after an error.
impl Iterator for Watch {
    type Item = Result<Event, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        match self.state {
            State::Ended => None,
            _ => self.next_within(Duration::MAX).transpose(),
        }
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Watch({}, at {:?})", self.watcher.prefix(), self.cursor())
    }
}
