//! Moves a session's bytes over a blocking stream, in both directions from one thread.

use std::time::{Duration, Instant};

use super::Endpoint;
use super::connect::connect;
use super::stream::{ByteStream, retry_until_timeout};
use crate::client::Error;
use crate::wire::session::{Buffers, Session};

/// How long one direction is waited on while the other has work too.
const SHARED_WAIT: Duration = Duration::from_millis(5);
/// Keeps far deadlines within what a socket takes.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

pub(in crate::client) struct Driver {
    pub(in crate::client) session: Session,
    stream: Box<dyn ByteStream>,
    scratch: Box<[u8]>,
}

impl Driver {
    /// Connects, and waits for HELLO.
    pub(in crate::client) fn open(endpoint: &Endpoint) -> Result<Self, Error> {
        let (stream, mut peer) = (connect(endpoint)?, endpoint.peer());
        if let Some((hello, signer)) = stream.handshake_hello() {
            peer.handle_handshake(hello, signer)?;
        }
        let session = Session::new(peer, endpoint.window, endpoint.timeout, Instant::now());
        let mut driver = Self { session, stream, scratch: vec![0; Buffers::READ_BYTES].into() };
        driver.wait_for(Session::poll_hello)?;
        Ok(driver)
    }

    /// Moves bytes until `poll` gives something. It learns of a failure or a time-out from the
    /// session.
    pub(in crate::client) fn wait_for<T>(
        &mut self,
        mut poll: impl FnMut(&mut Session) -> Result<Option<T>, Error>,
    ) -> Result<T, Error> {
        let mut last_moved = Instant::now();
        loop {
            if let Some(value) = poll(&mut self.session)? {
                return Ok(value);
            }
            if self.session.buffers.has_ended() {
                return Err(Error::abandoned());
            }
            let timeout = self.session.buffers.timeout();
            if self.move_bytes(timeout) {
                last_moved = Instant::now();
            } else if last_moved.elapsed() >= timeout {
                self.session.buffers.handle_end(Error::Timeout(timeout));
            }
        }
    }

    /// Whether the session is idle, and can take no more requests.
    pub(in crate::client) fn is_stale(&mut self) -> bool {
        if !self.session.is_idle() {
            return false;
        }
        if self.session.is_reusable() && self.session.buffers.may_be_stale(Instant::now()) {
            self.read(Duration::ZERO);
        }
        !self.session.is_reusable()
    }

    /// Ends the sending side. If that fails, the next read says why.
    pub(in crate::client) fn half_close(&mut self) {
        retry_until_timeout(self.session.buffers.timeout(), |wait| {
            self.stream.finish_writing(wait)
        })
        .ok();
    }

    /// Reads once. False if neither bytes nor an end came, which may be before `wait` is over.
    pub(in crate::client) fn read(&mut self, wait: Duration) -> bool {
        let buffers = &mut self.session.buffers;
        match self.stream.read(&mut self.scratch, wait.min(LONGEST_WAIT)) {
            Ok(None) => return false,
            Ok(Some(0)) => buffers.handle_end(Error::closed()),
            Ok(Some(count)) => buffers.handle_input(&self.scratch[..count], Instant::now()),
            Err(cause) => buffers.handle_end(Error::Disconnected(cause)),
        }
        true
    }

    fn write(&mut self, wait: Duration) -> bool {
        let buffers = &mut self.session.buffers;
        let Some(bytes) = buffers.poll_transmit() else { return false };
        match self.stream.write(bytes, wait) {
            Ok(None) => return false,
            Ok(Some(count)) => buffers.handle_written(count, Instant::now()),
            Err(_) => {
                buffers.handle_write_failure();
                self.half_close();
            }
        }
        true
    }

    fn move_bytes(&mut self, timeout: Duration) -> bool {
        if self.session.buffers.poll_transmit().is_none() {
            self.read(timeout)
        } else if self.write(Duration::ZERO) {
            true
        } else if self.session.buffers.has_input() {
            // A server in the middle of a response may not read until that is out.
            self.read(SHARED_WAIT)
        } else {
            self.read(Duration::ZERO) || self.write(SHARED_WAIT)
        }
    }
}
