//! Whether the server is running, and whether it should be sent requests.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::edge::OriginState;
use crate::server::state::ServerState;

/// A shard beats once a second, however busy it is.
const STALL_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Ready,
    CatchingUp,
    WrongOrigin,
    OutOfTouch,
    Stopping,
    Stalled,
}

impl State {
    pub(super) fn of(server: &ServerState) -> Self {
        let oldest_heartbeat =
            server.meters.shards.iter().map(|shard| shard.heartbeat_millis.get()).min();
        let oldest_heartbeat = Duration::from_millis(oldest_heartbeat.unwrap_or_default());
        if server.is_stopping.load(SeqCst) {
            Self::Stopping
        } else if server.started.elapsed() > oldest_heartbeat + STALL_TIME {
            Self::Stalled
        } else if server
            .edge
            .as_ref()
            .is_some_and(|edge| edge.origins().iter().any(|it| it.state == OriginState::WrongKey))
        {
            Self::WrongOrigin
        } else if server.edge.as_ref().is_some_and(|edge| !edge.has_caught_up()) {
            Self::CatchingUp
        } else if server.repository.store.gate().is_some_and(|it| it.rules_until.has_passed()) {
            Self::OutOfTouch
        } else {
            Self::Ready
        }
    }

    pub(super) fn word(self) -> &'static str {
        match self {
            Self::Ready => "ready",
            Self::CatchingUp => "catching up",
            Self::WrongOrigin => "wrong origin",
            Self::OutOfTouch => "out of touch",
            Self::Stopping => "stopping",
            Self::Stalled => "stalled",
        }
    }
}
