//! Responses on their way out. Small ones share a write.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use bytes::Bytes;

use super::link::Link;
use crate::repo::Reply;
use crate::runtime::{Pace, within};
use crate::store::FileSpan;

pub(crate) const BUFFER_BYTES: usize = 32 << 10;

pub(crate) struct Output {
    pub(crate) buffer: Vec<u8>,
    /// How long the peer may take nothing.
    stall_time: Duration,
    sent_bytes: Cell<u64>,
}

impl Output {
    pub(crate) fn new(stall_time: Duration) -> Self {
        Self { buffer: Vec::new(), stall_time, sent_bytes: Cell::new(0) }
    }

    /// All that the link has taken so far.
    pub(crate) fn sent_bytes(&self) -> u64 {
        self.sent_bytes.get()
    }

    /// Sends a response, or keeps it for the next flush if it is small.
    pub(crate) async fn send<L: Link>(&mut self, link: &L, reply: Reply) -> io::Result<()> {
        self.buffer.reserve(reply.head.len() + reply.body.len().min(BUFFER_BYTES));
        self.buffer.extend_from_slice(&reply.head);
        if reply.body.len() > BUFFER_BYTES {
            self.write_buffer(link, true).await?;
            self.write_all(link, reply.body, reply.file.is_some()).await?;
        } else {
            self.buffer.extend_from_slice(&reply.body);
            if L::HAS_MESSAGES || reply.file.is_some() || self.buffer.len() >= BUFFER_BYTES {
                self.write_buffer(link, reply.file.is_some()).await?;
            }
        }
        match &reply.file {
            Some(span) => Box::pin(self.write_file(link, span)).await,
            None => Ok(()),
        }
    }

    pub(crate) async fn flush(&mut self, link: &impl Link) -> io::Result<()> {
        self.write_buffer(link, false).await
    }

    async fn write_buffer(&mut self, link: &impl Link, more: bool) -> io::Result<()> {
        let buffer = std::mem::take(&mut self.buffer);
        self.write_all(link, buffer.into(), more).await
    }

    async fn write_all(&self, link: &impl Link, bytes: Bytes, more: bool) -> io::Result<()> {
        self.repeat(bytes.len(), async |done| link.write(bytes.slice(done..), more).await).await
    }

    pub(crate) async fn write_file(&self, link: &impl Link, span: &FileSpan) -> io::Result<()> {
        self.repeat(span.len, async |done| link.write_file(span, done).await).await
    }

    async fn repeat(
        &self,
        len: usize,
        write: impl AsyncFn(usize) -> io::Result<usize>,
    ) -> io::Result<()> {
        let (mut done, mut pace) = (0, None);
        while done < len {
            if done > 0 {
                pace.get_or_insert_with(Pace::start).step().await;
            }
            match within(self.stall_time, write(done)).await.ok_or(io::ErrorKind::TimedOut)?? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => {
                    done += written;
                    self.sent_bytes.update(|bytes| bytes + written as u64);
                }
            }
        }
        Ok(())
    }
}
