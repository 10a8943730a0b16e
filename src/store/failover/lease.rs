//! `LEASE`: where the active server is, that it lives, and which standbys there are. It only says
//! when to try a takeover. The tails decide.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::store::catalog::TailMark;
use crate::store::disk::{decode_line, encode_line};
use crate::store::tier::Bucket;

const LEASE_OBJECT: &str = "LEASE";
/// How soon an active server without a standby sees a first one.
pub(super) const LONE_POLL_TIME: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Lease {
    pub(super) chain: String,
    /// See [`rank_of`].
    pub(super) rank: u64,
    pub(super) vias: Vec<String>,
    pub(super) millis: u64,
    /// Only the active server raises it.
    pub(super) renewal: u64,
    /// Every tail below this has been written or skipped, and no later one has been deleted.
    pub(super) next_tail: u64,
    /// Where the tails go on from the bucket's catalog.
    pub(super) published_tail: u64,
    /// The active server has writes that it has not been able to send for a long time.
    pub(super) is_lagging: bool,
    pub(super) standbys: BTreeMap<String, Registration>,
    /// The standby that asks to take over.
    pub(super) successor: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Registration {
    /// Of the lease, when this was written.
    pub(super) renewal: u64,
    pub(super) next_tail: u64,
}

/// Higher for each later term.
pub(super) fn rank_of(mark: &TailMark) -> u64 {
    mark.fences.last().map_or(0, |number| number + 1)
}

impl Lease {
    /// With its entity tag. One that is missing or damaged reads as a new one of `chain`.
    pub(super) fn read(bucket: &dyn Bucket, chain: &str) -> io::Result<(Self, Option<String>)> {
        let (bytes, tag) = bucket.get(LEASE_OBJECT)?.unzip();
        let new = || Self { chain: chain.into(), ..Self::default() };
        Ok((bytes.and_then(|line| decode_line(&line)).unwrap_or_else(new), tag))
    }

    /// False if it has changed since it was read.
    pub(super) fn write(&self, bucket: &dyn Bucket, tag: Option<&str>) -> io::Result<bool> {
        bucket.put_if(LEASE_OBJECT, encode_line(self)?.into(), tag)
    }
}
