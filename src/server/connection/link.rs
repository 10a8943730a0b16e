//! The byte stream under a connection, whichever transport carries it.

use std::io::{self, IoSlice};

use bytes::Bytes;

use crate::runtime::{Stream, warm_file};
use crate::server::metrics::Transport;
use crate::store::FileSpan;

/// The most that one call splices. It fills the largest send buffer that Linux grows by default.
const SPLICE_BYTES: usize = 4 << 20;

pub(crate) trait ByteSource {
    /// Appends to `buffer`, making about `room` for it. Gives 0 at the end of the input.
    /// Dropping the wait loses nothing.
    async fn read(&self, buffer: &mut Vec<u8>, room: usize) -> io::Result<usize>;
}

/// One task may read while another writes.
pub(crate) trait Link: ByteSource + 'static {
    const HAS_TLS: bool = false;
    /// Each response must end in a write of its own.
    const HAS_MESSAGES: bool = false;
    /// What a session from the network counts as.
    const TRANSPORT: Transport;

    /// Writes some of `bytes`. With `more`, the same response goes on in the next write.
    async fn write(&self, bytes: Bytes, more: bool) -> io::Result<usize>;

    /// Writes some of a span, from `done` bytes into it.
    async fn write_file(&self, span: &FileSpan, done: usize) -> io::Result<usize>;

    /// Tells the peer that nothing more will come.
    async fn finish(&self);
}

/// A link that can also be written without waiting, which the task that reads a WebSocket needs.
pub(crate) trait Socket: Link {
    /// As [`Link::write`], and `None` if it would have to wait. [`Self::try_flush`] must follow.
    fn try_write(&self, bytes: &[u8], more: bool) -> io::Result<Option<usize>>;

    /// False while some of what it has taken is not out.
    fn try_flush(&self) -> io::Result<bool>;

    async fn writable(&self) -> io::Result<()>;
}

impl ByteSource for Stream {
    async fn read(&self, buffer: &mut Vec<u8>, room: usize) -> io::Result<usize> {
        Stream::read(self, buffer, room).await
    }
}

impl Link for Stream {
    const TRANSPORT: Transport = Transport::Tcp;

    async fn write(&self, bytes: Bytes, more: bool) -> io::Result<usize> {
        Stream::write(self, bytes, more).await
    }

    async fn write_file(&self, span: &FileSpan, done: usize) -> io::Result<usize> {
        let file = span.file.as_file().ok_or(io::ErrorKind::Unsupported)?;
        let (offset, len) = (span.offset + done as u64, SPLICE_BYTES.min(span.len - done));
        warm_file(file, offset, len).await?;
        self.send_file(file, offset, len).await
    }

    async fn finish(&self) {
        self.shut_down_writing();
    }
}

impl Socket for Stream {
    fn try_write(&self, bytes: &[u8], more: bool) -> io::Result<Option<usize>> {
        Stream::try_write(self, &[IoSlice::new(bytes)], more)
    }

    fn try_flush(&self) -> io::Result<bool> {
        Ok(true)
    }

    async fn writable(&self) -> io::Result<()> {
        Stream::writable(self).await
    }
}
