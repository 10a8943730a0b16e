//! Compiled releases, which all shards share. Each is compiled once, however many wait for it.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::release_loading::{LoadError, LoadedRelease, load, too_large};
use crate::packet::release::Release;
use crate::packet::{Coordinate, Hash, Tai};
use crate::repo::{Content, ShardRepo};
use crate::runtime::{Notifier, lock, spawn};
use crate::wire::{Refusal, RefusalKind};

const LOAD_TIME: Duration = Duration::from_secs(60);
/// How long a failure to read one stands, so that all who waited hear of it.
const RETRY_TIME: Duration = Duration::from_millis(100);
/// The live one, the one before it, and one more that a slower shard may still ask for.
const MAX_OF_SITE: usize = 3;
/// It covers the release's own packet, and so bounds their number.
const SLOT_BYTES: usize = 32 << 10;
const MAX_SEALED_SITES: usize = 1 << 16;

struct Slot {
    site: Coordinate,
    bytes: usize,
    last_used: Instant,
    /// `None` while it is being loaded. With the time at which that ended.
    outcome: Option<(Result<Arc<LoadedRelease>, LoadError>, Instant)>,
}

#[derive(Default)]
pub(super) struct ReleaseCache {
    slots: Mutex<HashMap<Hash, Slot>>,
    loaded: Notifier,
    /// By its address, the latest release that a site with a key of its own has had.
    newest_sealed: Mutex<HashMap<String, (Tai, Hash)>>,
}

impl ReleaseCache {
    pub(super) async fn get(
        self: &Arc<Self>,
        repo: &Rc<ShardRepo>,
        (content, release): (&Content, &Release),
        limit_bytes: usize,
    ) -> Result<Arc<LoadedRelease>, Refusal> {
        let (hash, site, asked_at) =
            (release.version.hash, &release.version.coordinate, Instant::now());
        let bytes =
            SLOT_BYTES + content.head().frame.head_len + 2 * release.facts.table_len as usize;
        if bytes > limit_bytes {
            return Err(too_large());
        }
        let outcome = || {
            let mut slots = lock(&self.slots);
            if let Some(slot) = slots.get_mut(&hash) {
                slot.last_used = Instant::now();
                match slot.outcome.clone()? {
                    (Err(LoadError::Unread(_)), ended) if ended + RETRY_TIME < asked_at => {
                        slots.remove(&hash)
                    }
                    (Err(LoadError::Unread(refusal) | LoadError::Unfit(refusal)), _) => {
                        return Some(Err(refusal));
                    }
                    (Ok(loaded), _) => return Some(Ok(loaded)),
                };
            }
            if make_room(&mut slots, limit_bytes - bytes, site) {
                slots.insert(
                    hash,
                    Slot { site: site.clone(), bytes, last_used: asked_at, outcome: None },
                );
                // A task of its own, so that it does not end or stall with this request.
                let loading =
                    self.clone().fill(repo.clone(), content.clone(), release.clone(), limit_bytes);
                spawn(loading).detach();
            }
            None
        };
        let outcome = self.loaded.wait_until(asked_at + LOAD_TIME, outcome).await;
        outcome.unwrap_or_else(|| {
            Err(RefusalKind::Busy.because("the site's release is still being read"))
        })
    }

    async fn fill(
        self: Arc<Self>,
        repo: Rc<ShardRepo>,
        content: Content,
        release: Release,
        limit_bytes: usize,
    ) {
        // The caller holds the lock, and a new task may run at once.
        futures_lite::future::yield_now().await;
        let outcome = load(&repo, content, &release, limit_bytes).await.map(Arc::new);
        if let Err(LoadError::Unfit(refusal)) = &outcome {
            tracing::warn!("{}: {:?}", release.version, refusal.detail);
        }
        let mut slots = lock(&self.slots);
        if let Some(mut slot) = slots.remove(&release.version.hash) {
            slot.bytes = SLOT_BYTES + outcome.as_ref().map_or(0, |loaded| loaded.memory_bytes);
            slot.outcome = Some((outcome, Instant::now()));
            make_room(&mut slots, limit_bytes.saturating_sub(slot.bytes), &slot.site);
            slots.insert(release.version.hash, slot);
        }
        drop(slots);
        self.loaded.notify();
    }

    /// If the site at `address` has had a later release than this one, what to serve in its place.
    pub(super) fn later_than(
        &self,
        address: &str,
        release: &Release,
    ) -> Option<Result<Arc<LoadedRelease>, Refusal>> {
        let own = (release.version.tai, release.version.hash);
        let (_, hash) = {
            let mut newest = lock(&self.newest_sealed);
            let later = newest.get(address).copied().filter(|later| later.0 > own.0);
            if later.is_none() && (newest.len() < MAX_SEALED_SITES || newest.contains_key(address))
            {
                newest.insert(address.into(), own);
            }
            later?
        };
        Some(match lock(&self.slots).get_mut(&hash) {
            Some(Slot { outcome: Some((Ok(loaded), _)), last_used, .. }) => {
                *last_used = Instant::now();
                Ok(loaded.clone())
            }
            _ => Err(RefusalKind::Busy
                .because("the origin offers an older release than this edge has served")),
        })
    }
}

/// Makes room for one more of `site`. False if those that are being loaded take more than `bytes`.
fn make_room(slots: &mut HashMap<Hash, Slot>, bytes: usize, site: &Coordinate) -> bool {
    let mut used: usize = slots.values().map(|slot| slot.bytes).sum();
    let mut own_count = slots.values().filter(|slot| slot.site == *site).count();
    let finished = slots.iter().filter(|(_, slot)| slot.outcome.is_some());
    let mut finished =
        Vec::from_iter(finished.map(|(hash, slot)| (slot.last_used, *hash, slot.site == *site)));
    finished.sort_unstable();
    for (_, hash, is_own) in finished {
        if used > bytes || (is_own && own_count >= MAX_OF_SITE) {
            used -= slots.remove(&hash).map_or(0, |slot| slot.bytes);
            own_count -= usize::from(is_own);
        }
    }
    used <= bytes
}
