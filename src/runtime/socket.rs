//! Stream sockets. Small messages go through the ring. Bulk goes by direct calls once the ring
//! says that the socket is ready, and so does everything on a kernel without completion I/O.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use rustix::buffer::spare_capacity;
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, Shutdown, SocketFlags, sockopt};

use super::clock::sleep;
use super::ring::{self, Completion, Operation, ProvidedBuffer, Readiness, Ring, SharedFd};

/// A reader that asks for more is taking bulk, which a provided buffer would only copy once more.
const MESSAGE_BYTES: usize = 64 << 10;

fn shard_ring() -> io::Result<Rc<Ring>> {
    Ring::current().ok_or_else(|| io::Error::other("a socket needs a shard"))
}

/// The next completion of a wait that outlives its callers. `None` if there is no such wait.
fn poll_wait(wait: &RefCell<Option<Operation>>, context: &Context<'_>) -> Poll<Option<Completion>> {
    let next = wait.borrow().as_ref().map_or(Poll::Ready(None), |wait| wait.poll_next(context));
    if matches!(next, Poll::Ready(None)) {
        wait.take();
    }
    next
}

pub(crate) struct Listener {
    ring: Rc<Ring>,
    socket: SharedFd,
    is_multishot: bool,
    waiting: RefCell<Option<Operation>>,
}

impl Listener {
    /// Takes a non-blocking socket that is listening.
    pub(crate) fn new(socket: OwnedFd) -> io::Result<Self> {
        let ring = shard_ring()?;
        // On a socket that the shards share, one multishot accept would take every connection.
        let is_own = sockopt::socket_reuseport(&socket).unwrap_or(false);
        let is_multishot = is_own && ring.has_completion_io();
        Ok(Self { ring, socket: socket.into(), is_multishot, waiting: RefCell::default() })
    }

    /// The next connection, and its peer unless it is a Unix socket.
    pub(crate) async fn accept(&self) -> (Stream, Option<SocketAddr>) {
        loop {
            let accepted = match poll_fn(|context| poll_wait(&self.waiting, context)).await {
                Some(Completion::Accepted(socket)) => {
                    rustix::net::getpeername(&socket).map(|peer| (socket, peer))
                }
                Some(Completion::Failed(error)) => Err(error),
                Some(_) => continue,
                None => {
                    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
                    let accepted = rustix::net::acceptfrom_with(&self.socket, flags);
                    if matches!(accepted, Err(Errno::AGAIN)) {
                        self.waiting.replace(Some(match self.is_multishot {
                            true => self.ring.start_accepting(&self.socket),
                            false => self.ring.start_polling(&self.socket, Readiness::Readable),
                        }));
                    }
                    accepted
                }
            };
            match accepted {
                Ok((socket, peer)) => {
                    let peer = peer.and_then(|peer| peer.try_into().ok());
                    return (Stream::new(self.ring.clone(), socket), peer);
                }
                Err(
                    Errno::AGAIN
                    | Errno::CANCELED
                    | Errno::CONNABORTED
                    | Errno::INTR
                    | Errno::NOTCONN,
                ) => {}
                // Out of descriptors or memory: the listener stays ready, so a retry would spin.
                Err(_) => sleep(Duration::from_millis(20)).await,
            }
        }
    }
}

/// A connection. One task may read while another writes, and a dropped read loses nothing.
pub(crate) struct Stream {
    ring: Rc<Ring>,
    socket: SharedFd,
    /// A multishot receive, or a poll.
    reading: RefCell<Option<Operation>>,
    is_receiving: Cell<bool>,
    /// The end of the input or an error, which came right behind bytes that were given out.
    ending: Cell<Option<Result<(), Errno>>>,
    /// After a short read the socket is empty, and asking again would waste a call.
    is_drained: Cell<bool>,
    /// After a short write the socket is full, and trying again would only send scraps.
    is_filled: Cell<bool>,
}

impl Stream {
    fn new(ring: Rc<Ring>, socket: OwnedFd) -> Self {
        let (reading, is_receiving, ending, is_filled) = Default::default();
        let (socket, is_drained) = (socket.into(), Cell::new(false));
        Self { ring, socket, reading, is_receiving, ending, is_drained, is_filled }
    }

    /// Appends to `buffer`, and gives 0 at the end of the input. It makes up to about `room` only
    /// once there is something to read, and frees an empty buffer before it waits.
    pub(crate) async fn read(&self, buffer: &mut Vec<u8>, room: usize) -> io::Result<usize> {
        let read = poll_fn(|context| {
            let read = self.poll_read(context, buffer, room);
            if read.is_pending() && buffer.is_empty() {
                *buffer = Vec::new();
            }
            read
        });
        Ok(read.await?)
    }

    fn poll_read(
        &self,
        context: &Context<'_>,
        buffer: &mut Vec<u8>,
        room: usize,
    ) -> Poll<Result<usize, Errno>> {
        if let Some(ending) = self.ending.take() {
            return Poll::Ready(ending.map(|()| 0));
        }
        loop {
            match ready!(poll_wait(&self.reading, context)) {
                Some(Completion::Received(first)) => {
                    return Poll::Ready(Ok(self.take_received(context, first, buffer, room)));
                }
                Some(completion) => {
                    if let Some(ending) = self.ending_of(&completion) {
                        return Poll::Ready(ending.map(|()| 0));
                    }
                }
                None if self.is_drained.replace(false) => self.start_reading(room),
                None => match self.read_directly(buffer, room) {
                    Err(Errno::AGAIN | Errno::INTR) => {}
                    read => return Poll::Ready(read),
                },
            }
        }
    }

    fn start_reading(&self, room: usize) {
        self.is_receiving.set(room <= MESSAGE_BYTES && self.ring.has_completion_io());
        self.reading.replace(Some(match self.is_receiving.get() {
            true => self.ring.start_receiving(&self.socket),
            false => self.ring.start_polling(&self.socket, Readiness::Readable),
        }));
    }

    /// `None` if the socket is to be read directly: it is ready, or the provided buffers have run
    /// out, or the receive was stopped because it ran ahead of the reader.
    fn ending_of(&self, completion: &Completion) -> Option<Result<(), Errno>> {
        match *completion {
            Completion::Failed(Errno::NOBUFS | Errno::CANCELED | Errno::AGAIN | Errno::INTR) => {
                None
            }
            Completion::Failed(error) => Some(Err(error)),
            _ => self.is_receiving.get().then_some(Ok(())),
        }
    }

    fn take_received(
        &self,
        context: &Context<'_>,
        first: ProvidedBuffer,
        buffer: &mut Vec<u8>,
        room: usize,
    ) -> usize {
        let start = buffer.len();
        buffer.reserve_exact(if start == 0 { first.bytes().len() } else { room });
        buffer.extend_from_slice(first.bytes());
        while buffer.len() - start + ProvidedBuffer::MAX_BYTES <= room {
            match poll_wait(&self.reading, context) {
                Poll::Ready(Some(Completion::Received(next))) => {
                    buffer.reserve_exact(start + room - buffer.len());
                    buffer.extend_from_slice(next.bytes());
                }
                Poll::Ready(Some(last)) => self.ending.set(self.ending_of(&last)),
                Poll::Ready(None) | Poll::Pending => break,
            }
        }
        buffer.len() - start
    }

    fn read_directly(&self, buffer: &mut Vec<u8>, room: usize) -> Result<usize, Errno> {
        buffer.reserve_exact(room);
        let spare = buffer.capacity() - buffer.len();
        let result = rustix::net::recv(&self.socket, spare_capacity(buffer), RecvFlags::empty());
        self.is_drained.set(!result.is_ok_and(|(read, _)| read == spare));
        result.map(|(read, _)| read)
    }

    pub(crate) async fn writable(&self) -> io::Result<()> {
        ring::ready(&self.socket, Readiness::Writable).await
    }

    async fn when_writable(
        &self,
        len: usize,
        call: impl AsyncFn() -> Result<usize, Errno>,
    ) -> io::Result<usize> {
        loop {
            if self.is_filled.get() {
                self.writable().await?;
            }
            let result = call().await;
            self.is_filled.set(result != Ok(len));
            if !matches!(result, Err(Errno::AGAIN | Errno::INTR)) {
                return Ok(result?);
            }
        }
    }

    /// As [`Self::write`], but at once, and `None` if it would have to wait.
    pub(crate) fn try_write(&self, parts: &[IoSlice<'_>], more: bool) -> io::Result<Option<usize>> {
        match rustix::net::sendmsg(&self.socket, parts, &mut Default::default(), send_flags(more)) {
            Err(Errno::AGAIN | Errno::INTR) => Ok(None),
            result => Ok(Some(result?)),
        }
    }

    /// Writes some of `bytes`. With `more`, the kernel waits for the next write to fill a segment.
    pub(crate) async fn write(&self, bytes: Bytes, more: bool) -> io::Result<usize> {
        let flags = send_flags(more);
        let send = async || match self.ring.has_completion_io() {
            true => self.ring.send(&self.socket, bytes.clone(), flags.bits() as i32).await,
            false => rustix::net::send(&self.socket, &bytes, flags),
        };
        self.when_writable(bytes.len(), send).await
    }

    /// Splices some of a file's range into the socket, without copying it.
    pub(crate) async fn send_file(
        &self,
        file: &File,
        offset: u64,
        len: usize,
    ) -> io::Result<usize> {
        let splice = async || rustix::fs::sendfile(&self.socket, file, Some(&mut { offset }), len);
        self.when_writable(len, splice).await
    }

    pub(crate) fn shut_down_writing(&self) {
        let _ = rustix::net::shutdown(&self.socket, Shutdown::Write);
    }
}

fn send_flags(more: bool) -> SendFlags {
    if more { SendFlags::NOSIGNAL | SendFlags::MORE } else { SendFlags::NOSIGNAL }
}
