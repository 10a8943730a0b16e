//! WATCH and AUDIT.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures_util::{Stream, StreamExt};

use super::Client;
use super::driver::Driver;
use super::steps::{Steps, steps};
use crate::client::{Cursor, Error, Event, WatchOptions};
use crate::packet::{Prefix, Tai};
use crate::wire::Command;
use crate::wire::session::{Feed, FeedRequest, Watcher};

/// The changes under a prefix, without gaps.
///
/// It resumes from its latest cursor after a lost connection or `BUSY`, so the events since that
/// cursor may come twice. Where it cannot resume it gives an error, and any error ends it.
pub struct Watch {
    events: Steps<Event>,
    cursor: Option<Cursor>,
}

/// The requests that a server answers, each as the text of a JSON object. Any error ends it.
pub struct Audit(Steps<String>);

/// One connection's feed.
struct Lines {
    driver: Driver,
    feed: Feed,
    silence: Option<Duration>,
}

struct Following {
    client: Client,
    watcher: Watcher,
    lines: Lines,
}

impl Lines {
    async fn open(mut driver: Driver, request: FeedRequest) -> Result<Self, Error> {
        let feed = Feed::start(&mut driver.session, &request, Tai::now())?;
        driver.wait_for(|session| feed.poll_open(session)).await?;
        Ok(Self { driver, feed, silence: request.silence })
    }

    async fn watch(client: &Client, watcher: &mut Watcher) -> Result<Self, Error> {
        let driver = client.driver_for(Command::Watch).await?;
        let request = watcher.request(&client.via(), driver.session.peer.hello())?;
        Self::open(driver, request).await
    }

    async fn next(&mut self) -> Result<String, Error> {
        loop {
            match self.feed.poll_line(&mut self.driver.session)? {
                Some(line) => return Ok(line),
                None => self.driver.move_bytes(self.silence).await?,
            }
        }
    }
}

impl Following {
    async fn next(&mut self) -> Result<Option<Event>, Error> {
        loop {
            if let Some(event) = self.watcher.poll() {
                return Ok(Some(event));
            }
            match self.lines.next().await {
                Ok(line) => self.watcher.handle_line(&line)?,
                Err(error) => self.resume(error).await?,
            }
        }
    }

    async fn resume(&mut self, mut error: Error) -> Result<(), Error> {
        self.lines = loop {
            tokio::time::sleep(self.watcher.handle_failure(error, Instant::now())?).await;
            match Lines::watch(&self.client, &mut self.watcher).await {
                Ok(lines) => break lines,
                Err(next) => error = next,
            }
        };
        Ok(())
    }
}

impl Client {
    /// Opens a feed of changes, on a connection of its own. None after this returns is missed.
    pub async fn watch(&self, prefix: &Prefix, options: &WatchOptions) -> Result<Watch, Error> {
        let (mut watcher, limit) =
            (Watcher::new(prefix, options), self.0.connector.options.timeout);
        let mut lines = Lines::watch(self, &mut watcher).await?;
        let start = async {
            while watcher.is_starting() {
                watcher.handle_line(&lines.next().await?)?;
            }
            Ok::<_, Error>(())
        };
        tokio::time::timeout(limit, start).await.map_err(|_| Error::Timeout(limit))??;
        let (cursor, following) =
            (watcher.cursor().cloned(), Following { client: self.clone(), watcher, lines });
        Ok(Watch { events: steps(following, |it| Box::pin(it.next())), cursor })
    }

    /// Opens a feed of requests, which only ring0 may. `filter` is `name=value` words that must
    /// all match, and may be empty.
    pub async fn audit(&self, filter: &str) -> Result<Audit, Error> {
        let request =
            FeedRequest { command: Command::Audit, argument: filter.into(), silence: None };
        let lines = Lines::open(self.driver_for(Command::Audit).await?, request).await?;
        Ok(Audit(steps(lines, |lines| Box::pin(async { lines.next().await.map(Some) }))))
    }
}

impl Watch {
    /// A place from which a new watch gets every change that this one has not given yet. It is
    /// `None` only if the server has no cursors.
    pub fn cursor(&self) -> Option<&Cursor> {
        self.cursor.as_ref()
    }
}

impl Stream for Watch {
    type Item = Result<Event, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let event = ready!(self.events.poll_next_unpin(context));
        if let Some(Ok(Event::Cursor(cursor))) = &event {
            self.cursor = Some(cursor.clone());
        }
        Poll::Ready(event)
    }
}

impl Stream for Audit {
    type Item = Result<String, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Watch(at {:?})", self.cursor)
    }
}

impl fmt::Debug for Audit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Audit")
    }
}
