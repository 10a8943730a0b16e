//! What an edge's threads share.

use std::ops::Deref;
use std::sync::{Arc, Mutex};

use super::progress::Progress;
use super::state::State;
use crate::client::{Client, Error};
use crate::edge::error::local_failure;
use crate::edge::origin::{Contact, Origin};
use crate::packet::Version;
use crate::repo::{ReplicaWrite, Repository};
use crate::runtime::{StopFlag, lock};
use crate::wire::{RefusalKind, Via};

pub(super) struct Shared {
    pub(super) origins: Vec<Origin>,
    pub(super) repository: Arc<Repository>,
    pub(super) state: State,
    pub(super) progress: Progress,
    pub(super) stop: StopFlag,
}

/// That, and the origin of one prefix.
pub(super) struct Context {
    shared: Arc<Shared>,
    pub(super) origin: Origin,
    contact: Mutex<Option<Contact>>,
}

impl Deref for Context {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl Context {
    pub(super) fn new(shared: Arc<Shared>, origin: Origin) -> Self {
        Self { shared, origin, contact: Mutex::default() }
    }

    /// Turns to `via`. Its key is durable before anything is copied from it.
    pub(super) fn meet(&self, via: &Via) -> Result<Contact, Error> {
        let contact = self.origin.meet(via, self.state.expected_keys(via, &self.origins))?;
        self.state.note_contact(self.origin.prefix(), &contact, &self.origins);
        self.state.try_save(&self.repository).map_err(local_failure)?;
        Ok(lock(&self.contact).insert(contact).clone())
    }

    /// To the server that was last met.
    pub(super) fn connect(&self) -> Result<Client, Error> {
        let contact = lock(&self.contact).clone();
        self.origin.connect(&contact.ok_or_else(Error::closed)?)
    }

    pub(super) fn owns(&self, version: &Version) -> bool {
        self.origin.route.nested.is_empty() || self.origin.route.owns(&version.to_string())
    }

    /// Whether it lies under a prefix that is copied from elsewhere.
    pub(super) fn is_anothers(&self, version: &Version) -> bool {
        let mut others = self.origins.iter().filter(|other| other.vias != self.origin.vias);
        others.any(|other| other.route.owns(&version.to_string()))
    }
}

impl Shared {
    pub(super) fn is_stopping(&self) -> bool {
        self.stop.is_set()
    }

    /// Returns once the writes are durable. Versions appear in the order of the list.
    pub(super) fn write(&self, writes: Vec<ReplicaWrite>) -> Result<(), Error> {
        if writes.is_empty() {
            return Ok(());
        }
        let outcomes = self.repository.write_from_thread(writes, &|| self.is_stopping());
        let outcomes =
            outcomes.ok_or_else(|| local_failure("the edge's own store does not answer"))?;
        for refusal in outcomes.into_iter().filter_map(Result::err) {
            // A packet that may never be stored here must not hold up those after it.
            if !matches!(refusal.kind, RefusalKind::Invalid | RefusalKind::Forbidden) {
                return Err(Error::Refused(refusal));
            }
            tracing::warn!("a packet from the origin is left out: {}", refusal.detail);
        }
        Ok(())
    }
}
