//! What the store tells an operator about itself.

use std::io;
use std::time::Duration;

use super::Store;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Stats {
    pub(crate) segments: usize,
    /// Everything in the logs' folder.
    pub(crate) log_bytes: u64,
    pub(crate) index_bytes: u64,
    pub(crate) free_bytes: u64,
    /// Index entries that a start would have to replay.
    pub(crate) unsaved_entries: usize,
}

impl Store {
    /// Has `observe` told how long each batch's sync took. Only the first call counts.
    pub(crate) fn observe_syncs(&self, observe: impl Fn(Duration) + Send + Sync + 'static) {
        let _ = self.sync_observer.set(Box::new(observe));
    }

    /// Looks at every file, so shards keep away from it.
    pub(crate) fn stats(&self) -> io::Result<Stats> {
        let disk = &self.segments.disk;
        // A file can go away between the listing and the look.
        let len_of = |name: &String| disk.open(name).and_then(|file| file.len()).unwrap_or(0);
        Ok(Stats {
            segments: self.segments.with_catalog(|catalog| catalog.segments.len()),
            log_bytes: disk.list()?.iter().map(len_of).sum(),
            index_bytes: self.index.folder.bytes(),
            free_bytes: disk.free_bytes()?,
            unsaved_entries: self.index.unsaved_entries(),
        })
    }
}
