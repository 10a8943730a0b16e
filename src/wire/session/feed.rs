//! The lines that WATCH and AUDIT answer with.

use std::time::{Duration, Instant};

use super::{Error, Session};
use crate::packet::Tai;
use crate::wire::feed::{FEED_OPENING, FeedReader};
use crate::wire::{Command, Refusal};

pub(crate) struct FeedRequest {
    pub(crate) command: Command,
    pub(crate) argument: String,
    /// How long a live server may be quiet, if it has promised to speak.
    pub(crate) silence: Option<Duration>,
}

/// One connection's feed. It ends only with an error.
pub(crate) struct Feed {
    command: Command,
    silence: Option<Duration>,
    reader: FeedReader,
}

impl Feed {
    pub(crate) fn start(
        session: &mut Session,
        request: &FeedRequest,
        now: Tai,
    ) -> Result<Self, Error> {
        let &FeedRequest { command, ref argument, silence } = request;
        session.reserve(command, argument.as_bytes(), now)?;
        Ok(Self { command, silence, reader: FeedReader::default() })
    }

    /// `Some` once the server has taken the request. Only then may lines be polled.
    pub(crate) fn poll_open(&self, session: &mut Session) -> Result<Option<()>, Error> {
        let input = &session.buffers.incoming;
        if input.starts_with(FEED_OPENING.as_bytes()) {
            return Ok(Some(()));
        }
        if FEED_OPENING.as_bytes().starts_with(input) {
            return session.buffers.pending();
        }
        match session.poll_reply()? {
            None => Ok(None),
            Some(_) => {
                Err(Error::WrongAnswer(format!("{} was not answered by a feed", self.command)))
            }
        }
    }

    pub(crate) fn poll_line(&mut self, session: &mut Session) -> Result<Option<String>, Error> {
        match self.reader.line(&mut session.buffers.incoming).map_err(Error::BadPacket)? {
            None => session.buffers.pending(),
            Some(line) => match Refusal::parse(line.as_bytes()) {
                Some(refusal) => Err(Error::Refused(refusal)),
                None => Ok(Some(line)),
            },
        }
    }

    /// For after a read that found nothing. At other times the driver may have been the quiet one.
    pub(crate) fn check_silence(&self, session: &Session, now: Instant) -> Result<(), Error> {
        match self.silence {
            Some(limit) if now.saturating_duration_since(session.buffers.last_heard) >= limit => {
                Err(Error::Timeout(limit))
            }
            _ => Ok(()),
        }
    }
}
