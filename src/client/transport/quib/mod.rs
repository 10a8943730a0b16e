//! A session on one stream of a QUIB connection.

mod driver;

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use quinn_proto::{Dir, StreamId};

use super::stream::ByteStream;
use crate::packet::Verifier;
use crate::wire::Hello;
use crate::wire::quib::{self, stream};
use driver::Driver;

/// How long a dropped stream waits for what it wrote to be acknowledged.
const LINGER_TIME: Duration = Duration::from_secs(2);

/// Closes the connection when its last stream is dropped.
struct Connection(Arc<Driver>);

impl Drop for Connection {
    fn drop(&mut self) {
        // No kernel goes on sending once the program has ended.
        let _ = self.0.wait_for(LINGER_TIME, |quic| {
            Ok((quic.is_handshaking() || quic.streams().send_streams() == 0).then_some(()))
        });
        self.0.close();
    }
}

/// A blocking stream. It is public only for this package's tests.
pub struct QuibStream {
    connection: Arc<Connection>,
    id: StreamId,
    hello: Hello,
    signer: Option<Verifier>,
    timeout: Duration,
}

impl QuibStream {
    /// `timeout` bounds the handshake, and each `read` and `write`.
    pub fn connect(server: SocketAddr, timeout: Duration) -> io::Result<Self> {
        let connection = Arc::new(Connection(Driver::start(server)?));
        let established = connection.0.wait_for(timeout, |quic| {
            let is_open = !quic.is_handshaking() && !quic.is_closed();
            Ok(is_open.then(|| quib::server_hello(quic).zip(quib::session_id(quic))).flatten())
        })?;
        let (server_hello, session_id) = established.ok_or(ErrorKind::TimedOut)?;
        let hello = server_hello.hello(&session_id).map_err(io::Error::other)?;
        Self::open(connection, hello, server_hello.signer, timeout)
    }

    /// Another stream on the same connection.
    pub fn sibling(&self) -> io::Result<Self> {
        Self::open(self.connection.clone(), self.hello.clone(), self.signer, self.timeout)
    }

    fn open(
        connection: Arc<Connection>,
        hello: Hello,
        signer: Option<Verifier>,
        timeout: Duration,
    ) -> io::Result<Self> {
        let id = connection.0.wait_for(timeout, |quic| Ok(quic.streams().open(Dir::Bi)))?;
        Ok(Self { connection, id: id.ok_or(ErrorKind::TimedOut)?, hello, signer, timeout })
    }

    /// The handshake's HELLO, with the derived `Session-ID` added.
    pub fn hello(&self) -> &Hello {
        &self.hello
    }

    /// Changes how long `read`, `write` and `sibling` wait.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }

    /// Ends the sending side. Reading goes on.
    pub fn half_close(&self) -> io::Result<()> {
        let finished = self.connection.0.change(|quic| quic.send_stream(self.id).finish());
        finished.map_err(|_| ErrorKind::BrokenPipe.into())
    }
}

impl ByteStream for QuibStream {
    fn read(&mut self, buffer: &mut [u8], wait: Duration) -> io::Result<Option<usize>> {
        self.connection.0.wait_for(wait, |quic| {
            let mut filled = 0;
            stream::read(quic, self.id, buffer.len(), |bytes| {
                buffer[filled..][..bytes.len()].copy_from_slice(bytes);
                filled += bytes.len();
            })
        })
    }

    fn write(&mut self, bytes: &[u8], wait: Duration) -> io::Result<Option<usize>> {
        self.connection.0.wait_for(wait, |quic| stream::write(quic, self.id, bytes))
    }

    fn finish_writing(&mut self, _: Duration) -> io::Result<Option<()>> {
        self.half_close().map(Some)
    }

    fn handshake_hello(&self) -> Option<(Hello, Option<Verifier>)> {
        Some((self.hello.clone(), self.signer))
    }
}

impl Read for QuibStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        ByteStream::read(self, buffer, self.timeout)?.ok_or(ErrorKind::TimedOut.into())
    }
}

impl Write for QuibStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        ByteStream::write(self, bytes, self.timeout)?.ok_or(ErrorKind::TimedOut.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for QuibStream {
    fn drop(&mut self) {
        self.connection.0.change(|quic| stream::release(quic, self.id));
    }
}
