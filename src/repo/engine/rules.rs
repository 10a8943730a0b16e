//! Keeps the access rules in step with the store.

use std::rc::Rc;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use bytes::Bytes;

use crate::access::{ConfigKind, Rules, Source, Unreadable};
use crate::packet::{Coordinate, Selector, Verifier, Version};
use crate::runtime::{Notifier, Snapshot, lock, unblock};
use crate::store::{Event, Store, StoreError, Urgency, View};

/// The head of a tip, read in place.
pub(super) fn read_tip(
    store: &Store,
    coordinate: &Coordinate,
    selector: &Selector,
) -> Result<Option<Bytes>, StoreError> {
    let tip = store.view()?.tip(coordinate, selector)?;
    tip.map(|tip| Ok(store.read_blocking(tip.hash)?.bytes)).transpose()
}

impl Source for Store {
    fn tip(
        &self,
        coordinate: &Coordinate,
        selector: &Selector,
    ) -> Result<Option<Bytes>, Unreadable> {
        read_tip(self, coordinate, selector).map_err(|error| {
            tracing::error!(
                "{coordinate} cannot be read, and grants nothing until it can: {error}"
            );
            Unreadable
        })
    }
}

fn children(store: &Store, path: &str) -> Result<Vec<String>, StoreError> {
    let view = store.view()?;
    let mut rows: Vec<String> = Vec::new();
    while let Some(row) = view.next_child(path, rows.last().map_or("", String::as_str))? {
        rows.push(row);
    }
    Ok(rows)
}

fn load_rules(store: &Store, repository: Verifier) -> Result<Rules, StoreError> {
    let mut rules = Rules::new(repository);
    rules.current_until = store.gate().map(|gate| gate.rules_until.clone());
    rules.reload(ConfigKind::Identity, store);
    for row in children(store, "//repo/admin/ring1//")? {
        rules.reload(ConfigKind::AccountAuth(row.trim_end_matches('/')), store);
    }
    for row in children(store, "//")? {
        rules.reload(ConfigKind::GroupAuth(row.trim_end_matches('/')), store);
    }
    Ok(rules)
}

/// The rules in force, as an immutable snapshot behind one atomic pointer.
pub(crate) struct RuleSnapshots {
    store: Arc<Store>,
    current: ArcSwap<Rules>,
    /// Held while the rules are rebuilt, so that changes apply one at a time.
    changing: Mutex<()>,
    pub(in crate::repo) changed: Notifier,
}

impl RuleSnapshots {
    pub(super) fn load(store: Arc<Store>, repository: Verifier) -> Result<Self, StoreError> {
        let current = ArcSwap::from_pointee(load_rules(&store, repository)?);
        Ok(Self { store, current, changing: Mutex::default(), changed: Notifier::default() })
    }

    pub(crate) fn current(&self) -> Arc<Rules> {
        self.current.load_full()
    }

    /// Brings a shard's own handle up to date. While the rules stay, no shared count changes.
    pub(in crate::repo) fn refresh(&self, kept: &mut Snapshot<Rules>) -> Snapshot<Rules> {
        let current = self.current.load();
        if !Arc::ptr_eq(&current, kept) {
            *kept = Rc::new(Arc::clone(&current));
        }
        kept.clone()
    }

    /// Applies the configuration among `events`. It reads the tips as they are now, so the rules
    /// end up right whichever of two shards gets here first.
    pub(super) async fn apply(self: &Arc<Self>, events: impl Iterator<Item = &Event>) {
        let is_config = |version: &&Version| {
            version.signer.is_some() && ConfigKind::of(&version.coordinate).is_some()
        };
        let changed = Vec::from_iter(events.map(|event| &event.version).filter(is_config).cloned());
        if changed.is_empty() {
            return;
        }
        let snapshots = self.clone();
        let reload = move |rules: &mut Arc<Rules>, store: &Store| {
            for Version { coordinate, signer, .. } in &changed {
                if let Some((kind, signer)) = ConfigKind::of(coordinate).zip(*signer)
                    && rules.depends_on(coordinate, signer)
                {
                    Arc::make_mut(rules).reload(kind, store);
                }
            }
        };
        unblock(move || snapshots.change(reload)).await;
    }

    /// For configuration that has changed without an event.
    pub(super) async fn reload(self: &Arc<Self>, coordinate: Coordinate) {
        let snapshots = self.clone();
        let reload = move || {
            if let Some(kind) = ConfigKind::of(&coordinate) {
                snapshots.change(|rules, store| Arc::make_mut(rules).reload(kind, store));
            }
        };
        unblock(reload).await;
    }

    /// Reads again what could not be read. True once nothing is left of that.
    pub(in crate::repo) fn retry_unreadable(&self) -> bool {
        if !self.current.load().is_complete() {
            self.change(|rules, store| Arc::make_mut(rules).reload_unreadable(store));
        }
        self.current.load().is_complete()
    }

    /// How far a version is exempt from the limits on space, because the rules rest on it or will.
    pub(in crate::repo) fn urgency_of(
        &self,
        version: &Version,
        view: &View<'_>,
    ) -> Result<Urgency, StoreError> {
        if version.signer.is_none() || ConfigKind::of(&version.coordinate).is_none() {
            return Ok(Urgency::Ordinary);
        }
        let rules = self.current.load();
        if rules.is_own(version) {
            return Ok(Urgency::Essential);
        }
        for selector in rules.delegations_to(version) {
            let tip = view.tip(&version.coordinate, selector)?;
            if tip.is_none_or(|tip| tip.rank() <= (version.tai, version.hash)) {
                return Ok(Urgency::Delegated);
            }
        }
        Ok(Urgency::Ordinary)
    }

    fn change(&self, change: impl FnOnce(&mut Arc<Rules>, &Store)) {
        let _one_at_a_time = lock(&self.changing);
        let mut rules = self.current.load_full();
        change(&mut rules, &self.store);
        self.current.store(rules);
        self.changed.notify();
    }
}
