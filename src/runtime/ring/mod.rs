//! The shard's own ring, which carries all of its I/O. glommio's has no multishot operations, no
//! provided buffers and no write that also syncs.

mod buffers;
mod operations;
mod queues;

pub(super) use buffers::ProvidedBuffer;
pub(super) use operations::{Operation, Readiness, SharedFd, ready};
pub(super) use queues::{Completion, Ring};
