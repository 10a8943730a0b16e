//! How far an edge is behind its origins.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Instant;

use crate::edge::origin::Origin;
use crate::edge::status::{OriginState, OriginStatus};
use crate::packet::Prefix;
use crate::runtime::lock;
use crate::wire::Via;

struct PrefixProgress {
    via: String,
    state: OriginState,
    /// When everything that the origin had sent was last applied.
    in_step_at: Option<Instant>,
    incomplete_count: usize,
}

pub(crate) struct Progress {
    started: Instant,
    by_prefix: Mutex<BTreeMap<Prefix, PrefixProgress>>,
}

impl Progress {
    pub(super) fn new(origins: &[Origin]) -> Self {
        let start = |origin: &Origin| {
            let (via, state) = (origin.route.origin.clone(), OriginState::CatchingUp);
            (
                origin.prefix().clone(),
                PrefixProgress { via, state, in_step_at: None, incomplete_count: 0 },
            )
        };
        Self { started: Instant::now(), by_prefix: Mutex::new(origins.iter().map(start).collect()) }
    }

    pub(super) fn note_in_step(&self, prefix: &Prefix, via: &Via, incomplete_count: usize) {
        if let Some(progress) = lock(&self.by_prefix).get_mut(prefix) {
            let (via, state, in_step_at) =
                (via.to_string(), OriginState::InStep, Some(Instant::now()));
            *progress = PrefixProgress { via, state, in_step_at, incomplete_count };
        }
    }

    /// Another key is remembered until the edge is in step again.
    pub(super) fn note_failure(&self, prefix: &Prefix, is_wrong_key: bool) {
        if let Some(progress) = lock(&self.by_prefix).get_mut(prefix) {
            let is_wrong_key = is_wrong_key || progress.state == OriginState::WrongKey;
            progress.state = if is_wrong_key { OriginState::WrongKey } else { OriginState::Stale };
        }
    }

    pub(in crate::edge) fn has_caught_up(&self) -> bool {
        lock(&self.by_prefix).values().all(|progress| progress.in_step_at.is_some())
    }

    pub(in crate::edge) fn origins(&self) -> Vec<OriginStatus> {
        let status = |(prefix, progress): (&Prefix, &PrefixProgress)| OriginStatus {
            prefix: prefix.clone(),
            via: progress.via.clone(),
            state: progress.state,
            lag: progress.in_step_at.unwrap_or(self.started).elapsed(),
        };
        lock(&self.by_prefix).iter().map(status).collect()
    }

    pub(crate) fn incomplete_count(&self) -> usize {
        lock(&self.by_prefix).values().map(|progress| progress.incomplete_count).sum()
    }
}
