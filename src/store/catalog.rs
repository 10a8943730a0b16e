//! The list of segments. With it, a missing segment differs from one that never was.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::disk::{self, Disk};
use super::epochs::Epochs;
use crate::packet::b64a;
use crate::sign::random_bytes;

/// Its name in released data folders and buckets.
pub(super) const CATALOG_FILE: &str = "MANIFEST";
/// Keeps the two copies out of each other's disk sectors.
const GAP_BYTES: usize = 4096;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Catalog {
    /// Names this line of changes. A copy, or a folder that has lost a segment, gets a new one.
    pub(super) history: String,
    #[serde(default)]
    pub(super) epochs: Epochs,
    /// How often a start has found records that can no longer be made out.
    #[serde(default)]
    pub(super) loss_count: u64,
    /// The first sequence number of the latest start, or a later one.
    pub(super) start_seq: u64,
    pub(super) next_segment: u32,
    pub(super) initialised: bool,
    pub(super) segments: BTreeMap<u32, Segment>,
    /// The salts of files from `next_segment` up, which a log may begin without saving the catalog.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) spares: BTreeMap<u32, String>,
    /// Segments that do not belong here, and whose files may still be there.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(super) leftovers: BTreeSet<u32>,
    /// The latest TAI that the server chose for a packet that gc may have dropped, in nanoseconds.
    #[serde(default)]
    pub(super) last_chosen_tai: u64,
    #[serde(default)]
    pub(super) clock: Vec<TimeMark>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) original: Option<Original>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) published: Option<Published>,
}

/// What a copy was made from.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Original {
    pub(super) history: String,
    /// The copy has not been written to while its own is the same.
    pub(super) next_segment: u32,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Segment {
    /// Keys the checksums of its record headers.
    pub(super) salt: String,
    /// Where the records end and the summary starts. An open segment has no end yet.
    pub(super) end: Option<u32>,
    /// When it was made, in Unix seconds.
    #[serde(default)]
    pub(super) begun: u64,
    /// Another server than its writer has closed it, and perhaps at another place.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) is_cut: bool,
}

/// What a catalog knows of the bucket's.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Published {
    /// Random, and new with each write. Whoever knows the latest owns the prefix.
    pub(super) token: String,
    /// The token of a write that may or may not have arrived.
    pub(super) pending: Option<String>,
    /// The bucket has every segment with a lower id.
    pub(super) below: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) tails: Option<TailMark>,
}

/// A place in the bucket's tails.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct TailMark {
    /// Random, and part of their names.
    pub(super) chain: String,
    /// The number of the first tail after this place.
    pub(super) next: u64,
    /// Every change below this number lies before this place.
    pub(super) below: u64,
    /// The numbers of the tails that began a term.
    pub(super) fences: BTreeSet<u64>,
    /// A standby has taken over at some time.
    pub(super) has_had_takeover: bool,
}

/// Every change below `seq` had been made by this time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct TimeMark {
    pub(super) unix_seconds: u64,
    pub(super) seq: u64,
}

pub(super) fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

pub(super) fn random_name() -> String {
    b64a::encode(&random_bytes::<16>())
}

impl Segment {
    pub(super) fn new(salt: String) -> Self {
        Self { salt, end: None, begun: unix_seconds(), is_cut: false }
    }
}

impl Catalog {
    pub(super) fn new() -> Self {
        Self {
            history: random_name(),
            epochs: Epochs::default(),
            loss_count: 0,
            start_seq: 0,
            next_segment: 1,
            initialised: false,
            segments: BTreeMap::new(),
            spares: BTreeMap::new(),
            leftovers: BTreeSet::new(),
            last_chosen_tai: 0,
            clock: Vec::new(),
            original: None,
            published: None,
        }
    }

    /// The bucket has every segment with a lower id.
    pub(super) fn published_below(&self) -> u32 {
        self.published.as_ref().map_or(0, |published| published.below)
    }

    /// Where the tails go on from the bucket's catalog.
    pub(super) fn tail_mark(&self) -> Option<&TailMark> {
        self.published.as_ref()?.tails.as_ref()
    }

    /// Makes segments of the spares that a crash has left, since any of them may have records.
    pub(super) fn adopt_spares(&mut self) {
        for (id, salt) in std::mem::take(&mut self.spares) {
            self.next_segment = id + 1;
            self.segments.insert(id, Segment::new(salt));
        }
    }

    /// No cursor from before means anything afterwards.
    pub(super) fn begin_history(&mut self) {
        (self.history, self.epochs) = (random_name(), Epochs::default());
    }

    /// `None` if neither copy is whole.
    pub(super) fn load(disk: &dyn Disk) -> io::Result<Option<Self>> {
        let file = disk.open(CATALOG_FILE)?;
        let mut bytes = vec![0; file.len()?.min(1 << 30) as usize];
        file.read(&mut bytes, 0)?;
        let copies = Self::valid_copies(&bytes);
        if copies.len() == 1 {
            tracing::warn!("one copy in log/{CATALOG_FILE} is damaged, and is rewritten");
        }
        Ok(copies.into_iter().next())
    }

    pub(super) fn valid_copies(bytes: &[u8]) -> Vec<Self> {
        bytes.split(|&byte| byte == b'\n').filter_map(disk::decode_line).collect()
    }

    pub(super) fn encode(&self) -> io::Result<Vec<u8>> {
        let line = disk::encode_line(self)?;
        Ok([line.as_str(), &"\n".repeat(GAP_BYTES), &line].concat().into())
    }

    pub(super) fn save(&self, disk: &dyn Disk) -> io::Result<()> {
        disk::replace(disk, CATALOG_FILE, &self.encode()?)
    }
}
