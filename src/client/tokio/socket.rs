//! tokio's sockets as byte streams that never wait, so that TLS and WebSocket are the blocking client's.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures_util::task::AtomicWaker;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use crate::client::Error;
use crate::client::transport::{ByteStream, Endpoint, layers_over};

/// Tells the task that drives a stream when its socket is ready.
#[derive(Default)]
pub(super) struct Readiness {
    task: AtomicWaker,
    has_moved: AtomicBool,
    /// In this step a read has reached the socket, and found nothing.
    awaits_input: AtomicBool,
}

impl Wake for Readiness {
    fn wake(self: Arc<Self>) {
        self.task.wake();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.task.wake();
    }
}

impl Readiness {
    /// Makes a step on the stream, and has the task woken once another could get further.
    pub(super) fn poll<T>(
        &self,
        context: &Context<'_>,
        step: impl FnOnce() -> Option<T>,
    ) -> Poll<T> {
        self.task.register(context.waker());
        self.has_moved.store(false, Relaxed);
        self.awaits_input.store(false, Relaxed);
        let outcome = step();
        // A layer has kept the bytes to itself, so the socket owes no wake-up.
        if outcome.is_none() && self.has_moved.load(Relaxed) {
            context.waker().wake_by_ref();
        }
        outcome.map_or(Poll::Pending, Poll::Ready)
    }

    /// For a step whose read gave nothing. One layer may have stopped while the next has bytes.
    pub(super) fn expect_input(&self) {
        self.has_moved.fetch_or(!self.awaits_input.load(Relaxed), Relaxed);
    }
}

struct Socket<S> {
    inner: S,
    readiness: Arc<Readiness>,
    waker: Waker,
}

impl<S: Unpin> Socket<S> {
    fn new(inner: S, readiness: &Arc<Readiness>) -> Box<Self> {
        Box::new(Self { inner, readiness: readiness.clone(), waker: readiness.clone().into() })
    }

    fn attempt<T>(
        &mut self,
        poll: impl FnOnce(Pin<&mut S>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> io::Result<Option<T>> {
        let Poll::Ready(outcome) =
            poll(Pin::new(&mut self.inner), &mut Context::from_waker(&self.waker))
        else {
            return Ok(None);
        };
        self.readiness.has_moved.fetch_or(outcome.is_ok(), Relaxed);
        outcome.map(Some)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> ByteStream for Socket<S> {
    fn read(&mut self, buffer: &mut [u8], _: Duration) -> io::Result<Option<usize>> {
        let mut buffer = ReadBuf::new(buffer);
        let outcome = self.attempt(|socket, context| socket.poll_read(context, &mut buffer))?;
        self.readiness.awaits_input.store(outcome.is_none(), Relaxed);
        Ok(outcome.map(|()| buffer.filled().len()))
    }

    fn write(&mut self, bytes: &[u8], _: Duration) -> io::Result<Option<usize>> {
        match self.attempt(|socket, context| socket.poll_write(context, bytes))? {
            Some(0) => Err(ErrorKind::WriteZero.into()),
            count => Ok(count),
        }
    }

    fn finish_writing(&mut self, _: Duration) -> io::Result<Option<()>> {
        self.attempt(AsyncWrite::poll_shutdown)
    }
}

/// For name look-ups, files and passwords.
pub(super) async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(|cause| Error::Disconnected(cause.into()))?
}

pub(super) async fn addresses_of(endpoint: &Endpoint) -> Result<Vec<std::net::SocketAddr>, Error> {
    let (copy, timeout) = (endpoint.clone(), endpoint.timeout);
    let found = tokio::time::timeout(timeout, unblock(move || copy.addresses())).await;
    found.map_err(|late| endpoint.unreachable(late.into()))?
}

/// A stream whose handshakes have yet to run.
pub(super) async fn open(
    endpoint: &Endpoint,
    readiness: &Arc<Readiness>,
) -> Result<Box<dyn ByteStream>, Error> {
    let copy = endpoint.clone();
    #[cfg(unix)]
    if let Some(path) = endpoint.socket_path.clone() {
        let readiness = readiness.clone();
        let connect = move || -> io::Result<Box<dyn ByteStream>> {
            let socket = crate::client::transport::connect_unix(&path)?;
            socket.set_nonblocking(true)?;
            Ok(Socket::new(tokio::net::UnixStream::from_std(socket)?, &readiness))
        };
        let connecting = unblock(move || connect().map_err(|cause| copy.unreachable(cause)));
        let connected = tokio::time::timeout(endpoint.timeout, connecting).await;
        return connected.map_err(|late| endpoint.unreachable(late.into()))?;
    }
    let mut failure = ErrorKind::AddrNotAvailable.into();
    for address in addresses_of(endpoint).await? {
        let connected = tokio::time::timeout(endpoint.timeout, TcpStream::connect(address)).await;
        match connected
            .unwrap_or_else(|late| Err(late.into()))
            .and_then(|it| it.set_nodelay(true).map(|()| it))
        {
            Ok(socket) => {
                let socket = Socket::new(socket, readiness);
                return unblock(move || layers_over(&copy, socket)).await;
            }
            Err(cause) => failure = cause,
        }
    }
    Err(endpoint.unreachable(failure))
}
