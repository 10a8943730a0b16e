//! The disk cache: records in two queues of segment files, with their index in memory.

mod cache;
mod checkpoint;
mod eviction;
mod ghosts;
mod index;
mod record;
mod recovery;
mod segments;
#[cfg(test)]
mod tests;

pub(super) use cache::DiskCache;
pub(super) use index::Slot;
