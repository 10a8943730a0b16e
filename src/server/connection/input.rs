//! What has been read from a connection and not yet used.

use std::io;
use std::time::Instant;

use super::link::ByteSource;
use super::time_limit::TimeLimit;
use crate::packet::{DigestCheck, Frame, Framer, PacketError};
use crate::runtime::{Budget, Lease, Pace, until};
use crate::wire::{Refusal, RefusalKind};

/// A request up to this size is read before anything is known of its sender.
pub(crate) const SMALL_REQUEST_BYTES: usize = 64 << 10;
const FIRST_READ_BYTES: usize = 16 << 10;
const BODY_READ_BYTES: usize = 256 << 10;

/// Why a connection ends.
#[derive(Debug)]
pub(crate) enum End {
    /// The peer is gone or too slow, or the server is stopping.
    Closed,
    /// The peer is told this first.
    Fatal(Refusal),
    /// The peer is told this in a bare line, since it expects no packets.
    FatalLine(Refusal),
}

impl From<io::Error> for End {
    fn from(error: io::Error) -> Self {
        tracing::debug!("a connection failed: {error}");
        Self::Closed
    }
}

impl From<PacketError> for End {
    fn from(error: PacketError) -> Self {
        Self::Fatal(Refusal::of_envelope(error))
    }
}

pub(crate) struct Input {
    buffer: Vec<u8>,
    used: usize,
    /// Where framing of the first unused packet has got to.
    framer: Framer,
    frame: Option<Frame>,
    read_bytes: usize,
    /// Pays for the buffer once it has outgrown the first read.
    lease: Lease,
}

impl Input {
    pub(crate) fn new(budget: &Budget) -> Self {
        Self {
            buffer: Vec::new(),
            used: 0,
            framer: Framer::default(),
            frame: None,
            read_bytes: FIRST_READ_BYTES,
            lease: budget.empty_lease(),
        }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.buffer[self.used..]
    }

    pub(crate) fn consume(&mut self, len: usize) {
        self.used += len;
        (self.framer, self.frame) = (Framer::default(), None);
    }

    /// The frame of the first packet, once its head is here.
    pub(crate) fn frame(&mut self) -> Result<Option<Frame>, PacketError> {
        if self.frame.is_none() {
            self.frame = self.framer.advance(&self.buffer[self.used..])?;
        }
        Ok(self.frame)
    }

    /// Reads some more. False at the end of the input.
    pub(crate) async fn read(&mut self, link: &impl ByteSource) -> Result<bool, End> {
        self.buffer.drain(..std::mem::take(&mut self.used));
        let held = self.buffer.len();
        let needed = held + self.read_bytes;
        if self.buffer.capacity() > 2 * needed {
            self.buffer.shrink_to(needed);
        }
        // Without a lease a small request still gets through, in the smallest reads.
        if !self.lease.resize(if needed > 2 * FIRST_READ_BYTES { needed } else { 0 }) {
            if held > SMALL_REQUEST_BYTES {
                return Err(End::Fatal(
                    RefusalKind::Busy.because("no room for a long head now").into_fatal(),
                ));
            }
            self.read_bytes = FIRST_READ_BYTES;
        }
        let read = link.read(&mut self.buffer, self.read_bytes).await?;
        self.read_bytes =
            if read >= FIRST_READ_BYTES { SMALL_REQUEST_BYTES } else { FIRST_READ_BYTES };
        Ok(read > 0)
    }

    /// Reads some more, which must come before `deadline`.
    pub(crate) async fn read_by(
        &mut self,
        link: &impl ByteSource,
        deadline: Instant,
    ) -> Result<(), End> {
        if until(deadline, self.read(link)).await.ok_or(End::Closed)?? {
            Ok(())
        } else {
            Err(End::Closed)
        }
    }

    pub(crate) async fn fill_to(
        &mut self,
        link: &impl ByteSource,
        len: usize,
        deadline: Instant,
    ) -> Result<(), End> {
        while self.bytes().len() < len {
            self.read_by(link, deadline).await?;
        }
        Ok(())
    }

    /// Reads some more of a request that has begun.
    pub(crate) async fn read_within(
        &mut self,
        link: &impl ByteSource,
        limit: &mut TimeLimit,
    ) -> Result<(), End> {
        let (started, held) = (Instant::now(), self.bytes().len());
        match until(started + limit.left(), self.read(link)).await.transpose()? {
            Some(true) => {
                limit.note(started.elapsed(), self.bytes().len() - held);
                Ok(())
            }
            Some(false) => Err(End::Closed),
            None => Err(limit.refusal().map_or(End::Closed, End::Fatal)),
        }
    }

    pub(crate) async fn fill_within(
        &mut self,
        link: &impl ByteSource,
        len: usize,
        limit: &mut TimeLimit,
    ) -> Result<(), End> {
        while self.bytes().len() < len {
            self.read_within(link, limit).await?;
        }
        Ok(())
    }

    /// Some of the next `len` bytes, which stay unused.
    pub(crate) async fn next_part(
        &mut self,
        link: &impl ByteSource,
        len: usize,
        limit: &mut TimeLimit,
    ) -> Result<&[u8], End> {
        if self.bytes().is_empty() {
            self.read_bytes = len.clamp(FIRST_READ_BYTES, BODY_READ_BYTES);
            self.read_within(link, limit).await?;
        }
        Ok(&self.bytes()[..len.min(self.bytes().len())])
    }

    /// Takes `len` bytes into a buffer of their own, hashing them as they arrive. It gives fewer
    /// once `leave_at` has passed.
    pub(crate) async fn take(
        &mut self,
        link: &impl ByteSource,
        len: usize,
        mut check: Option<&mut DigestCheck>,
        limit: &mut TimeLimit,
        leave_at: Option<Instant>,
    ) -> Result<Vec<u8>, End> {
        let (mut taken, mut pace) = (Vec::with_capacity(len), Pace::start());
        while taken.len() < len && leave_at.is_none_or(|time| Instant::now() < time) {
            let before = taken.len();
            taken.extend_from_slice(self.next_part(link, len - before, limit).await?);
            self.consume(taken.len() - before);
            while check.as_mut().is_some_and(|check| check.step(&taken)) {
                pace.step().await;
            }
            pace.step().await;
        }
        Ok(taken)
    }

    /// Ignores the input until it ends.
    pub(crate) async fn discard_all(&mut self, link: &impl ByteSource) -> End {
        let mut pace = Pace::start();
        loop {
            self.consume(self.bytes().len());
            if !matches!(self.read(link).await, Ok(true)) {
                return End::Closed;
            }
            pace.step().await;
        }
    }

    pub(crate) async fn discard(
        &mut self,
        link: &impl ByteSource,
        mut len: usize,
        limit: &mut TimeLimit,
    ) -> Result<(), End> {
        let mut pace = Pace::start();
        loop {
            let part = self.bytes().len().min(len);
            self.consume(part);
            len -= part;
            if len == 0 {
                return Ok(());
            }
            pace.step().await;
            self.read_within(link, limit).await?;
        }
    }
}
