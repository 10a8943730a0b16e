//! What goes into a shard's two mailboxes.

use std::sync::Arc;
use std::sync::mpsc::SyncSender;

use bytes::Bytes;

use super::events::{AuditRecord, EventBatch};
use crate::packet::{Hash, Packet, Version};
use crate::store::{StoreError, Write};
use crate::wire::Refusal;

/// For a shard's committer.
pub(super) enum CommitMessage {
    Writes(Vec<QueuedWrite>),
    Acks(Vec<Ack>),
    /// A log may have to close its segment.
    CloseSegment,
    /// Every shard has finished what it took on.
    Finish,
}

pub(super) struct QueuedWrite {
    pub(super) write: Box<Write>,
    pub(super) partition: usize,
    /// The writes that share it keep their order.
    pub(super) order_key: u64,
    pub(super) from_shard: usize,
    pub(super) ticket: usize,
    /// Once the store has counted another outage, its sender may have been told that it failed.
    pub(super) outage_count: u64,
}

pub(super) struct Ack {
    pub(super) ticket: usize,
    /// Whether the write changed which versions are indexed.
    pub(super) outcome: Result<bool, StoreError>,
}

/// For the rest of a shard.
pub(crate) enum ShardMessage {
    Events(Arc<EventBatch>),
    /// A cache edge's buffer has new changes.
    Buffered,
    Audit(Arc<AuditRecord>),
    /// A live stream has moved on.
    Wake(u64),
    Replicate(ReplicaBatch),
    /// Stop taking on work.
    Stop,
}

/// A write from a thread that is no shard. Each packet has had its hashes and signature checked.
pub(crate) enum ReplicaWrite {
    /// A Blob, or a packet whose record is damaged. It brings back nothing that was detached.
    Store(Packet),
    /// A Plex or Seal that the origin has indexed. Of one with large data this is the head, and
    /// its Blob is durable and pinned.
    Index(Bytes),
    /// Takes this version out of the index, and no other.
    Withdraw(Version),
    /// As DETACH does, for gc. `plex` is its own hash, or that of the Plex inside it.
    Detach { version: Version, plex: Hash },
}

/// Writes that share syncs and keep their order, and where their outcomes go.
pub(crate) struct ReplicaBatch {
    pub(super) writes: Vec<ReplicaWrite>,
    pub(super) outcomes: SyncSender<Vec<Result<(), Refusal>>>,
}
