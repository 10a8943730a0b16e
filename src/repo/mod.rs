//! What each command means, and the engine that makes writes durable. Nothing here knows a transport.

mod commands;
mod cursor;
mod engine;
mod failover;
mod local_source;
pub(crate) mod maintenance;
mod memory;
mod merged_listing;
mod options;
mod rate;
mod remote;
mod reply;
mod request;
mod rescue;
mod route;
mod routed_source;
mod shard;
mod signatures;
mod source;
mod threads;

pub(crate) use commands::{
    AuditFilter, Content, OPENING_BYTES, Pieces, ServerInfo, Since, Stream, Transfer, may_overlap,
};
pub(crate) use engine::{
    Announcement, AuditRecord, ChangeBuffer, EventBatch, FirstStart, KEY_FILE, Notice, Observer,
    Replayed, ReplicaWrite, Repository, ShardMessage, StartError,
};
pub(crate) use failover::Failover;
pub(crate) use memory::{Buffers, Room};
pub(crate) use options::{GcSchedule, Keep, Limits, Options, Quota};
pub(crate) use rate::{RateLimit, network_of};
pub(crate) use remote::{Asker, Listing, Page, PageRequest, Pending, RemoteSource, Wanted};
pub(crate) use reply::Reply;
pub(crate) use request::{Request, Requester};
pub(crate) use rescue::RescueFile;
pub(crate) use route::{Route, owner_among};
pub(crate) use shard::{NameStamp, ShardRepo};
pub(crate) use threads::Threads;
