//! Whether this server takes writes at this moment, and if not, why.

use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use crate::access::Deadline;
use crate::runtime::{Notifier, StopFlag, lock};
use crate::store::StoreError;
use crate::store::tier::Durability;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Active,
    Standby,
    /// It is handing over, or stopping.
    Leaving,
    /// Only a new start can go on from here.
    Restarting,
}

/// What a thread of failover asks the bucket for.
#[derive(Clone, Copy)]
pub(crate) enum Duty {
    Shipping,
    Renewing,
    Following,
}

struct State {
    role: Role,
    active_vias: Vec<String>,
    /// By [`Duty`]: why it fails, while it does.
    failures: [Option<String>; 3],
}

pub(crate) struct Gate {
    pub(crate) durability: Durability,
    state: Mutex<State>,
    writes_until: Deadline,
    /// After this a standby may have missed a change of the rules.
    pub(crate) rules_until: Arc<Deadline>,
    pub(crate) has_standby: AtomicBool,
    pub(crate) wants_promotion: AtomicBool,
    /// Rises before writes in flight are told that they have failed.
    pub(crate) outage_count: AtomicU64,
    /// The changes from this number on may be lost, or may yet appear unannounced.
    pub(super) uncertain_from: AtomicU64,
    /// The role has changed, or a promotion is wanted.
    pub(crate) changed: Notifier,
    pub(crate) stop: StopFlag,
}

impl Gate {
    pub(super) fn new(role: Role, durability: Durability, has_standby: bool) -> Self {
        let is_open = role == Role::Active && durability == Durability::Disk && !has_standby;
        let passed = Some(Instant::now());
        Self {
            durability,
            state: Mutex::new(State {
                role,
                active_vias: Vec::new(),
                failures: Default::default(),
            }),
            writes_until: Deadline::new(passed.filter(|_| !is_open)),
            rules_until: Deadline::new(passed.filter(|_| role == Role::Standby)).into(),
            has_standby: has_standby.into(),
            wants_promotion: false.into(),
            outage_count: 0.into(),
            uncertain_from: u64::MAX.into(),
            changed: Notifier::default(),
            stop: StopFlag::default(),
        }
    }

    pub(crate) fn role(&self) -> Role {
        lock(&self.state).role
    }

    /// Closes the gate. Nothing follows [`Role::Restarting`].
    pub(crate) fn set_role(&self, role: Role) {
        let mut state = lock(&self.state);
        if state.role != Role::Restarting {
            state.role = role;
        }
        self.writes_until.set(Some(Instant::now()));
        drop(state);
        self.changed.notify();
    }

    /// Counts only on an active server of that durability, since each has its own reason to wait.
    pub(super) fn open_until(&self, durability: Durability, deadline: Option<Instant>) {
        let state = lock(&self.state);
        if state.role == Role::Active && durability == self.durability {
            self.writes_until.set(deadline);
        }
    }

    /// False if failover stops first.
    pub(crate) fn block_until_restart(&self) -> bool {
        let outcome =
            || (self.stop.is_set() || self.role() == Role::Restarting).then(|| !self.stop.is_set());
        futures_lite::future::block_on(self.changed.wait(outcome))
    }

    pub(super) fn set_active_vias(&self, vias: &[String]) {
        lock(&self.state).active_vias = vias.into();
    }

    pub(crate) fn active_vias(&self) -> Vec<String> {
        lock(&self.state).active_vias.clone()
    }

    /// True if that is news.
    pub(crate) fn set_failure(&self, duty: Duty, failure: Option<String>) -> bool {
        std::mem::replace(&mut lock(&self.state).failures[duty as usize], failure.clone())
            != failure
    }

    pub(crate) fn is_failing(&self) -> bool {
        lock(&self.state).failures.iter().any(Option::is_some)
    }

    pub(crate) fn is_open(&self) -> bool {
        !self.writes_until.has_passed()
    }

    pub(crate) fn check(&self) -> Result<(), StoreError> {
        if self.is_open() { Ok(()) } else { Err(self.refusal()) }
    }

    pub(crate) fn refusal(&self) -> StoreError {
        let State { role, active_vias, failures } = &*lock(&self.state);
        let cause =
            failures.iter().flatten().next().map(|cause| format!(" ({cause})")).unwrap_or_default();
        StoreError::NotActive(match (role, self.durability) {
            (Role::Standby, _) if active_vias.is_empty() => {
                "it is a standby, and has not heard of the active server yet".into()
            }
            (Role::Standby, _) => {
                format!("it is a standby, and the active server is at {}", active_vias.join(","))
            }
            (Role::Active, Durability::Disk) => {
                format!("its lease has run out, so a standby may have taken over{cause}")
            }
            (Role::Active, Durability::Bucket) => format!(
                "the object store does not confirm them{cause}. One that had begun may still take effect"
            ),
            _ => "it is giving way to another. A write that had begun may still take effect".into(),
        })
    }
}
