//! A request whose signature is good, and whose principal is known.

use std::net::SocketAddr;

use bytes::Bytes;

use crate::access::Principal;
use crate::packet::ProvenHashes;
use crate::repo::{Request, Requester};
use crate::runtime::Lease;
use crate::server::metrics::Arrival;
use crate::wire::{Command, Flow, IfTip};

pub(super) enum Argument<'a> {
    InInput(&'a [u8], Option<ProvenHashes>),
    /// With the room that pays for it, if it is large.
    Owned(Bytes, Option<ProvenHashes>, Option<Lease>),
}

pub(crate) struct CheckedRequest<'a> {
    pub(crate) command: Command,
    pub(crate) principal: Principal,
    pub(crate) arrival: Arrival,
    pub(super) argument: Argument<'a>,
    pub(super) if_tip: Option<IfTip>,
    pub(super) peer: Option<SocketAddr>,
}

/// One that can outlive the input that it came in.
pub(crate) type OwnedRequest = CheckedRequest<'static>;

impl CheckedRequest<'_> {
    /// As a session's request, without its id.
    pub(crate) fn as_request(&self) -> Request<'_> {
        let (argument, buffer, argument_hashes) = match &self.argument {
            Argument::InInput(bytes, proven) => (*bytes, None, proven.as_ref()),
            Argument::Owned(bytes, proven, _) => (&bytes[..], Some(bytes), proven.as_ref()),
        };
        let requester = Requester::at(self.peer, Flow::Session);
        let Self { command, ref principal, if_tip, .. } = *self;
        Request { command, principal, argument, buffer, argument_hashes, if_tip, requester }
    }

    pub(crate) fn has_room(&self) -> bool {
        matches!(self.argument, Argument::Owned(_, _, Some(_)))
    }

    pub(super) fn into_owned(self) -> OwnedRequest {
        let Self { command, principal, arrival, argument, if_tip, peer } = self;
        let argument = match argument {
            Argument::InInput(bytes, proven) => {
                Argument::Owned(Bytes::copy_from_slice(bytes), proven, None)
            }
            Argument::Owned(bytes, proven, room) => Argument::Owned(bytes, proven, room),
        };
        OwnedRequest { command, principal, arrival, argument, if_tip, peer }
    }

    /// The STORE that a packet within this request's stream comes to.
    pub(crate) fn store_of(&self, packet: Bytes, room: Option<Lease>) -> OwnedRequest {
        let (principal, argument) = (self.principal.clone(), Argument::Owned(packet, None, room));
        let Self { arrival, peer, .. } = *self;
        OwnedRequest { command: Command::Store, principal, arrival, argument, if_tip: None, peer }
    }
}
