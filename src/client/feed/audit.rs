use std::fmt;
use std::time::Duration;

use super::lines::{Deadline, Lines};
use crate::client::{Client, Error};
use crate::wire::Command;
use crate::wire::session::FeedRequest;

/// The requests that a server answers, each as the text of a JSON object.
///
/// The server keeps no record to resume from, so any error ends it.
pub struct Audit(Box<Lines>);

impl Client {
    /// Turns the connection into a feed of requests, which only ring0 may ask for. `filter` is
    /// `name=value` words that must all match, and may be empty.
    pub fn audit(self, filter: &str) -> Result<Audit, Error> {
        let mut lines = Lines::new(self);
        lines.open(&FeedRequest {
            command: Command::Audit,
            argument: filter.into(),
            silence: None,
        })?;
        Ok(Audit(lines))
    }
}

impl Audit {
    /// The next record, or `None` if there is none within `wait`.
    pub fn next_within(&mut self, wait: Duration) -> Result<Option<String>, Error> {
        self.0.next(Deadline::after(wait)).inspect_err(|_| self.0.client.disconnect())
    }
}

/// Waits without a limit, and ends after an error.
impl Iterator for Audit {
    type Item = Result<String, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.client.driver()?;
        self.next_within(Duration::MAX).transpose()
    }
}

impl fmt::Debug for Audit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Audit({})", self.0.client.via())
    }
}
