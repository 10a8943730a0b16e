//! Deletes the objects that no catalog lists. It has a thread, and nothing waits for it.

use std::collections::BTreeSet;
use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::bucket::{Bucket, object_names};
use super::error::UploadError;
use super::prefix::Prefix;
use crate::runtime::{Notifier, lock};
use crate::store::Store;

const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(super) struct Orphans {
    /// A crash can leave objects that only a listing finds.
    is_suspected: AtomicBool,
    /// These go although a listing fails.
    known: Mutex<BTreeSet<String>>,
    /// There may be orphans, or uploads have stopped.
    pub(super) changed: Notifier,
}

fn is_ours(name: &str) -> bool {
    name.split_once('-').is_some_and(|(id, _)| id.len() == 10 && id.parse::<u32>().is_ok())
        && (name.ends_with(".seg") || name.ends_with(".stub"))
}

impl Orphans {
    pub(super) fn note(&self, names: impl IntoIterator<Item = String>) {
        lock(&self.known).extend(names);
        self.is_suspected.store(true, SeqCst);
        self.changed.notify();
    }

    pub(super) fn run(&self, store: &Store, bucket: &dyn Bucket, prefix: &Mutex<Prefix>) {
        let (stop, mut pause, mut logged) = (&store.uploads.stop, SHORTEST_PAUSE, None);
        while !stop.is_set() {
            if !self.is_suspected.swap(false, SeqCst) {
                let is_wanted = || (stop.is_set() || self.is_suspected.load(SeqCst)).then_some(());
                self.changed.block_until(Instant::now() + LONGEST_PAUSE, is_wanted);
                continue;
            }
            let failure = self.delete(store, bucket, prefix).err().map(|it| it.to_string());
            if let Some(failure) = &failure {
                self.is_suspected.store(true, SeqCst);
                if logged.as_ref() != Some(failure) {
                    tracing::warn!("cannot delete unused objects, and tries later: {failure}");
                }
            }
            pause = if failure.is_some() { LONGEST_PAUSE.min(pause * 2) } else { SHORTEST_PAUSE };
            logged = failure;
            stop.pause(pause);
        }
    }

    fn delete(
        &self,
        store: &Store,
        bucket: &dyn Bucket,
        prefix: &Mutex<Prefix>,
    ) -> Result<(), UploadError> {
        let mut names = lock(&self.known).clone();
        // Ids are padded with zeros. Asking for those alone keeps clear of most foreign keys.
        let mut outcome: io::Result<()> = bucket
            .list("0")
            .map(|listed| names.extend(listed.into_iter().filter(|name| is_ours(name))));
        {
            // The prefix is still ours after the listing, so no object in that is another server's.
            // The lock keeps out a checkpoint that is on its way to the bucket.
            let mut prefix = lock(prefix);
            let catalogs = [prefix.owned_catalog()?.0, store.segments.catalog()];
            if catalogs[1].published.as_ref().is_some_and(|it| it.pending.is_some()) {
                return Err(io::Error::other("a write of the manifest is still in doubt").into());
            }
            for (&id, segment) in catalogs.iter().flat_map(|catalog| &catalog.segments) {
                object_names(id, segment).iter().for_each(|name| _ = names.remove(name));
            }
        }
        for name in names {
            match bucket.delete(&name) {
                Ok(()) => _ = lock(&self.known).remove(&name),
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
        Ok(outcome?)
    }
}
