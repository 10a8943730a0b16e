//! QUIB: every stream that a client opens is a session.

mod driver;
mod link;
mod listener;
mod peer;
mod port;
mod routing;

pub(super) use listener::Listener;
pub(super) use port::SharedState;
