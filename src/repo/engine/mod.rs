//! The engine: mailboxes, committing, rule snapshots and events.

mod bootstrap;
mod change_buffer;
mod checks;
mod claims;
mod commit;
mod events;
mod followed;
mod history;
mod messages;
mod partition;
mod replica;
mod repository;
mod rules;
mod waiters;
mod writer;

pub(crate) use bootstrap::{FirstStart, KEY_FILE, StartError};
pub(crate) use change_buffer::ChangeBuffer;
pub(super) use checks::{Exemptions, TaiSource, check_api, check_join_size};
pub(super) use commit::Committer;
pub(super) use events::AUDIT_FIELDS;
pub(crate) use events::{Announcement, AuditRecord, EventBatch, Notice, Observer};
pub(crate) use history::Replayed;
pub(crate) use messages::{ReplicaWrite, ShardMessage};
pub(super) use replica::replicate;
pub(crate) use repository::Repository;
pub(super) use writer::Writer;
