//! STREAM_SUB.

use std::fmt;
use std::time::{Duration, Instant};

use super::publisher::ended;
use crate::client::{Client, Delivery, Error, SubscribeOptions};
use crate::packet::{Packet, Prefix, Tai};
use crate::wire::Command;
use crate::wire::session::StreamReader;

/// The reading end of a live stream. Any error ends it.
pub struct Subscriber {
    client: Client,
    reader: StreamReader,
    has_ended: bool,
}

impl Client {
    /// Turns the connection into the stream under `prefix`, whose publisher may come later.
    /// The server acknowledges nothing, so a refusal shows at the first read.
    pub fn stream_sub(
        mut self,
        prefix: &Prefix,
        options: &SubscribeOptions,
    ) -> Result<Subscriber, Error> {
        let driver = self.driver_for(Command::StreamSub)?;
        let reader = StreamReader::start(&mut driver.session, prefix, options, Tai::now())?;
        driver.wait_for(|session| reader.poll_sent(session))?;
        Ok(Subscriber { client: self, reader, has_ended: false })
    }
}

impl Subscriber {
    /// The next delivery, or `None` if there is none within `wait`.
    pub fn next_within(&mut self, wait: Duration) -> Result<Option<Delivery>, Error> {
        if self.has_ended {
            return Ok(Some(Delivery::End));
        }
        let delivery = self.wait_for_delivery(wait);
        self.has_ended = matches!(delivery, Ok(Some(Delivery::End)));
        if self.has_ended || delivery.is_err() {
            self.client.disconnect();
        }
        delivery
    }

    fn wait_for_delivery(&mut self, wait: Duration) -> Result<Option<Delivery>, Error> {
        let driver = self.client.driver().ok_or_else(ended)?;
        let (started, mut is_late) = (Instant::now(), false);
        loop {
            match self.reader.poll(&mut driver.session)? {
                None if self.reader.is_in_response(&driver.session) => {
                    return driver.wait_for(|session| self.reader.poll(session)).map(Some);
                }
                None if !is_late => {}
                delivery => return Ok(delivery),
            }
            driver.read(wait.saturating_sub(started.elapsed()));
            is_late = started.elapsed() >= wait;
        }
    }
}

/// Gives the verified segments. Waits without a limit, and ends with the stream or after an error.
impl Iterator for Subscriber {
    type Item = Result<Packet, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            self.client.driver()?;
            match self.next_within(Duration::MAX) {
                Ok(Some(Delivery::Segment(seal))) => return Some(Ok(seal)),
                Ok(_) => {}
                Err(error) => return Some(Err(error)),
            }
        }
    }
}

impl fmt::Debug for Subscriber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Subscriber({}, {})", self.client.via(), self.reader.prefix())
    }
}
