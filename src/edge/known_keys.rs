//! The key that each via showed when it was first met.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::origin::Origin;
use crate::packet::Verifier;
use crate::wire::Via;

/// By via. The vias of one origin may be different servers, such as two of its edges.
#[derive(Default, Clone, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct KnownKeys(BTreeMap<String, String>);

impl KnownKeys {
    /// A key whose via is not known.
    pub(super) fn of_unknown_via(key: String) -> Self {
        Self([(String::new(), key)].into())
    }

    pub(super) fn are_valid(&self) -> bool {
        self.0.values().all(|key| key.parse::<Verifier>().is_ok())
    }

    /// At a start. The keys that the settings give replace those that were met.
    pub(super) fn adopt(&mut self, origins: &[Origin]) {
        for origin in origins.iter().filter(|origin| !origin.verifiers.is_empty()) {
            let given = Vec::from_iter(origin.verifiers.iter().map(Verifier::to_string));
            for via in origin.vias.iter().map(Via::to_string) {
                if self.0.get(&via).is_none_or(|key| !given.contains(key)) {
                    self.0.insert(via, given[0].clone());
                }
            }
        }
        if listed(origins).all(|via| self.0.contains_key(&via)) {
            self.0.retain(|known, _| listed(origins).any(|via| via == *known));
        }
    }

    /// The keys that `via` may show, or none if any will do. A via that has taken another's place
    /// must lead to a server that is known.
    pub(super) fn expected(&self, via: &Via, origins: &[Origin]) -> Vec<Verifier> {
        let has_left = |known: &String| !listed(origins).any(|via| via == *known);
        let keys = match self.0.get(&via.to_string()) {
            Some(key) => vec![key],
            None if self.0.keys().any(has_left) => self.0.values().collect(),
            None => Vec::new(),
        };
        keys.into_iter().filter_map(|key| key.parse().ok()).collect()
    }

    pub(super) fn learn(&mut self, via: &Via, key: Verifier, origins: &[Origin]) {
        let key = key.to_string();
        self.0.retain(|known, its| *its != key || listed(origins).any(|via| via == *known));
        self.0.insert(via.to_string(), key);
    }
}

fn listed(origins: &[Origin]) -> impl Iterator<Item = String> {
    origins.iter().flat_map(|origin| &origin.vias).map(Via::to_string)
}
