//! A cache edge: it fetches what its readers ask for, and forgets what they do not.

mod context;
mod disk;
mod edge;
mod era;
mod feed;
mod fetcher;
mod flight;
mod holdings;
mod key;
mod large_data;
mod listing;
mod local;
mod memory;
mod queue;
mod source;
mod upkeep;
mod upstream;

pub(crate) use context::CacheOptions;
pub(crate) use edge::{CacheEdge, MIN_DISK_CACHE_BYTES};
pub(crate) use source::MAX_WAITING_DATAGRAMS;
