//! STREAM_PUB and STREAM_SUB.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::{fmt, io};

use futures_util::{FutureExt, Stream, StreamExt};

use super::Client;
use super::driver::Driver;
use super::steps::{Steps, steps};
use crate::client::commands::confirm_stream_end;
use crate::client::{Delivery, Error, StreamOptions, SubscribeOptions};
use crate::packet::{Prefix, Tai};
use crate::sign::SecretKey;
use crate::wire::Command;
use crate::wire::session::{Session, StreamReader, StreamWriter};

/// The writing end of a live stream. Any error ends it, and so does dropping one of its futures.
///
/// Dropping it without [`Self::finish`] loses the open segment, and subscribers see that cut short.
pub struct Publisher {
    client: Client,
    writer: StreamWriter,
    driver: Option<Driver>,
}

/// The reading end of a live stream. It ends when the publisher leaves, or after an error, and so
/// never gives [`Delivery::End`].
pub struct Subscriber(Steps<Delivery>);

async fn next_delivery(
    (driver, reader): &mut (Driver, StreamReader),
) -> Result<Option<Delivery>, Error> {
    loop {
        match reader.poll(&mut driver.session)? {
            Some(Delivery::End) => return Ok(None),
            Some(delivery) => return Ok(Some(delivery)),
            None => {}
        }
        let limit =
            reader.is_in_response(&driver.session).then(|| driver.session.buffers.timeout());
        driver.move_bytes(limit).await?;
    }
}

fn ended() -> Error {
    Error::Disconnected(io::Error::other(
        "the stream has ended with an earlier error, or a dropped call",
    ))
}

impl Client {
    /// Opens a stream of Seals by `key`, in a new folder under `prefix`, on a connection of its own.
    pub async fn stream_pub(
        &self,
        prefix: &Prefix,
        key: SecretKey,
        options: &StreamOptions,
    ) -> Result<Publisher, Error> {
        let writer = StreamWriter::new(prefix, key, options, Tai::now())?;
        let mut driver = self.driver_for(Command::StreamPub).await?;
        writer.start(&mut driver.session, Tai::now())?;
        driver.wait_for(|session| writer.poll_ok(session)).await?;
        Ok(Publisher { client: self.clone(), writer, driver: Some(driver) })
    }

    /// Joins the stream under `prefix`, whose publisher may come later, on a connection of its own.
    /// The server acknowledges nothing, so a refusal shows at the first read.
    pub async fn stream_sub(
        &self,
        prefix: &Prefix,
        options: &SubscribeOptions,
    ) -> Result<Subscriber, Error> {
        let mut driver = self.driver_for(Command::StreamSub).await?;
        let reader = StreamReader::start(&mut driver.session, prefix, options, Tai::now())?;
        driver.wait_for(|session| reader.poll_sent(session)).await?;
        Ok(Subscriber(steps((driver, reader), |it| Box::pin(next_delivery(it)))))
    }
}

impl Publisher {
    /// Sends `data` now, as the [blocking one](crate::client::Publisher::send) does.
    pub async fn send(&mut self, mut data: &[u8]) -> Result<(), Error> {
        loop {
            let taken =
                self.transmit(|writer, session| writer.write(session, data, Tai::now())).await?;
            data = &data[taken..];
            if data.is_empty() {
                return Ok(());
            }
        }
    }

    /// Closes the segment in flight, if there is one, so that all data so far can be verified.
    pub async fn close_segment(&mut self) -> Result<(), Error> {
        self.transmit(|writer, session| writer.close_segment(session, Tai::now())).await
    }

    /// Closes the stream, and waits until the server says that every segment is durable.
    pub async fn finish(mut self) -> Result<(), Error> {
        self.close_segment().await?;
        let mut driver = self.driver.take().ok_or_else(ended)?;
        driver.must_finish_writing = true;
        match driver.wait_for(|session| self.writer.poll_end(session)).await? {
            Some(last) => confirm_stream_end(&mut self.client.caller(), &last).await,
            None => Ok(()),
        }
    }

    /// Sends what `queue` queues, and then looks whether the server has ended the stream.
    async fn transmit<T>(
        &mut self,
        queue: impl FnOnce(&mut StreamWriter, &mut Session) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut driver = self.driver.take().ok_or_else(ended)?;
        let value = queue(&mut self.writer, &mut driver.session)?;
        driver.move_bytes(None).now_or_never();
        driver.wait_for(|session| self.writer.poll_sent(session)).await?;
        self.driver = Some(driver);
        Ok(value)
    }
}

impl Stream for Subscriber {
    type Item = Result<Delivery, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl fmt::Debug for Publisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Publisher({})", self.client.via())
    }
}

impl fmt::Debug for Subscriber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Subscriber")
    }
}
