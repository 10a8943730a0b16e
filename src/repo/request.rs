//! A request as a command sees it: its signature is good, and its principal is known.

use std::net::SocketAddr;

use bytes::Bytes;

use super::remote::Asker;
use crate::access::Principal;
use crate::packet::ProvenHashes;
use crate::wire::{Command, Flow, IfTip, Refusal, RefusalKind};

#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub(crate) command: Command,
    pub(crate) principal: &'a Principal,
    pub(crate) argument: &'a [u8],
    /// A buffer that `argument` lies in, which saves a write from copying it.
    pub(crate) buffer: Option<&'a Bytes>,
    /// If `argument` is a whole packet whose hashes were found right along with the request's.
    pub(crate) argument_hashes: Option<&'a ProvenHashes>,
    /// Only a STORE or an ADD has one.
    pub(crate) if_tip: Option<IfTip>,
    pub(crate) requester: Requester<'a>,
}

/// Where a request came from.
#[derive(Clone, Copy)]
pub(crate) struct Requester<'a> {
    /// `None` on a Unix socket.
    pub(crate) peer: Option<SocketAddr>,
    pub(crate) flow: Flow,
    pub(crate) session_id: Option<&'a str>,
    pub(crate) max_reply_bytes: usize,
}

impl Requester<'_> {
    /// One without a session's id, and without a limit on its replies.
    pub(crate) fn at(peer: Option<SocketAddr>, flow: Flow) -> Self {
        Self { peer, flow, session_id: None, max_reply_bytes: usize::MAX }
    }

    pub(super) fn asker(&self) -> Asker {
        Asker { address: self.peer.map(|peer| peer.ip()), is_datagram: self.flow == Flow::Udp }
    }
}

impl<'a> Request<'a> {
    /// A GET or HEADERS of `argument`.
    pub(crate) fn reading(
        command: Command,
        principal: &'a Principal,
        argument: &'a [u8],
        requester: Requester<'a>,
    ) -> Self {
        Self {
            command,
            principal,
            argument,
            buffer: None,
            argument_hashes: None,
            if_tip: None,
            requester,
        }
    }

    /// The argument as text, without one closing LF.
    pub(crate) fn text(&self) -> Result<&'a str, Refusal> {
        let text = str::from_utf8(self.argument)
            .map_err(|_| RefusalKind::Invalid.because("the argument is not UTF-8"))?;
        Ok(text.strip_suffix('\n').unwrap_or(text))
    }

    pub(super) fn owned_argument(&self) -> Bytes {
        self.buffer.map_or_else(
            || Bytes::copy_from_slice(self.argument),
            |buffer| buffer.slice_ref(self.argument),
        )
    }
}
