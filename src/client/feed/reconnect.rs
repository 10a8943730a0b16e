//! Connects again on a thread, so that a caller's wait stays within its limit.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use super::lines::{Deadline, Lines, ended};
use crate::client::Error;

type Outcome = (Box<Lines>, Result<(), Error>);

pub(super) struct Attempt(Receiver<Outcome>);

impl Attempt {
    /// Runs `open` once, after `pause`.
    pub(super) fn start(
        mut lines: Box<Lines>,
        pause: Duration,
        open: impl FnOnce(&mut Lines) -> Result<(), Error> + Send + 'static,
    ) -> Result<Self, Error> {
        lines.client.disconnect();
        let (sender, receiver) = mpsc::sync_channel(1);
        let work = move || {
            thread::sleep(pause);
            let result = open(&mut lines);
            sender.send((lines, result)).ok();
        };
        thread::Builder::new()
            .name("hppr-resume".into())
            .spawn(work)
            .map_err(Error::Disconnected)?;
        Ok(Self(receiver))
    }

    /// `None` if it still runs at the deadline.
    pub(super) fn finish(&self, deadline: Deadline) -> Result<Option<Outcome>, Error> {
        match self.0.recv_timeout(deadline.left()) {
            Ok(outcome) => Ok(Some(outcome)),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(RecvTimeoutError::Disconnected) => Err(ended()),
        }
    }
}
