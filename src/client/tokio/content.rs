//! Content of any size, as tokio's streams.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use bytes::{Buf, Bytes};
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncWrite, ReadBuf};

use super::Client;
use super::caller::Caller;
use super::steps::{Steps, steps};
use crate::client::content::{PieceReader, PieceWriter};
use crate::client::{ContentOptions, Error};
use crate::packet::{Hash, Packet, PlexBuilder};

/// A packet's data, or the content that its manifest describes.
///
/// Each piece is checked before any of it is given out, and `Content-Hash-Full` before the last
/// piece is. A read error holds an [`Error`].
pub struct ContentReader {
    /// `None` after a failure, which must not pass for the end.
    pieces: Option<Steps<Bytes>>,
    piece: Bytes,
    total_len: u64,
}

/// Stores what is written to it, a piece at a time.
///
/// The new version appears only when [`Self::finish`] or `shutdown` succeeds, after all its pieces
/// are stored. `flush` waits for the whole pieces so far.
#[must_use = "nothing is published until `finish` is called"]
pub struct ContentWriter(State);

type Writer = Box<PieceWriter<Box<Caller>>>;

enum State {
    Idle(Writer),
    Busy(BoxFuture<'static, Result<State, Error>>),
    /// Nothing has been sent since the last flush.
    Flushed(Writer),
    Finished(Vec<Hash>),
    Failed,
}

impl Client {
    /// Reads `packet`'s content. If it is a manifest, the pieces are fetched as they are needed.
    pub fn read_content(&self, packet: &Packet) -> Result<ContentReader, Error> {
        let reader = PieceReader::new(Box::new(self.caller()), packet)?;
        let total_len = reader.total_len;
        let pieces = steps(reader, |reader| {
            Box::pin(async {
                Ok(Some(reader.next_piece().await?).filter(|piece| !piece.is_empty()))
            })
        });
        Ok(ContentReader { pieces: Some(pieces), piece: Bytes::new(), total_len })
    }

    /// Starts to store content of any size under `plex`'s coordinate, time and headers.
    pub async fn write_content(
        &self,
        plex: PlexBuilder,
        options: &ContentOptions,
    ) -> Result<ContentWriter, Error> {
        let writer = PieceWriter::new(Box::new(self.caller()), plex, options).await?;
        Ok(ContentWriter(State::Flushed(writer.into())))
    }
}

impl ContentReader {
    /// The length of the whole content.
    pub fn total_len(&self) -> u64 {
        self.total_len
    }
}

impl AsyncBufRead for ContentReader {
    fn poll_fill_buf(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let this = self.get_mut();
        if this.piece.is_empty() {
            // An empty slice would keep the last piece's memory.
            this.piece = Bytes::new();
            let failed = || Error::input("an earlier piece of this content could not be read");
            let next = ready!(this.pieces.as_mut().ok_or_else(failed)?.poll_next_unpin(context));
            this.piece = next.transpose().inspect_err(|_| this.pieces = None)?.unwrap_or_default();
        }
        Poll::Ready(Ok(&this.piece))
    }

    fn consume(mut self: Pin<&mut Self>, count: usize) {
        let count = count.min(self.piece.len());
        self.piece.advance(count);
    }
}

impl AsyncRead for ContentReader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let piece = ready!(self.as_mut().poll_fill_buf(context))?;
        let count = piece.len().min(buffer.remaining());
        buffer.put_slice(&piece[..count]);
        self.consume(count);
        Poll::Ready(Ok(()))
    }
}

impl ContentWriter {
    /// Stores the rest, and then the version itself. Gives its hashes, outermost first.
    ///
    /// It is [`Error::PieceLost`] if the server no longer has every piece.
    pub async fn finish(mut self) -> Result<Vec<Hash>, Error> {
        std::future::poll_fn(|context| self.poll_finish(context)).await
    }

    /// Ends the work in progress, and takes the state out. It is `Failed` unless one is put back.
    fn poll_state(&mut self, context: &mut Context<'_>) -> Poll<Result<State, Error>> {
        let state = match &mut self.0 {
            State::Busy(work) => Some(ready!(work.as_mut().poll(context))),
            State::Failed => {
                Some(Err(Error::input("an earlier piece of this content was not stored")))
            }
            _ => None,
        };
        let kept = std::mem::replace(&mut self.0, State::Failed);
        Poll::Ready(state.unwrap_or(Ok(kept)))
    }

    fn poll_finish(&mut self, context: &mut Context<'_>) -> Poll<Result<Vec<Hash>, Error>> {
        loop {
            self.0 = match ready!(self.poll_state(context))? {
                State::Idle(mut writer) | State::Flushed(mut writer) => {
                    State::Busy(Box::pin(async move { writer.finish().await.map(State::Finished) }))
                }
                state => state,
            };
            if let State::Finished(hashes) = &self.0 {
                return Poll::Ready(Ok(hashes.clone()));
            }
        }
    }
}

impl AsyncWrite for ContentWriter {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        loop {
            self.0 = ready!(self.poll_state(context))?;
            if let State::Idle(writer) | State::Flushed(writer) = &mut self.0
                && let Some(count) = writer.take(bytes)
            {
                return Poll::Ready(Ok(count));
            }
            self.0 = match ready!(self.poll_state(context))? {
                State::Idle(mut writer) | State::Flushed(mut writer) => {
                    State::Busy(Box::pin(async move {
                        writer.send_piece().await.map(|()| State::Idle(writer))
                    }))
                }
                finished => {
                    self.0 = finished;
                    return Poll::Ready(Err(Error::input("this content has been finished").into()));
                }
            };
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            self.0 = match ready!(self.poll_state(context))? {
                State::Idle(mut writer) => State::Busy(Box::pin(async move {
                    writer.flush().await.map(|()| State::Flushed(writer))
                })),
                flushed => {
                    self.0 = flushed;
                    return Poll::Ready(Ok(()));
                }
            };
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_finish(context).map(|finished| Ok(finished.map(drop)?))
    }
}

impl fmt::Debug for ContentReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ContentReader({} bytes)", self.total_len)
    }
}

impl fmt::Debug for ContentWriter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ContentWriter")
    }
}
