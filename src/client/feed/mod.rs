//! WATCH and AUDIT, each of which takes over its connection.

mod audit;
mod lines;
mod reconnect;
mod watch;

pub use audit::Audit;
pub use watch::Watch;
