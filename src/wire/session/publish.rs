//! STREAM_PUB: an OK, then segments one way, then an OK once the sending side has ended.

use std::io::ErrorKind;

use super::segmenter::Segmenter;
use super::{Error, Reply, Session};
use crate::packet::{MAX_DATA_BYTES, Prefix, Tai, Urc};
use crate::sign::SecretKey;
use crate::wire::{Command, Hello};

/// How a [`Publisher`](crate::client::Publisher) cuts its data.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct StreamOptions {
    /// The most data in a segment, up to 32 MiB. The default is 1 MiB.
    pub segment_bytes: usize,
}

impl Default for StreamOptions {
    fn default() -> Self {
        Self { segment_bytes: 1 << 20 }
    }
}

/// A publisher's side of a live stream.
///
/// After [`Self::start`] a driver waits for [`Self::poll_ok`], and after each write for
/// [`Self::poll_sent`]. To finish, it closes the segment, waits until that is sent, ends the
/// socket's sending side, and waits for [`Self::poll_end`].
pub(crate) struct StreamWriter {
    prefix: Prefix,
    segmenter: Segmenter,
}

impl StreamWriter {
    /// The most data that one write takes.
    const PART_BYTES: usize = 256 << 10;

    pub(crate) fn new(
        prefix: &Prefix,
        key: SecretKey,
        options: &StreamOptions,
        now: Tai,
    ) -> Result<Self, Error> {
        if !(1..=MAX_DATA_BYTES).contains(&options.segment_bytes) {
            return Err(Error::input("a segment holds from 1 byte to 32 MiB"));
        }
        let segmenter = Segmenter::new(prefix, key, options.segment_bytes, now);
        Ok(Self { prefix: prefix.clone(), segmenter: segmenter.map_err(Error::Input)? })
    }

    pub(crate) fn start(&self, session: &mut Session, now: Tai) -> Result<(), Error> {
        session.reserve(Command::StreamPub, self.prefix.as_str().as_bytes(), now)
    }

    pub(crate) fn poll_ok(&self, session: &mut Session) -> Result<Option<()>, Error> {
        session.poll_reply()?.as_ref().map(expect_ok).transpose()
    }

    /// Ours says OK once every segment is durable. Another server just closes, and this then gives
    /// the last segment's address, which the driver must find there.
    pub(crate) fn poll_end(&self, session: &mut Session) -> Result<Option<Option<Urc>>, Error> {
        match self.poll_ok(session) {
            Err(Error::Disconnected(cause))
                if cause.kind() == ErrorKind::UnexpectedEof
                    && !session.peer.hello().is_some_and(Hello::is_ours) =>
            {
                Ok(Some(self.segmenter.last_segment()))
            }
            ended => Ok(ended?.map(|()| None)),
        }
    }

    /// Queues the start of `data`, closes each segment that it fills, and says how much it took.
    pub(crate) fn write(
        &mut self,
        session: &mut Session,
        data: &[u8],
        now: Tai,
    ) -> Result<usize, Error> {
        let (part, mut out) = (&data[..data.len().min(Self::PART_BYTES)], Vec::new());
        self.segmenter.push(part, &mut out, now).map_err(Error::Input)?;
        session.buffers.queue(out);
        Ok(part.len())
    }

    pub(crate) fn close_segment(&mut self, session: &mut Session, now: Tai) -> Result<(), Error> {
        let mut out = Vec::new();
        self.segmenter.close(&mut out, now).map_err(Error::Input)?;
        session.buffers.queue(out);
        Ok(())
    }

    /// The number of the segment in flight, if there is one.
    pub(crate) fn open_segment(&self) -> Option<u64> {
        self.segmenter.open_segment()
    }

    /// `Some` once all is written. The server speaks in mid-stream only to end it.
    pub(crate) fn poll_sent(&self, session: &mut Session) -> Result<Option<()>, Error> {
        if session.poll_reply()?.is_some() {
            return Err(Error::WrongAnswer("it answered before the stream was finished".into()));
        }
        Ok((!session.buffers.is_sending() && !session.buffers.has_input()).then_some(()))
    }
}

fn expect_ok(reply: &Reply) -> Result<(), Error> {
    match reply.data().trim_ascii_end() {
        b"OK" => Ok(()),
        _ => Err(Error::WrongAnswer("STREAM_PUB was not answered by OK".into())),
    }
}
