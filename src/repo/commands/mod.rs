//! A file for each row of the table in `wire/command.rs`, and what they share.

mod add;
mod audit;
mod detach;
pub(super) mod exchange;
pub(super) mod get;
pub(super) mod hello;
mod ingest;
mod list;
mod members;
mod requester;
mod store;
pub(super) mod stream_pub;
mod stream_sub;
mod tips;
mod watch;

mod argument;
mod content;
mod context;
mod dispatch;
mod find;
mod stream;

pub(crate) use content::{Content, Pieces};
pub(super) use context::Context;
pub(crate) use context::ServerInfo;
pub(crate) use dispatch::{OPENING_BYTES, may_overlap};
pub(super) use dispatch::{admit, execute, open, room_in_pipeline, target};
pub(crate) use stream::{AuditFilter, Since, Stream, Transfer};
