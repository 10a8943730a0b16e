//! Edge mode: a server that answers reads with packets from its origins.

mod cache;
mod error;
mod flags;
mod known_keys;
mod mirror;
mod origin;
mod status;

pub(crate) use cache::{CacheEdge, CacheOptions, MAX_WAITING_DATAGRAMS, MIN_DISK_CACHE_BYTES};
pub(crate) use error::EdgeError;
pub(crate) use flags::{EdgeKind, OriginFlags, OriginVias, Scoped};
pub(crate) use mirror::{Mirror, end_following, followed_in};
pub(crate) use origin::Origin;
pub(crate) use status::{OriginState, OriginStatus};

pub(crate) enum Edge {
    Full(Mirror),
    Cache(CacheEdge),
}

impl Edge {
    pub(crate) fn origins(&self) -> Vec<OriginStatus> {
        match self {
            Self::Full(mirror) => mirror.progress().origins(),
            Self::Cache(cache) => cache.origins(),
        }
    }

    /// It stays true when an origin is lost, or every edge would be taken out of service at once.
    pub(crate) fn has_caught_up(&self) -> bool {
        match self {
            Self::Full(mirror) => mirror.progress().has_caught_up(),
            Self::Cache(cache) => cache.has_started(),
        }
    }

    /// `end_shards` runs once a full edge has stopped writing, and while a cache edge still fetches.
    pub(crate) fn stop_around(&self, end_shards: impl FnOnce()) {
        match self {
            Self::Full(mirror) => {
                mirror.stop();
                end_shards();
            }
            Self::Cache(cache) => {
                end_shards();
                cache.stop();
            }
        }
    }
}
