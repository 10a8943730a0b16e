//! What the pipeline keeps for one connection, or for one batch of messages.

use super::auth::SessionAuth;
use super::in_flight::InFlight;
use crate::access::Principal;
use crate::packet::Signer;
use crate::server::metrics::Transport;
use crate::wire::Command;

pub(crate) struct Caller {
    pub(super) auth: SessionAuth,
    pub(crate) transport: Transport,
    pub(crate) in_flight: InFlight,
    /// The signer of the session's latest request that was checked whole.
    proven: Option<Signer>,
}

impl Caller {
    pub(crate) fn new(auth: SessionAuth, transport: Transport) -> Self {
        Self { auth, transport, in_flight: InFlight::default(), proven: None }
    }

    /// A HELLO proves nothing, since it may be another session's, which anybody could repeat.
    pub(super) fn note_checked(&mut self, command: Command, principal: &Principal) {
        self.proven = principal.signer().filter(|_| command != Command::Hello).or(self.proven);
    }

    pub(super) fn has_proven(&self, principal: &Principal) -> bool {
        principal.signer().is_none_or(|signer| Some(signer) == self.proven)
    }
}
