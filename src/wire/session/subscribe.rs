//! STREAM_SUB: segments until the server closes, with no acknowledgement before them.

use std::{fmt, io};

use bytes::{Buf, BytesMut};

use super::{Error, Session};
use crate::packet::trailer::{SegmentReader, Step};
use crate::packet::{Coordinate, MARK, Packet, PacketError, Prefix, Tai, Verifier};
use crate::sign::verify_packet;
use crate::wire::{Command, Refusal};

/// A longer refusal is reported as far as it has come.
const MAX_REFUSAL_BYTES: usize = 4096;
const FATAL: &[u8] = b"FATAL ";

/// What a [`Subscriber`](crate::client::Subscriber) takes and gives.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct SubscribeOptions {
    /// Fail at a segment by any other key.
    pub signer: Option<Verifier>,
    /// Also give data as it arrives, as [`Delivery::Unverified`].
    pub unverified: bool,
}

/// What a stream brings.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Delivery {
    /// The next data of the segment in flight. It may be forged, or never be completed.
    Unverified(Vec<u8>),
    /// A whole Seal under the prefix, whose hashes and signature are right.
    Segment(Packet),
    /// The server closed the stream between two segments, as it does when the publisher leaves.
    End,
}

/// A subscriber's side of a live stream. [`Delivery::End`] or an error is its last result.
pub(crate) struct StreamReader {
    prefix: Prefix,
    options: SubscribeOptions,
    reader: SegmentReader,
    in_flight: Option<Coordinate>,
    /// How much of the segment in flight was given out unverified.
    given: usize,
}

impl StreamReader {
    pub(crate) fn start(
        session: &mut Session,
        prefix: &Prefix,
        options: &SubscribeOptions,
        now: Tai,
    ) -> Result<Self, Error> {
        session.reserve(Command::StreamSub, prefix.as_str().as_bytes(), now)?;
        let (prefix, options) = (prefix.clone(), options.clone());
        Ok(Self { prefix, options, reader: SegmentReader::default(), in_flight: None, given: 0 })
    }

    pub(crate) fn prefix(&self) -> &Prefix {
        &self.prefix
    }

    /// `Some` once the request is written, or the server has spoken.
    pub(crate) fn poll_sent(&self, session: &mut Session) -> Result<Option<()>, Error> {
        let buffers = &mut session.buffers;
        if buffers.is_sending() && !buffers.has_input() { buffers.pending() } else { Ok(Some(())) }
    }

    /// Whether a packet has begun in place of a segment, as it does if the login failed. Its rest
    /// is owed within the session's time-out. Otherwise a stream may be quiet for any time.
    pub(crate) fn is_in_response(&self, session: &Session) -> bool {
        self.in_flight.is_none() && session.buffers.incoming.starts_with(MARK.as_bytes())
    }

    pub(crate) fn poll(&mut self, session: &mut Session) -> Result<Option<Delivery>, Error> {
        if let Some(delivery) = self.take_delivery(&mut session.buffers.incoming)? {
            return Ok(Some(delivery));
        }
        if self.is_in_response(session) {
            return match session.poll_reply()? {
                None => Ok(None),
                Some(_) => {
                    Err(Error::WrongAnswer("STREAM_SUB was not answered by a stream".into()))
                }
            };
        }
        let buffers = &mut session.buffers;
        buffers.pending().or_else(|cause| self.end(cause, &buffers.incoming).map(Some))
    }

    fn end(&mut self, cause: Error, rest: &[u8]) -> Result<Delivery, Error> {
        if let Some(coordinate) = self.in_flight.take() {
            return Err(Error::CutShort(coordinate));
        }
        match (Refusal::parse(rest), cause) {
            (Some(refusal), _) => Err(Error::Refused(refusal)),
            _ if !rest.is_empty() => Err(Error::BadPacket(PacketError::Truncated)),
            (_, Error::Disconnected(cause)) if cause.kind() == io::ErrorKind::UnexpectedEof => {
                Ok(Delivery::End)
            }
            (_, cause) => Err(cause),
        }
    }

    fn take_delivery(&mut self, input: &mut BytesMut) -> Result<Option<Delivery>, Error> {
        loop {
            if self.in_flight.is_none() && !is_segment_next(input)? {
                return Ok(None);
            }
            let (taken, step) = self.reader.step(input).map_err(Error::BadPacket)?;
            input.advance(taken);
            match step {
                Step::NeedMore => return Ok(None),
                Step::Opened(coordinate, signer) => self.open(coordinate, signer)?,
                Step::Closed(bytes) => return self.close(bytes).map(Some),
                Step::Continued => {
                    let fresh = &self.reader.unverified_data()[self.given..];
                    if self.options.unverified && !fresh.is_empty() {
                        self.given += fresh.len();
                        return Ok(Some(Delivery::Unverified(fresh.into())));
                    }
                }
            }
        }
    }

    /// Checks what the opening line claims, so that no unverified data of a wrong segment gets out.
    fn open(&mut self, coordinate: Coordinate, signer: Verifier) -> Result<(), Error> {
        let claim = format!("{coordinate}/|/seal/{signer}/");
        if !self.prefix.covers(&claim) && !self.prefix.as_str().starts_with(&claim) {
            return Err(self.stray(&coordinate));
        }
        if let Some(signer) = self.options.signer.filter(|&required| required != signer) {
            return Err(Error::NotSignedBy { address: Box::new(coordinate.into()), signer });
        }
        (self.in_flight, self.given) = (Some(coordinate), 0);
        Ok(())
    }

    /// The reader has matched the Seal's coordinate and signer with its opening line.
    fn close(&mut self, bytes: Vec<u8>) -> Result<Delivery, Error> {
        self.in_flight = None;
        let seal = Packet::parse(bytes).map_err(Error::BadPacket)?;
        verify_packet(&seal).map_err(|_| Error::BadSignature)?;
        let version = seal.head().version().map(|version| version.to_string()).unwrap_or_default();
        if !self.prefix.covers(&version) {
            return Err(self.stray(&version));
        }
        Ok(Delivery::Segment(seal))
    }

    fn stray(&self, segment: &impl fmt::Display) -> Error {
        Error::WrongAnswer(format!("the segment {segment} is not under {}", self.prefix))
    }
}

/// Between segments a refusal may come, as a raw line or as a packet.
fn is_segment_next(input: &[u8]) -> Result<bool, Error> {
    let mark = MARK.as_bytes();
    match Refusal::parse(input) {
        Some(refusal) if input.contains(&b'\n') || input.len() > MAX_REFUSAL_BYTES => {
            Err(Error::Refused(refusal))
        }
        Some(_) => Ok(false),
        None => {
            Ok(!FATAL.starts_with(input) && !mark.starts_with(input) && !input.starts_with(mark))
        }
    }
}
