//! The operations that a shard runs on its ring.
#![allow(unsafe_code)]

use std::fs::File;
use std::future::poll_fn;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use io_uring::{opcode, squeue, types};
use rustix::io::Errno;

use super::buffers::GROUP;
use super::queues::{Completion, Resources, Ring};

/// Further ones wait, which bounds their buffers.
const MAX_FILE_OPERATIONS: usize = 128;
/// The kernel's limit for one vectored write.
const MAX_PIECES: usize = 1024;

/// An operation keeps its descriptor open, or the number could name another by the time it is
/// submitted.
pub(in crate::runtime) type SharedFd = Rc<OwnedFd>;

#[derive(Clone, Copy)]
pub(in crate::runtime) enum Readiness {
    Readable,
    Writable,
}

/// Dropping it cancels a wait. A send or a file's write still happens.
pub(in crate::runtime) struct Operation {
    ring: Rc<Ring>,
    key: usize,
}

impl Drop for Operation {
    fn drop(&mut self) {
        self.ring.abandon(self.key);
    }
}

impl Operation {
    /// The next completion, or `None` after the last.
    pub(in crate::runtime) fn poll_next(&self, context: &Context<'_>) -> Poll<Option<Completion>> {
        self.ring.poll(self.key, context)
    }

    /// For an operation that completes once.
    async fn outcome(self) -> Result<Completion, Errno> {
        match poll_fn(|context| self.poll_next(context)).await {
            Some(Completion::Failed(error)) => Err(error),
            completion => completion.ok_or(Errno::CANCELED),
        }
    }

    async fn count(self) -> Result<usize, Errno> {
        match self.outcome().await? {
            Completion::Count(count) => Ok(count),
            _ => Err(Errno::INVAL),
        }
    }
}

/// Waits until `descriptor` is ready, or has failed. Off a shard that is an error.
pub(in crate::runtime) async fn ready(
    descriptor: &SharedFd,
    readiness: Readiness,
) -> io::Result<()> {
    let ring = Ring::current().ok_or(io::ErrorKind::Unsupported)?;
    Ok(ring.start_polling(descriptor, readiness).count().await.map(drop)?)
}

impl Ring {
    /// `entry` may point only into the heap buffers of `resources`.
    fn operation(self: &Rc<Self>, entry: squeue::Entry, resources: Resources) -> Operation {
        // SAFETY: each caller in this file takes its pointers from the resources that it passes.
        Operation { ring: self.clone(), key: unsafe { self.start(entry, resources) } }
    }

    /// Completes once, when `descriptor` is ready.
    pub(in crate::runtime) fn start_polling(
        self: &Rc<Self>,
        descriptor: &SharedFd,
        readiness: Readiness,
    ) -> Operation {
        let events = match readiness {
            Readiness::Readable => libc::POLLIN,
            Readiness::Writable => libc::POLLOUT,
        };
        let entry = opcode::PollAdd::new(types::Fd(descriptor.as_raw_fd()), events as u32);
        self.operation(entry.build(), Resources::Poll { _descriptor: descriptor.clone() })
    }

    /// Completes for each connection, which is non-blocking.
    pub(in crate::runtime) fn start_accepting(self: &Rc<Self>, socket: &SharedFd) -> Operation {
        let entry = opcode::AcceptMulti::new(types::Fd(socket.as_raw_fd()))
            .flags(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC);
        self.operation(entry.build(), Resources::Accept { _socket: socket.clone() })
    }

    /// Completes whenever bytes arrive, and with a count of 0 at their end.
    pub(in crate::runtime) fn start_receiving(self: &Rc<Self>, socket: &SharedFd) -> Operation {
        let entry = opcode::RecvMulti::new(types::Fd(socket.as_raw_fd()), GROUP);
        self.operation(entry.build(), Resources::Receive { _socket: socket.clone() })
    }

    /// Sends with the next submission what the socket then has room for.
    pub(in crate::runtime) async fn send(
        self: &Rc<Self>,
        socket: &SharedFd,
        bytes: Bytes,
        flags: i32,
    ) -> Result<usize, Errno> {
        let len = u32::try_from(bytes.len()).unwrap_or(u32::MAX);
        let entry = opcode::Send::new(types::Fd(socket.as_raw_fd()), bytes.as_ptr(), len)
            .flags(flags | libc::MSG_DONTWAIT);
        let resources = Resources::Send { _socket: socket.clone(), _bytes: bytes };
        self.operation(entry.build(), resources).count().await
    }

    /// Submitted at once, since the file is only borrowed.
    async fn file_operation(
        self: &Rc<Self>,
        entry: squeue::Entry,
        resources: Resources,
    ) -> Operation {
        self.wait_for_fewer_file_operations_than(MAX_FILE_OPERATIONS).await;
        let operation = self.operation(entry, resources);
        self.submit();
        operation
    }

    /// Up to `len` bytes, and none at the end of the file.
    pub(in crate::runtime) async fn read(
        self: &Rc<Self>,
        file: &File,
        offset: u64,
        len: u32,
    ) -> io::Result<Vec<u8>> {
        let mut buffer = vec![0; len as usize];
        let entry = opcode::Read::new(types::Fd(file.as_raw_fd()), buffer.as_mut_ptr(), len);
        let reading = self.file_operation(entry.offset(offset).build(), Resources::Read(buffer));
        match reading.await.outcome().await? {
            Completion::Read(bytes) => Ok(bytes),
            _ => Err(Errno::INVAL.into()),
        }
    }

    /// Gives how many of the bytes are written and durable.
    pub(in crate::runtime) async fn write_durably(
        self: &Rc<Self>,
        file: &File,
        pieces: &[Bytes],
        offset: u64,
    ) -> io::Result<usize> {
        let pieces = pieces[..pieces.len().min(MAX_PIECES)].to_vec();
        let vector =
            |piece: &Bytes| libc::iovec { iov_base: piece.as_ptr() as _, iov_len: piece.len() };
        let vectors = Vec::from_iter(pieces.iter().map(vector));
        let (descriptor, count) = (types::Fd(file.as_raw_fd()), vectors.len() as u32);
        let entry = opcode::Writev::new(descriptor, vectors.as_ptr(), count);
        let entry = entry.offset(offset).rw_flags(libc::RWF_DSYNC).build();
        let resources = Resources::Write { _pieces: pieces, _vectors: vectors };
        Ok(self.file_operation(entry, resources).await.count().await?)
    }
}
