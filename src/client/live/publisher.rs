//! STREAM_PUB.

use std::time::{Duration, Instant};
use std::{fmt, io};

use crate::client::channel::blocking;
use crate::client::commands::confirm_stream_end;
use crate::client::{Client, Error, StreamOptions};
use crate::packet::{Prefix, Tai};
use crate::sign::SecretKey;
use crate::wire::Command;
use crate::wire::session::{Session, StreamWriter};

/// The writing end of a live stream. Any error ends it.
///
/// Dropping it without [`Self::finish`] loses the open segment, and subscribers see that cut short.
pub struct Publisher {
    client: Client,
    writer: StreamWriter,
    /// The number of the segment in flight, and when it was opened.
    opened: Option<(u64, Instant)>,
}

impl Client {
    /// Turns the connection into a stream of Seals by `key`, in a new folder under `prefix`.
    /// The prefix must name a group and an API.
    pub fn stream_pub(
        mut self,
        prefix: &Prefix,
        key: SecretKey,
        options: &StreamOptions,
    ) -> Result<Publisher, Error> {
        let writer = StreamWriter::new(prefix, key, options, Tai::now())?;
        let driver = self.driver_for(Command::StreamPub)?;
        writer.start(&mut driver.session, Tai::now())?;
        driver.wait_for(|session| writer.poll_ok(session))?;
        Ok(Publisher { client: self, writer, opened: None })
    }
}

impl Publisher {
    /// Sends `data` now, and closes each segment that it fills. Up to 7 last bytes that could start
    /// a marker wait for what follows. Without data, it only checks that the server is still there.
    pub fn send(&mut self, mut data: &[u8]) -> Result<(), Error> {
        loop {
            let taken = self.transmit(|writer, session| writer.write(session, data, Tai::now()))?;
            data = &data[taken..];
            if data.is_empty() {
                return Ok(());
            }
        }
    }

    /// How long the segment in flight has been open, if there is one.
    pub fn segment_age(&self) -> Option<Duration> {
        self.opened.map(|(_, time)| time.elapsed())
    }

    /// Closes the segment in flight, if there is one, so that all data so far can be verified.
    pub fn close_segment(&mut self) -> Result<(), Error> {
        self.transmit(|writer, session| writer.close_segment(session, Tai::now()))
    }

    /// Closes the stream, and waits until the server says that every segment is durable.
    pub fn finish(mut self) -> Result<(), Error> {
        self.close_segment()?;
        let driver = self.client.driver().ok_or_else(ended)?;
        driver.half_close();
        let unconfirmed = driver.wait_for(|session| self.writer.poll_end(session))?;
        self.client.disconnect();
        unconfirmed.map_or(Ok(()), |last| blocking(confirm_stream_end(&mut self.client, &last)))
    }

    /// Sends what `queue` queues, and then looks whether the server has ended the stream.
    fn transmit<T>(
        &mut self,
        queue: impl FnOnce(&mut StreamWriter, &mut Session) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let driver = self.client.driver().ok_or_else(ended)?;
        let result = queue(&mut self.writer, &mut driver.session).and_then(|value| {
            self.opened = self.writer.open_segment().map(|number| {
                self.opened.filter(|it| it.0 == number).unwrap_or_else(|| (number, Instant::now()))
            });
            driver.wait_for(|session| self.writer.poll_sent(session))?;
            driver.read(Duration::ZERO);
            driver.wait_for(|session| self.writer.poll_sent(session))?;
            Ok(value)
        });
        result.inspect_err(|_| self.client.disconnect())
    }
}

pub(super) fn ended() -> Error {
    Error::Disconnected(io::Error::other("the stream has ended with an earlier error"))
}

/// Nothing is buffered, and `flush` closes no segment.
impl io::Write for Publisher {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.send(data)?;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl fmt::Debug for Publisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Publisher({})", self.client.via())
    }
}
