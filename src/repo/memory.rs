//! The memory that requests and responses may hold.

use std::time::Instant;

use super::options::Limits;
use crate::runtime::{Budget, Lease, ShardCopy, Snapshot};
use crate::wire::{Refusal, RefusalKind};

/// The memory for large requests and responses. Each use has its own part, so that callers who
/// may only read cannot starve those who may write.
#[derive(Clone)]
pub(crate) struct Buffers {
    /// Bodies from callers who may write.
    pub(crate) writers: Budget,
    /// For all shards' [`Memory::pipelined`].
    pipelined_bytes: usize,
    /// Long heads and arguments from anyone else.
    pub(crate) guests: Budget,
    /// Listings, and whatever else waits for a slow reader.
    pub(crate) responses: Budget,
    /// Disk space for bodies that are unproven or slow, taken as they arrive.
    pub(crate) files: Budget,
    /// More of it, for bodies that find `files` used up.
    pub(crate) file_overflow: Budget,
}

impl Buffers {
    /// Leaves the writers' part room for the largest ADD, which is held twice.
    pub(crate) const MIN_BYTES: usize = 160 << 20;

    pub(super) fn new(bytes: usize) -> Self {
        Self {
            writers: Budget::new(bytes / 2),
            pipelined_bytes: bytes / 8,
            guests: Budget::new(bytes / 8),
            responses: Budget::new(bytes / 4),
            files: Budget::new(bytes.saturating_mul(3)),
            file_overflow: Budget::new(bytes),
        }
    }
}

/// The memory that a large request needs, and the lease that holds it or is to.
pub(crate) struct Room {
    pub(crate) lease: Lease,
    bytes: usize,
}

impl Room {
    pub(super) fn unheld(budget: &Budget, bytes: usize) -> Self {
        Self { lease: budget.empty_lease(), bytes }
    }

    pub(crate) fn is_held(&self) -> bool {
        self.lease.bytes() == self.bytes
    }
}

impl From<Lease> for Room {
    fn from(lease: Lease) -> Self {
        Self { bytes: lease.bytes(), lease }
    }
}

/// One shard's way to the buffers, within the limits in force.
pub(crate) struct Memory {
    pub(crate) buffers: Buffers,
    /// Writers' small writes, while others of the same connection are in flight. It is the shard's
    /// own, since each such write takes some.
    pub(super) pipelined: Budget,
    limits: ShardCopy<Limits>,
}

impl Memory {
    pub(super) fn new(buffers: Buffers, shard_count: usize, limits: ShardCopy<Limits>) -> Self {
        Self { pipelined: Budget::new(buffers.pipelined_bytes / shard_count), buffers, limits }
    }

    pub(super) fn limits(&self) -> Snapshot<Limits> {
        self.limits.get()
    }

    /// Refuses what one connection could never be given room for.
    pub(crate) fn check_fits(&self, bytes: usize) -> Result<(), Refusal> {
        let limit = self.limits().connection_bytes;
        let detail =
            format_args!("it needs {bytes} bytes of buffers, and a connection may use {limit}");
        if bytes > limit { Err(RefusalKind::TooLarge.because(detail)) } else { Ok(()) }
    }

    /// Waits for the room, for at most the request time.
    pub(crate) async fn hold(&self, room: &mut Room) -> Result<(), Refusal> {
        let deadline = Instant::now() + self.limits().request_time;
        let is_held = room.lease.resize_by(room.bytes, deadline).await;
        let busy = || RefusalKind::Busy.because("no room for a large request now");
        is_held.then_some(()).ok_or_else(busy)
    }

    /// Room for `bytes` of a writer's data.
    pub(super) async fn room_for(&self, bytes: usize) -> Result<Lease, Refusal> {
        self.check_fits(bytes)?;
        let mut room = Room::unheld(&self.buffers.writers, bytes);
        self.hold(&mut room).await.map(|()| room.lease)
    }
}
