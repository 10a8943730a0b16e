//! A filled store whose index the benchmarks can query.

use std::error::Error;
use std::path::Path;
use std::sync::Arc;

use futures_lite::future::block_on;

use super::{Folder, Log, Options, Put, Store, Write};
use crate::packet::{Hash, Packet, Urc};

const BATCH_PACKETS: usize = 4096;

/// A store that holds the given packets, all of them moved into the index's file.
pub struct IndexBench(Arc<Store>);

impl IndexBench {
    /// Makes the store in `folder`, which must be empty. The packets must be small and distinct.
    pub fn new(
        folder: &Path,
        packets: impl IntoIterator<Item = Packet>,
    ) -> Result<Self, Box<dyn Error>> {
        let store = Folder::open(folder)?.open_store(Options::default())?;
        let mut log = Log::of_partition(store.clone(), 0);
        let mut writes = packets
            .into_iter()
            .map(|packet| Write::Put(Put::new(&packet.head(), packet.bytes().clone())))
            .peekable();
        while writes.peek().is_some() {
            let batch: Vec<_> = writes.by_ref().take(BATCH_PACKETS).collect();
            block_on(log.write(&batch.iter().collect::<Vec<_>>()))
                .into_iter()
                .try_for_each(|outcome| outcome.map(drop))?;
            store.index.save_if_due()?;
            while store.index.merge_once(&|_| true)? {}
        }
        store.index.save_all()?;
        Ok(Self(store))
    }

    /// The hash that an address resolves to, if the index has it.
    pub fn resolve(&self, urc: &Urc) -> Option<Hash> {
        let view = self.0.view().ok()?;
        match urc {
            Urc::Hash(hash) => view.has_record(*hash).ok()?.then_some(*hash),
            Urc::Name(coordinate, selector) => Some(view.tip(coordinate, selector).ok()??.hash),
        }
    }

    /// Up to `limit` children of a path that ends in `/`, starting after the row `after`.
    pub fn page(&self, path: &str, after: &str, limit: usize) -> Vec<String> {
        let Ok(view) = self.0.view() else { return Vec::new() };
        let next = |after: &str| view.next_child(path, after).ok()?;
        std::iter::successors(next(after), |row| next(row)).take(limit).collect()
    }
}
