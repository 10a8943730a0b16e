//! What the settings of failover mean together.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Settings;
use crate::repo::{KEY_FILE, maintenance};
use crate::sign::SecretKey;
use crate::store::{Durability, FailoverOptions};
use crate::wire::RING0_KEY_FILE;

const SHORTEST_LEASE_TIME: Duration = Duration::from_secs(1);

impl Settings {
    /// An edge can fetch again what it loses, so it has no tails.
    pub(super) fn failover_options(&self) -> Option<FailoverOptions> {
        let Self { durability, upload_interval, lease_time, standby: is_standby, .. } = *self;
        (!self.is_edge()).then_some(FailoverOptions {
            durability,
            upload_interval,
            lease_time,
            is_standby,
        })
    }

    pub(super) fn failover_conflict(&self) -> Option<(String, String)> {
        let needing_tails =
            [("standby", self.standby), ("durability", self.durability == Durability::Bucket)];
        let needing_tails =
            needing_tails.into_iter().find_map(|(name, is_set)| is_set.then_some(name));
        let keys = [("key", &self.standby_key), ("ring0-key", &self.standby_ring0_key)];
        let key = keys.into_iter().find_map(|(name, path)| path.as_ref().map(|_| name));
        let (name, problem) = match (needing_tails, key) {
            (Some(name), _) if self.object_store.is_none() => (name, "needs --object-store"),
            (Some(name), _) if self.is_edge() => (name, "is for an origin, and this is an edge"),
            (_, Some(name)) if !self.standby => (name, "has no effect without --standby"),
            _ if self.lease_time < SHORTEST_LEASE_TIME => ("lease-time", "must be at least 1s"),
            _ => return None,
        };
        Some((name.into(), problem.into()))
    }

    /// What `--key` and `--ring0-key` name.
    pub(super) fn standby_keys(&self) -> Result<[Option<SecretKey>; 2], String> {
        if self.standby && self.standby_key.is_none() && !self.path.join(KEY_FILE).exists() {
            return Err(format!(
                "--standby needs --key, with a copy of the active server's {KEY_FILE}"
            ));
        }
        let read = |flag, path: &Option<PathBuf>, file| {
            // The first start has put it into the folder, so the copy may have been removed.
            let is_needed = |path: &&Path| path.exists() || !self.path.join(file).exists();
            let key = path.as_deref().filter(is_needed).map(maintenance::read_key).transpose();
            key.map_err(|error| format!("--{flag}: {error}"))
        };
        Ok([
            read("key", &self.standby_key, KEY_FILE)?,
            read("ring0-key", &self.standby_ring0_key, RING0_KEY_FILE)?,
        ])
    }

    /// For the start that follows [`crate::server::Server::restart_note`]: the same ports, and
    /// consent to become a standby.
    #[doc(hidden)]
    pub fn after_restart(&self, note: &str) -> Self {
        let (vias, metrics): (Vec<String>, Option<String>) =
            serde_json::from_str(note).unwrap_or_default();
        let bind = Vec::from_iter(vias.iter().filter_map(|via| via.parse().ok()));
        let bind = if bind.is_empty() { self.bind.clone() } else { bind };
        let metrics = self.metrics.clone().map(|place| metrics.unwrap_or(place));
        let mut settings = self.clone();
        (settings.bind, settings.metrics, settings.standby) = (bind, metrics, true);
        settings
    }
}
