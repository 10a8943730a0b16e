//! How a store is opened.

use super::index::Ids;
use super::tier::TierOptions;

/// When an index with another number of partitions is rebuilt.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Repartition {
    Never,
    /// If that takes only seconds.
    IfSmall,
    Always,
}

#[derive(Debug, Clone)]
pub(crate) struct Options {
    /// Each has its own log and its own part of the index.
    pub(crate) partition_count: usize,
    pub(crate) repartition: Repartition,
    /// How many recent entries the partitions keep in all before they are saved.
    pub(crate) save_entries: usize,
    /// For a new index, in place of random ones.
    pub(crate) ids: Option<Ids>,
    pub(crate) segment_bytes: u32,
    /// The free space below which only revocations and detachments are written.
    pub(crate) reserve_bytes: u64,
    /// How many of the latest changes a watcher can resume over.
    pub(crate) history_len: u64,
    /// Opens a store that has lost a segment, a detachment or a configuration packet.
    pub(crate) accept_loss: bool,
    pub(crate) tier: Option<TierOptions>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            partition_count: 1,
            repartition: Repartition::Never,
            save_entries: 128_000,
            ids: None,
            segment_bytes: 256 << 20,
            reserve_bytes: 64 << 20,
            history_len: 1_000_000,
            accept_loss: false,
            tier: None,
        }
    }
}
