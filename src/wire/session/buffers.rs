//! The bytes on their way to and from one connection.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};

use super::{Backlog, Error};
use crate::packet::{Frame, Framer};

/// Small requests are gathered into writes of about this size.
const BATCH_BYTES: usize = 8 << 10;
/// After this long without a request, a connection is checked before it gets one.
const CHECK_AFTER_IDLE: Duration = Duration::from_millis(100);

/// The side of a session that faces the socket.
pub(crate) struct Buffers {
    outgoing: VecDeque<Vec<u8>>,
    /// How much of the first outgoing buffer is written.
    written: usize,
    unsent_bytes: usize,
    pub(super) backlog: Backlog,
    pub(super) incoming: BytesMut,
    pub(super) last_heard: Instant,
    framer: Framer,
    frame: Option<Frame>,
    has_ended: bool,
    /// Why the input ended, until that has been reported.
    end_cause: Option<Error>,
}

impl Buffers {
    /// A good size for a driver's reads.
    pub(crate) const READ_BYTES: usize = 128 << 10;

    pub(super) fn new(timeout: Duration, now: Instant) -> Self {
        Self {
            outgoing: VecDeque::new(),
            written: 0,
            unsent_bytes: 0,
            backlog: Backlog::new(timeout, now),
            incoming: BytesMut::new(),
            last_heard: now,
            framer: Framer::default(),
            frame: None,
            has_ended: false,
            end_cause: None,
        }
    }

    /// The next bytes to write. They keep their start until [`Self::handle_written`].
    pub(crate) fn poll_transmit(&self) -> Option<&[u8]> {
        Some(&self.outgoing.front()?[self.written..])
    }

    /// The first `count` bytes of [`Self::poll_transmit`] were written.
    pub(crate) fn handle_written(&mut self, count: usize, now: Instant) {
        self.backlog.note_written(count, now);
        self.written += count;
        self.unsent_bytes -= count;
        if self.outgoing.pop_front_if(|first| first.len() == self.written).is_some() {
            self.written = 0;
        }
    }

    /// A write failed. Reading goes on: it finds the failure too, and first any FATAL answer that
    /// explains it.
    pub(crate) fn handle_write_failure(&mut self) {
        self.outgoing.clear();
        (self.written, self.unsent_bytes) = (0, 0);
    }

    pub(crate) fn handle_input(&mut self, bytes: &[u8], now: Instant) {
        if !self.has_ended {
            self.incoming.extend_from_slice(bytes);
            self.last_heard = now;
        }
    }

    /// No more will come. The cause of a clean end is [`Error::closed`].
    pub(crate) fn handle_end(&mut self, cause: Error) {
        if !self.has_ended {
            (self.has_ended, self.end_cause) = (true, Some(cause));
        }
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Whether bytes have come that were not given out yet.
    pub(crate) fn has_input(&self) -> bool {
        !self.incoming.is_empty()
    }

    /// How long a driver may wait for an answer while no byte moves either way.
    pub(crate) fn timeout(&self) -> Duration {
        self.backlog.timeout()
    }

    /// Whether the server has had time to close an unused connection, so that a driver which does
    /// not read all the time should read once before it asks [`super::Session::is_reusable`].
    pub(crate) fn may_be_stale(&self, now: Instant) -> bool {
        now.saturating_duration_since(self.backlog.written_at()) > CHECK_AFTER_IDLE
    }

    pub(super) fn queue(&mut self, bytes: Vec<u8>) {
        self.unsent_bytes += bytes.len();
        match self.outgoing.back_mut() {
            _ if bytes.is_empty() => {}
            Some(last) if last.len().max(bytes.len()) < BATCH_BYTES => last.extend(bytes),
            _ => self.outgoing.push_back(bytes),
        }
    }

    pub(super) fn is_sending(&self) -> bool {
        self.unsent_bytes > 0
    }

    /// A request is never left half sent, since the caller may be slow to come back.
    pub(super) fn has_room(&self) -> bool {
        !self.has_ended && self.unsent_bytes < BATCH_BYTES && self.written == 0
    }

    /// Ends both directions at once, with nothing more to give out.
    pub(super) fn close(&mut self, cause: Error) {
        self.handle_write_failure();
        self.incoming.clear();
        (self.framer, self.frame) = (Framer::default(), None);
        (self.has_ended, self.end_cause) = (true, Some(cause));
    }

    /// For a reader that needs more input: `None` if more can come, and otherwise why not.
    pub(super) fn pending<T>(&mut self) -> Result<Option<T>, Error> {
        if self.has_ended {
            return Err(self.end_cause.take().unwrap_or_else(Error::abandoned));
        }
        Ok(None)
    }

    /// The next whole packet, unchecked.
    pub(super) fn poll_packet(&mut self) -> Result<Option<Bytes>, Error> {
        if self.frame.is_none() {
            self.frame = self.framer.advance(&self.incoming).map_err(Error::BadPacket)?;
            let length = self.frame.map_or(0, Frame::total_len);
            if length > self.incoming.len() {
                self.incoming.reserve(length - self.incoming.len() + Self::READ_BYTES);
            }
        }
        let Some(frame) = self.frame.take_if(|frame| frame.total_len() <= self.incoming.len())
        else {
            return self.pending();
        };
        Ok(Some(match self.incoming.split_to(frame.total_len()) {
            // A small packet that the caller keeps must not keep a large buffer alive.
            small if small.len() < Self::READ_BYTES => Bytes::copy_from_slice(&small),
            large => large.freeze(),
        }))
    }
}
