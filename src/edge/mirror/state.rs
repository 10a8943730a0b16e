//! What an edge remembers between starts: whose edge it is, and how far it has got.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Mutex;

use serde::{Deserialize, Serialize};

use crate::client::Cursor;
use crate::edge::error::EdgeError;
use crate::edge::known_keys::KnownKeys;
use crate::edge::origin::{Contact, Origin};
use crate::packet::{Prefix, Verifier};
use crate::repo::Repository;
use crate::runtime::lock;
use crate::store::{OpenError, read_line_file};
use crate::wire::Via;

const FILE: &str = "FOLLOW";

#[derive(Default, Clone, PartialEq, Serialize, Deserialize)]
struct Saved {
    #[serde(default)]
    keys: KnownKeys,
    /// The cursors hold only for this history of the edge's own logs.
    history: String,
    cursors: BTreeMap<String, String>,
    /// By prefix, the last login that its origin accepted.
    #[serde(default)]
    accepted_logins: BTreeMap<String, String>,
    /// How often the edge's own logs had lost records.
    #[serde(default)]
    loss_count: u64,
    #[serde(default)]
    prefixes: BTreeMap<String, PrefixState>,
}

/// What the first release kept for its one origin.
#[derive(Deserialize)]
struct OneOrigin {
    origin: Option<String>,
    reader: String,
    accepted_login: Option<String>,
}

#[derive(Default, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct PrefixState {
    /// The first copy has ended.
    pub(super) is_copied: bool,
    /// Resuming from the cursor would not be enough.
    pub(super) must_compare: bool,
    /// The edge has lost records, so a manifest that it has may not be whole.
    pub(super) may_lack_pieces: bool,
    /// The versions before the cursor that could not be copied.
    pub(super) incomplete: Vec<String>,
    /// All of this holds only for this reader, at the server with this key.
    #[serde(default)]
    reader: String,
    #[serde(default)]
    key: Option<String>,
    /// The prefixes inside it that have origins of their own.
    #[serde(default)]
    nested: Vec<String>,
}

impl PrefixState {
    fn is_from(&self, origin: &Origin) -> bool {
        let is_its_key = |key: &Verifier| self.key == Some(key.to_string());
        self.reader == origin.reader()
            && (origin.verifiers.is_empty() || origin.verifiers.iter().any(is_its_key))
    }
}

impl Saved {
    fn read(folder: &Path) -> Result<Option<Self>, EdgeError> {
        let Some(json) = read_line_file(&folder.join(FILE))? else { return Ok(None) };
        let mut saved: Self = serde_json::from_str(&json).map_err(|_| EdgeError::State)?;
        // The first release kept only cursors, each from the end of a first copy on.
        for prefix in saved.cursors.keys() {
            let copied = PrefixState { is_copied: true, ..PrefixState::default() };
            saved.prefixes.entry(prefix.clone()).or_insert(copied);
        }
        if let Ok(OneOrigin { origin, reader, accepted_login }) = serde_json::from_str(&json) {
            for prefix in saved.prefixes.values_mut() {
                (prefix.reader, prefix.key) = (reader.clone(), origin.clone());
            }
            saved.keys = origin.map(KnownKeys::of_unknown_via).unwrap_or_default();
            saved.accepted_logins.extend(accepted_login.map(|login| (String::new(), login)));
        }
        if saved.keys.are_valid() { Ok(Some(saved)) } else { Err(EdgeError::State) }
    }

    fn write(&self, repository: &Repository) -> Result<(), OpenError> {
        repository.folder.write(FILE, &serde_json::to_string(self).unwrap_or_default())
    }
}

/// What the last server on this folder followed.
pub(crate) fn followed_in(folder: &Path) -> Result<Vec<Prefix>, EdgeError> {
    let saved = Saved::read(folder)?.unwrap_or_default();
    saved.prefixes.keys().map(|prefix| prefix.parse().map_err(|_| EdgeError::State)).collect()
}

/// For a server without an origin. Its clients may write anywhere, so no cursor holds afterwards.
pub(crate) fn end_following(repository: &Repository) -> Result<(), OpenError> {
    match Saved::read(repository.folder.path()) {
        Ok(Some(saved)) if !saved.prefixes.is_empty() => {
            Saved { cursors: BTreeMap::new(), prefixes: BTreeMap::new(), ..saved }.write(repository)
        }
        // An edge does not start with a file that cannot be read.
        _ => Ok(()),
    }
}

pub(super) struct State {
    current: Mutex<Saved>,
    on_disk: Mutex<Saved>,
}

impl State {
    pub(super) fn load(repository: &Repository, origins: &[Origin]) -> Result<Self, EdgeError> {
        let on_disk = Saved::read(repository.folder.path())?.unwrap_or_default();
        let (history, loss_count) = repository.store.history();
        let has_lost = on_disk.history != history || on_disk.loss_count != loss_count;
        let (cursors, prefixes) = Default::default();
        let mut current = Saved { history, loss_count, cursors, prefixes, ..on_disk.clone() };
        current.keys.adopt(origins);
        for origin in origins {
            let prefix = origin.prefix().to_string();
            let nested = Vec::from_iter(origin.route.nested.iter().map(Prefix::to_string));
            let old = on_disk.prefixes.get(&prefix).filter(|old| old.is_from(origin));
            current.cursors.extend(
                old.and(on_disk.cursors.get(&prefix)).map(|it| (prefix.clone(), it.clone())),
            );
            let has_copied_it = |(wider, old): (&String, &PrefixState)| {
                let is_anothers =
                    *wider != prefix && origins.iter().any(|it| it.prefix().as_str() == wider);
                let has_gap = |gap: &String| {
                    prefix.starts_with(gap) || (gap.starts_with(&prefix) && !nested.contains(gap))
                };
                old.is_copied
                    && old.is_from(origin)
                    && prefix.starts_with(wider)
                    && !is_anothers
                    && !old.nested.iter().any(has_gap)
            };
            let mut saved = old.cloned().unwrap_or_default();
            saved.is_copied = !has_lost && on_disk.prefixes.iter().any(has_copied_it);
            saved.must_compare |= has_lost || saved.nested != nested;
            saved.may_lack_pieces |= has_lost;
            current
                .prefixes
                .insert(prefix, PrefixState { reader: origin.reader(), nested, ..saved });
        }
        let state = Self { current: current.into(), on_disk: on_disk.into() };
        state.try_save(repository)?;
        Ok(state)
    }

    pub(super) fn expected_keys(&self, via: &Via, origins: &[Origin]) -> Vec<Verifier> {
        lock(&self.current).keys.expected(via, origins)
    }

    pub(super) fn note_contact(&self, prefix: &Prefix, contact: &Contact, origins: &[Origin]) {
        if let Some(key) = contact.key {
            lock(&self.current).keys.learn(&contact.via, key, origins);
        }
        self.update(prefix, |saved| saved.key = contact.key.map(|key| key.to_string()));
    }

    pub(super) fn note_accepted(&self, prefix: &Prefix, login: &str) {
        let Saved { accepted_logins, prefixes, .. } = &mut *lock(&self.current);
        accepted_logins.retain(|prefix, _| prefixes.contains_key(prefix));
        accepted_logins.insert(prefix.to_string(), login.into());
    }

    pub(super) fn was_accepted(&self, login: &str) -> bool {
        lock(&self.current).accepted_logins.values().any(|accepted| accepted == login)
    }

    pub(super) fn cursor(&self, prefix: &Prefix) -> Option<Cursor> {
        lock(&self.current).cursors.get(prefix.as_str())?.parse().ok()
    }

    pub(super) fn of(&self, prefix: &Prefix) -> PrefixState {
        lock(&self.current).prefixes.get(prefix.as_str()).cloned().unwrap_or_default()
    }

    pub(super) fn update(&self, prefix: &Prefix, change: impl FnOnce(&mut PrefixState)) {
        change(lock(&self.current).prefixes.entry(prefix.to_string()).or_default());
    }

    /// Moves the cursor, in one step with what is missing before it.
    pub(super) fn advance(
        &self,
        prefix: &Prefix,
        cursor: Option<&Cursor>,
        mut incomplete: Vec<String>,
        has_forgotten: bool,
    ) {
        incomplete.sort();
        let Saved { cursors, prefixes, .. } = &mut *lock(&self.current);
        match cursor {
            Some(cursor) => cursors.insert(prefix.to_string(), cursor.to_string()),
            None => cursors.remove(prefix.as_str()),
        };
        let saved = prefixes.entry(prefix.to_string()).or_default();
        (saved.incomplete, saved.must_compare) = (incomplete, saved.must_compare || has_forgotten);
    }

    /// An older cursor only costs repeats, so a failure here is no reason to stop.
    pub(super) fn save(&self, repository: &Repository) {
        if let Err(error) = self.try_save(repository) {
            tracing::warn!("cannot save the edge's cursors: {error}");
        }
    }

    pub(super) fn try_save(&self, repository: &Repository) -> Result<(), OpenError> {
        let mut on_disk = lock(&self.on_disk);
        let current = lock(&self.current).clone();
        if current != *on_disk {
            current.write(repository)?;
            *on_disk = current;
        }
        Ok(())
    }
}
