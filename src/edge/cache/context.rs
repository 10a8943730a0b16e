//! What a cache edge's threads and shards share.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::era::Eras;
use super::holdings::Holdings;
use super::upstream::Upstream;
use crate::client::Error;
use crate::edge::error::{EdgeError, local_failure};
use crate::edge::known_keys::KnownKeys;
use crate::edge::origin::{Contact, Origin};
use crate::repo::{RateLimit, Repository};
use crate::runtime::{StopFlag, lock};
use crate::wire::Via;

/// In the data folder, since the cache's own may be deleted.
const KEYS_FILE: &str = "UPSTREAM";

pub(crate) struct CacheOptions {
    pub(crate) memory_bytes: usize,
    pub(crate) disk_bytes: u64,
    /// What the edge's own store needs free on the disk.
    pub(crate) reserve_bytes: u64,
    pub(crate) stale_time: Duration,
    pub(crate) absences_per_second: u64,
}

#[derive(Default)]
pub(super) struct FetchCounts {
    pub(super) hits: AtomicU64,
    pub(super) misses: AtomicU64,
    pub(super) errors: AtomicU64,
    pub(super) bytes: AtomicU64,
}

pub(super) struct Context {
    pub(super) repository: Arc<Repository>,
    pub(super) options: CacheOptions,
    pub(super) origins: Vec<Origin>,
    /// In the order of the routes.
    pub(super) upstreams: Vec<Upstream>,
    pub(super) holdings: Holdings,
    pub(super) eras: Eras,
    pub(super) known_keys: Mutex<KnownKeys>,
    pub(super) absence_rate: RateLimit,
    pub(super) counts: FetchCounts,
    pub(super) needs_checkpoint: AtomicBool,
    pub(super) stop: StopFlag,
}

/// The keys that the origins must have, as the last start left them and the settings correct them.
pub(super) fn load_keys(
    repository: &Repository,
    origins: &[Origin],
) -> Result<KnownKeys, EdgeError> {
    let json = repository.folder.read(KEYS_FILE)?;
    let saved = json.map_or(Ok(KnownKeys::default()), |json| serde_json::from_str(&json));
    let saved = saved.ok().filter(KnownKeys::are_valid).ok_or(EdgeError::Keys)?;
    let mut keys = saved.clone();
    keys.adopt(origins);
    if keys != saved {
        repository.folder.write(KEYS_FILE, &serde_json::to_string(&keys).unwrap_or_default())?;
    }
    Ok(keys)
}

impl Context {
    /// The key of the server at `via` is durable before anything is fetched from it.
    pub(super) fn meet(&self, origin: &Origin, via: &Via) -> Result<Contact, Error> {
        let expected = lock(&self.known_keys).expected(via, &self.origins);
        let contact = origin.meet(via, expected)?;
        if contact.key == Some(self.repository.key.verifier()) {
            return Err(Error::Unsupported(format!("{via} is this edge itself")));
        }
        let mut known = lock(&self.known_keys);
        let mut keys = known.clone();
        contact.key.inspect(|&key| keys.learn(via, key, &self.origins));
        if keys != *known && !self.stop.is_set() {
            let json = serde_json::to_string(&keys).unwrap_or_default();
            self.repository.folder.write(KEYS_FILE, &json).map_err(local_failure)?;
            *known = keys;
        }
        Ok(contact)
    }

    /// For a change that a restart must not undo.
    pub(super) fn ask_for_checkpoint(&self) {
        self.needs_checkpoint.store(true, SeqCst);
        self.holdings.disk.ask_for_upkeep();
    }
}
