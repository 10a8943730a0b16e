//! Failover through the bucket. The active server appends numbered tails, each only if its name is
//! free, and standbys replay them. docs/failover.md says why that loses nothing.

pub(super) mod backlog;
pub(super) mod claim;
pub(super) mod copy;
mod gate;
mod keeper;
mod lease;
pub(super) mod marker;
mod position;
mod receiver;
mod replay;
mod shipping;
mod standby;
pub(super) mod state;
mod step_down;
mod sweep;
mod tail;
mod writes;

pub(crate) use gate::{Duty, Gate, Role};
pub(crate) use keeper::LeaseKeeper;
pub(crate) use standby::Standby;
pub(crate) use step_down::Lost;
pub(crate) use sweep::Sweeper;
