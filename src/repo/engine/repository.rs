//! What all shards share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use super::change_buffer::ChangeBuffer;
use super::followed::Followed;
use super::messages::{CommitMessage, ShardMessage};
use super::rules::RuleSnapshots;
use crate::packet::{Prefix, Tai};
use crate::repo::memory::Buffers;
use crate::repo::options::{Limits, Options, Quota};
use crate::repo::rate::RateLimit;
use crate::runtime::{Inbox, Notifier, Reloadable};
use crate::sign::SecretKey;
use crate::store::{CacheRoom, Folder, ShardReadCounts, Store};

/// Few buckets, so that joins are bounded in all and not only for each network.
const JOIN_BUCKETS: usize = 64;

pub(crate) struct Repository {
    pub(crate) folder: Folder,
    pub(crate) store: Arc<Store>,
    pub(crate) key: SecretKey,
    pub(crate) rules: Arc<RuleSnapshots>,
    pub(crate) followed: Followed,
    pub(crate) mailboxes: Box<[Inbox<ShardMessage>]>,
    /// While these are zero, nothing is encoded or sent for watchers and auditors.
    pub(crate) watcher_count: AtomicUsize,
    pub(crate) auditor_count: AtomicUsize,
    /// The watchers that take packets along with their events.
    pub(crate) packet_watcher_count: AtomicUsize,
    /// A cache edge's watchers are told from here, and not from the store.
    pub(crate) change_buffer: Option<ChangeBuffer>,
    /// For each shard.
    pub(crate) read_counts: Box<[ShardReadCounts]>,
    pub(in crate::repo) options: Options,
    pub(in crate::repo) limits: Reloadable<Limits>,
    pub(in crate::repo) limits_changed: Notifier,
    pub(crate) buffers: Buffers,
    pub(in crate::repo) cache_room: CacheRoom,
    pub(super) commit_mailboxes: Box<[Inbox<CommitMessage>]>,
    /// The shards that have not finished their work since a stop began.
    pub(super) working_shards: AtomicUsize,
    pub(super) joins: RateLimit,
}

fn mailboxes<T>(count: usize) -> Box<[Inbox<T>]> {
    (0..count).map(|_| Inbox::new()).collect()
}

impl Repository {
    pub(super) fn new(
        folder: Folder,
        store: Arc<Store>,
        key: SecretKey,
        rules: RuleSnapshots,
        options: Options,
    ) -> Self {
        let repository = Self {
            followed: Followed::new(
                options.followed.clone(),
                options.upstreams.clone(),
                key.verifier(),
            ),
            mailboxes: mailboxes(options.shard_count),
            commit_mailboxes: mailboxes(options.shard_count),
            working_shards: options.shard_count.into(),
            watcher_count: 0.into(),
            auditor_count: 0.into(),
            packet_watcher_count: 0.into(),
            change_buffer: (!options.upstreams.is_empty())
                .then(|| ChangeBuffer::new(&options.upstreams)),
            read_counts: (0..options.shard_count).map(|_| Arc::default()).collect(),
            limits: Reloadable::new(options.limits.clone()),
            limits_changed: Notifier::default(),
            buffers: Buffers::new(options.buffer_bytes),
            cache_room: CacheRoom::new(options.cache_bytes, options.shard_count),
            joins: RateLimit::new(JOIN_BUCKETS, Duration::from_secs(60)),
            folder,
            store,
            key,
            rules: rules.into(),
            options,
        };
        repository.warn_of_followed_quotas();
        repository
    }

    pub(crate) fn shard_count(&self) -> usize {
        self.mailboxes.len()
    }

    pub(crate) fn set_limits(&self, limits: Limits) {
        self.limits.replace(limits);
        self.limits_changed.notify();
        self.warn_of_followed_quotas();
    }

    /// An edge that left out what passes a quota would differ from its origin.
    fn warn_of_followed_quotas(&self) {
        for Quota { group, .. } in &self.limits.latest().quotas {
            let is_in_group = |prefix: &&Prefix| prefix.group().is_none_or(|its| its == group);
            for prefix in self.options.followed.iter().filter(is_in_group) {
                tracing::warn!(
                    "--quota for '{group}' does not limit {prefix}, which this edge copies whole. \
                     Set the quota at the origin, or follow less"
                );
            }
        }
    }

    /// The present time, but later than `last` and than every TAI chosen for a packet that has been
    /// stored. Each shard has nanoseconds of its own, so that no two choose the same.
    pub(super) fn choose_tai(&self, shard: usize, last: Tai) -> Tai {
        let earliest = Tai::now().max(last.max(self.store.last_chosen_tai()).next()).as_nanos();
        let count = self.shard_count() as u64;
        Tai::from_nanos(earliest.saturating_add((shard as u64 + count - earliest % count) % count))
    }

    /// Has idle logs see that they must close their segments.
    pub(crate) fn wake_logs(&self) {
        // A full mailbox means that its log is awake.
        self.commit_mailboxes.iter().for_each(|it| drop(it.try_send(CommitMessage::CloseSegment)));
    }

    /// Sends every shard a message.
    pub(crate) async fn broadcast(&self, message: impl Fn() -> ShardMessage) {
        for mailbox in &self.mailboxes {
            mailbox.send(message()).await;
        }
    }

    pub(crate) fn is_audited(&self) -> bool {
        self.auditor_count.load(SeqCst) > 0
    }
}
