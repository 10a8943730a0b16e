//! One shard's share of a bound port.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use quinn_proto::{ConnectionHandle, ServerConfig, Transmit};

use super::peer::Peer;
use super::routing::Forwarded;
use crate::runtime::{Budget, DatagramSocket, Inbox, Outgoing, Route, Signal};
use crate::server::transport::context::Context;

const MAX_CONNECTIONS: usize = 4096;
/// How many connections may have wide windows.
const MAX_WIDE_CONNECTIONS: usize = 128;

/// What the shards share.
pub(crate) struct SharedState {
    /// For each bound address, an inbox for each shard. They are apart from the repository's, so
    /// that a flood of datagrams cannot hold up writes.
    pub(super) inboxes: HashMap<SocketAddr, Vec<Inbox<Forwarded>>>,
    pub(super) connections: Budget,
    pub(super) wide_connections: Budget,
}

impl SharedState {
    pub(crate) fn new(addresses: impl Iterator<Item = SocketAddr>, shard_count: usize) -> Self {
        let of_shards = || (0..shard_count).map(|_| Inbox::new()).collect();
        Self {
            inboxes: addresses.map(|address| (address, of_shards())).collect(),
            connections: Budget::new(MAX_CONNECTIONS),
            wide_connections: Budget::new(MAX_WIDE_CONNECTIONS),
        }
    }
}

pub(super) struct Port {
    pub(super) context: Rc<Context>,
    pub(super) shared: Arc<SharedState>,
    pub(super) address: SocketAddr,
    pub(super) socket: DatagramSocket,
    pub(super) config: ServerConfig,
    pub(super) endpoint: RefCell<quinn_proto::Endpoint>,
    pub(super) peers: RefCell<HashMap<ConnectionHandle, Rc<Peer>>>,
    pub(super) handshakes: Cell<usize>,
    pub(super) outgoing: RefCell<(Outgoing, Vec<u8>)>,
    /// A connection has closed.
    pub(super) closed: Signal,
}

impl Port {
    /// Keeps the datagram that `build` makes for the next flush. False if it makes none.
    pub(super) fn queue(&self, build: impl FnOnce(&mut Vec<u8>) -> Option<Transmit>) -> bool {
        let (outgoing, scratch) = &mut *self.outgoing.borrow_mut();
        scratch.clear();
        let Some(transmit) = build(scratch) else { return false };
        let route = Route { peer: transmit.destination, local: transmit.src_ip };
        outgoing.push(route, &scratch[..transmit.size], Bytes::new());
        true
    }

    pub(super) fn flush(&self) {
        self.socket.send(&mut self.outgoing.borrow_mut().0);
    }
}
