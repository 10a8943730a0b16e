//! What the server tells an operator about itself: metrics, health and status.

mod figures;
mod health;
mod listener;
mod pages;
mod prometheus;
mod status;

pub(super) use listener::{Monitor, Ports};
