//! Where one shard has found what it was asked for.

use std::sync::Arc;

use crossbeam_utils::CachePadded;

use crate::runtime::Counter;

pub(crate) type ShardReadCounts = Arc<CachePadded<ReadCounts>>;

/// Each packet that is looked for is a hit in memory, a hit on the disk, or a miss on both.
#[derive(Default)]
pub(crate) struct ReadCounts {
    pub(crate) memory_hits: Counter,
    pub(crate) disk_hits: Counter,
    pub(crate) disk_misses: Counter,
    /// The hits that a cache edge gave although its origin could not confirm them.
    pub(crate) stale_hits: Counter,
    pub(crate) memory_evictions: Counter,
    pub(crate) served_bytes: Counter,
}
