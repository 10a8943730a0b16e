//! TLS around a socket.

use std::cell::{Cell, RefCell};
use std::io::{self, BufRead, IoSlice, Write};
use std::sync::Arc;

use bytes::Bytes;
use rustls::{ServerConfig, ServerConnection};

use crate::runtime::{Pace, Stream};
use crate::server::connection::{BUFFER_BYTES, ByteSource, Link, Socket};
use crate::server::metrics::Transport;
use crate::server::settings::HTTP2;
use crate::store::FileSpan;

/// How much is encrypted at a time. It stays in the processor's cache on its way to the socket.
const WRITE_BYTES: usize = 128 << 10;
const HANDSHAKE_READ_BYTES: usize = 4 << 10;
/// The first byte of every handshake.
const HANDSHAKE_RECORD: u8 = 22;

/// What becomes of the records that have been taken from rustls for the ring.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Taken {
    None,
    BeingSent,
    /// Nothing can follow them.
    Lost,
}

struct Sending<'a>(&'a Cell<Taken>);

impl Drop for Sending<'_> {
    fn drop(&mut self) {
        self.0.update(|taken| if taken == Taken::BeingSent { Taken::Lost } else { taken });
    }
}

pub(super) struct TlsLink {
    stream: Stream,
    tls: RefCell<Box<ServerConnection>>,
    /// What came right behind the handshake.
    early: Cell<Vec<u8>>,
    is_ended: Cell<bool>,
    taken: Cell<Taken>,
}

pub(super) enum Handshake {
    Done(TlsLink),
    /// The client has sent something else, which is most often plain HTTP.
    NotTls(Stream),
}

impl TlsLink {
    pub(super) async fn accept(stream: Stream, config: Arc<ServerConfig>) -> io::Result<Handshake> {
        let mut arrived = Vec::new();
        stream.read(&mut arrived, HANDSHAKE_READ_BYTES).await?;
        if *arrived.first().ok_or(io::ErrorKind::UnexpectedEof)? != HANDSHAKE_RECORD {
            return Ok(Handshake::NotTls(stream));
        }
        let mut tls = Box::new(ServerConnection::new(config).map_err(io::Error::other)?);
        // Each write is flushed before the next is taken.
        tls.set_buffer_limit(None);
        let (early, is_ended) = Default::default();
        let link = Self { stream, tls: tls.into(), early, is_ended, taken: Cell::new(Taken::None) };
        let (mut early, mut pace) = (Vec::new(), None);
        loop {
            link.decrypt(&arrived, &mut early)?;
            if !link.tls.borrow().is_handshaking() {
                link.early.set(early);
                return Ok(Handshake::Done(link));
            } else if link.tls.borrow().wants_write() {
                link.send_by_ring().await?;
            } else {
                pace.get_or_insert_with(Pace::start).step().await;
            }
            arrived.clear();
            if link.is_ended.get()
                || link.stream.read(&mut arrived, HANDSHAKE_READ_BYTES).await? == 0
            {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }

    pub(super) fn speaks_http2(&self) -> bool {
        self.tls.borrow().alpn_protocol() == Some(HTTP2)
    }

    fn decrypt(&self, mut arrived: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
        let mut tls = self.tls.borrow_mut();
        while !arrived.is_empty() && tls.read_tls(&mut arrived)? > 0 {
            let state = match tls.process_new_packets() {
                Ok(state) => state,
                Err(error) => {
                    drop(tls);
                    // The alert tells the client why.
                    let _ = self.try_flush();
                    return Err(io::Error::new(io::ErrorKind::InvalidData, error));
                }
            };
            self.is_ended.set(state.peer_has_closed());
            let (mut reader, end) = (tls.reader(), out.len() + state.plaintext_bytes_to_read());
            while out.len() < end {
                let plain = reader.fill_buf()?;
                let len = plain.len();
                out.extend_from_slice(plain);
                reader.consume(len);
            }
        }
        Ok(())
    }

    /// For a few records, whose send then shares a system call with those of other connections.
    async fn send_by_ring(&self) -> io::Result<()> {
        if self.taken.get() != Taken::None {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        let (mut records, _sending) = (Vec::new(), Sending(&self.taken));
        self.taken.set(Taken::BeingSent);
        while self.tls.borrow_mut().write_tls(&mut records)? > 0 {}
        let mut records = Bytes::from(records);
        while !records.is_empty() {
            let written = self.stream.write(records.clone(), false).await?;
            records = records.split_off(written);
        }
        self.taken.set(Taken::None);
        Ok(())
    }

    /// For bulk, which goes to the socket from where it was encrypted.
    async fn send_directly(&self) -> io::Result<()> {
        while !self.try_flush()? {
            self.stream.writable().await?;
        }
        Ok(())
    }

    fn encrypt(&self, bytes: &[u8]) -> io::Result<usize> {
        self.tls.borrow_mut().writer().write(&bytes[..bytes.len().min(WRITE_BYTES)])
    }
}

impl ByteSource for TlsLink {
    async fn read(&self, buffer: &mut Vec<u8>, room: usize) -> io::Result<usize> {
        let (start, mut pace) = (buffer.len(), None);
        buffer.append(&mut self.early.take());
        for round in 0.. {
            if buffer.len() > start || self.is_ended.get() {
                break;
            } else if round > 0 {
                pace.get_or_insert_with(Pace::start).step().await;
            }
            // The end of a handshake, or the answer to a new key.
            self.try_flush()?;
            if buffer.is_empty() {
                *buffer = Vec::new();
            }
            let mut arrived = Vec::new();
            self.is_ended.set(self.stream.read(&mut arrived, room).await? == 0);
            self.decrypt(&arrived, buffer)?;
        }
        Ok(buffer.len() - start)
    }
}

impl Link for TlsLink {
    const TRANSPORT: Transport = Transport::Tcp;
    const HAS_TLS: bool = true;

    async fn write(&self, bytes: Bytes, more: bool) -> io::Result<usize> {
        let was_flushed = !self.tls.borrow().wants_write();
        let len = self.encrypt(&bytes)?;
        if len > BUFFER_BYTES {
            self.send_directly().await?;
        } else if !(more && was_flushed) {
            self.send_by_ring().await?;
        }
        Ok(len)
    }

    async fn write_file(&self, span: &FileSpan, done: usize) -> io::Result<usize> {
        let len = self.encrypt(&span.read_part(done, WRITE_BYTES).await?)?;
        self.send_directly().await.map(|()| len)
    }

    async fn finish(&self) {
        self.tls.borrow_mut().send_close_notify();
        let _ = self.send_directly().await;
        self.stream.shut_down_writing();
    }
}

impl Socket for TlsLink {
    fn try_write(&self, bytes: &[u8], _: bool) -> io::Result<Option<usize>> {
        self.try_flush()?.then(|| self.encrypt(bytes)).transpose()
    }

    fn try_flush(&self) -> io::Result<bool> {
        match self.taken.get() {
            Taken::None => {}
            Taken::BeingSent => return Ok(false),
            Taken::Lost => return Err(io::ErrorKind::BrokenPipe.into()),
        }
        let mut tls = self.tls.borrow_mut();
        while tls.wants_write() {
            match tls.write_tls(&mut AtOnce(&self.stream)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(false),
                written => written?,
            };
        }
        Ok(true)
    }

    async fn writable(&self) -> io::Result<()> {
        self.stream.writable().await
    }
}

/// A socket as rustls expects it.
struct AtOnce<'a>(&'a Stream);

impl Write for AtOnce<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.try_write(parts, false)?.ok_or(io::ErrorKind::WouldBlock.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
