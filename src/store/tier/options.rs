//! The object store's settings, and how `--local-bytes` is divided.

use std::sync::Arc;
use std::time::Duration;

use super::bucket::Bucket;

/// Smaller segments would make the catalog long, and each costs several requests.
pub(super) const LEAST_SEGMENT_BYTES: u64 = 4 << 20;

#[derive(Debug, Clone)]
pub(crate) struct TierOptions {
    pub(crate) bucket: Arc<dyn Bucket>,
    /// For whole segments and for the cold cache together.
    pub(crate) local_bytes: Option<u64>,
    /// The age at which a segment is closed, so that it can be uploaded.
    pub(crate) segment_age: Duration,
    /// Only an origin that serves has tails.
    pub(crate) failover: Option<FailoverOptions>,
}

/// Where a write is before it is acknowledged.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Durability {
    Disk,
    Bucket,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct FailoverOptions {
    pub(crate) durability: Durability,
    pub(crate) upload_interval: Duration,
    pub(crate) lease_time: Duration,
    /// An empty folder becomes a standby's, and so does one that has been replaced in any way.
    pub(crate) is_standby: bool,
}

impl TierOptions {
    pub(super) fn cache_bytes(&self) -> u64 {
        self.local_bytes.map_or(1 << 30, |bytes| bytes / 4)
    }

    /// The part of the budget that is for whole segments.
    pub(super) fn segment_budget(&self) -> Option<u64> {
        self.local_bytes.map(|bytes| bytes - self.cache_bytes())
    }

    /// `wanted`, or less, so that the open segments of all logs fit in half of that part.
    pub(in crate::store) fn fit_segment_bytes(&self, wanted: u32, log_count: usize) -> u32 {
        let share = self.segment_budget().map_or(u64::MAX, |bytes| bytes / 2 / log_count as u64);
        share.max(LEAST_SEGMENT_BYTES).min(wanted.into()) as u32
    }
}
