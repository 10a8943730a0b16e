//! gc, backups, checks and restores, on a running server or on a folder without one.

mod caller;
mod control;
mod gc;
mod offline;
mod service;

pub(crate) use caller::{backup, gc, promote};
pub(crate) use offline::{MaintenanceError, Target, check, read_key, reset_password, restore};
pub(crate) use service::Service;
