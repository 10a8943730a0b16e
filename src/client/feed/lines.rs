//! One connection's feed.

use std::io;
use std::time::{Duration, Instant};

use crate::client::{Client, Error};
use crate::packet::Tai;
use crate::wire::session::{Feed, FeedRequest};

/// The end of a wait, which may lie beyond what an `Instant` holds.
#[derive(Clone, Copy)]
pub(super) struct Deadline {
    started: Instant,
    wait: Duration,
}

impl Deadline {
    pub(super) fn after(wait: Duration) -> Self {
        Self { started: Instant::now(), wait }
    }

    pub(super) fn left(self) -> Duration {
        self.wait.saturating_sub(self.started.elapsed())
    }
}

pub(super) struct Lines {
    pub(super) client: Client,
    feed: Option<Feed>,
}

impl Lines {
    pub(super) fn new(client: Client) -> Box<Self> {
        Box::new(Self { client, feed: None })
    }

    /// Sends the request, and waits until the server has taken it.
    pub(super) fn open(&mut self, request: &FeedRequest) -> Result<(), Error> {
        let driver = self.client.driver_for(request.command)?;
        let feed = Feed::start(&mut driver.session, request, Tai::now())?;
        driver.wait_for(|session| feed.poll_open(session))?;
        self.feed = Some(feed);
        Ok(())
    }

    /// The next line, or `None` at the deadline.
    pub(super) fn next(&mut self, deadline: Deadline) -> Result<Option<String>, Error> {
        let (driver, feed) = self.client.driver().zip(self.feed.as_mut()).ok_or_else(ended)?;
        let mut is_late = false;
        loop {
            let line = feed.poll_line(&mut driver.session)?;
            if line.is_some() || is_late {
                return Ok(line);
            }
            if !driver.read(deadline.left()) {
                feed.check_silence(&driver.session, Instant::now())?;
            }
            is_late = deadline.left().is_zero();
        }
    }
}

pub(super) fn ended() -> Error {
    Error::Disconnected(io::Error::other("the feed has ended with an earlier error"))
}
