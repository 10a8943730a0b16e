//! Reads a port: it routes datagrams and admits connections.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use quinn_proto::{ConnectionHandle, DatagramEvent, Incoming, ServerConfig, Transmit};
use zeroize::Zeroizing;

use super::peer::{NARROW_WINDOW_BYTES, Peer};
use super::port::{Port, SharedState};
use super::routing::{Forwarded, ShardIds, owner};
use crate::repo::Requester;
use crate::runtime::{DatagramSocket, Inbox, Pace, Received, Route, Signal, Task, spawn, within};
use crate::server::transport::context::Context;
use crate::wire::Flow;
use crate::wire::quib::{self, MAX_DATAGRAM_BYTES, Responder};

const MAX_STREAMS: u32 = 16;
/// With this many handshakes unfinished, a client must first show that its address is real.
const RETRY_FROM_HANDSHAKES: usize = 64;
const MAX_HANDSHAKES: usize = 256;
/// How long a stop waits for the last responses to be acknowledged.
const DELIVERY_TIME: Duration = Duration::from_secs(2);

/// Serves until it is stopped. Unlike a TCP listener, it also carries the requests that have begun.
pub(crate) struct Listener {
    port: Rc<Port>,
    _tasks: [Task<()>; 2],
}

impl Listener {
    pub(crate) fn start(
        context: Rc<Context>,
        shared: Arc<SharedState>,
        socket: OwnedFd,
        address: SocketAddr,
    ) -> io::Result<Self> {
        let key = context.pipeline.repo.repository.key.clone();
        // The same after a restart, so that clients learn at once that their connections are gone.
        let secret = Zeroizing::new(format!("{} {address}", *key.reveal()));
        let mut endpoint_config = quib::endpoint_config(secret.as_bytes());
        let shard = u16::try_from(context.pipeline.repo.number).map_err(io::Error::other)?;
        endpoint_config.cid_generator(move || Box::new(ShardIds(shard)));
        // Each handshake gets the HELLO of its moment, in `accept`.
        let responder = Arc::new(Responder { key, hello: Vec::new() });
        let mut config = ServerConfig::new(responder, quib::token_key());
        config.transport_config(quib::transport_config(MAX_STREAMS, NARROW_WINDOW_BYTES).into());
        let endpoint = quinn_proto::Endpoint::new(
            endpoint_config.into(),
            Some(config.clone().into()),
            true,
            None,
        );
        let port = Rc::new(Port {
            context,
            shared,
            address,
            socket: DatagramSocket::new(socket, address)?,
            config,
            endpoint: endpoint.into(),
            peers: RefCell::default(),
            handshakes: Cell::new(0),
            outgoing: RefCell::default(),
            closed: Signal::default(),
        });
        let tasks = [spawn(port.clone().read_socket()), spawn(port.clone().read_inbox())];
        Ok(Self { port, _tasks: tasks })
    }

    /// Delivers what has been written, and tells every client that its connection has ended.
    pub(crate) async fn stop(self) {
        let peers: Vec<_> = self.port.peers.borrow().values().cloned().collect();
        peers.iter().for_each(|peer| peer.wind_down());
        let are_closed = || peers.iter().all(|peer| peer.is_closed()).then_some(());
        within(DELIVERY_TIME, self.port.closed.wait_for(are_closed)).await;
        peers.iter().for_each(|peer| peer.close_now(&self.port));
    }
}

impl Port {
    fn inboxes(&self) -> &[Inbox<Forwarded>] {
        &self.shared.inboxes[&self.address]
    }

    async fn read_socket(self: Rc<Self>) {
        let (mut received, inboxes) = (Received::new(), self.inboxes());
        loop {
            self.socket.receive(&mut received).await;
            let mut pace = Pace::start();
            for (route, bytes) in received.iter() {
                if bytes.len() > MAX_DATAGRAM_BYTES {
                    continue;
                }
                match owner(bytes, inboxes.len()) {
                    Some(shard) if shard != self.context.pipeline.repo.number => {
                        // A full inbox loses the datagram, as a full socket would.
                        let _ = inboxes[shard].try_send((route, bytes.into()));
                    }
                    _ => self.take(route, bytes.into()),
                }
                pace.step().await;
            }
            self.flush();
        }
    }

    async fn read_inbox(self: Rc<Self>) {
        let inbox = &self.inboxes()[self.context.pipeline.repo.number];
        loop {
            inbox.wait().await;
            let mut pace = Pace::start();
            for (route, bytes) in inbox.take_all() {
                self.take(route, bytes);
                pace.step().await;
            }
            self.flush();
        }
    }

    fn take(self: &Rc<Self>, route: Route, bytes: BytesMut) {
        let mut admitted = None;
        self.queue(|out| {
            let (now, endpoint) = (Instant::now(), &mut self.endpoint.borrow_mut());
            match endpoint.handle(now, route.peer, route.local, None, bytes, out)? {
                DatagramEvent::ConnectionEvent(handle, event) => {
                    self.peers.borrow().get(&handle)?.change(|quic| quic.handle_event(event));
                    None
                }
                DatagramEvent::NewConnection(incoming) => {
                    self.accept(endpoint, incoming, out).map(|new| admitted = Some(new)).err()?
                }
                DatagramEvent::Response(transmit) => Some(transmit),
            }
        });
        // Only once nothing is borrowed, since a new task may run at once.
        if let Some((handle, peer)) = admitted {
            self.peers.borrow_mut().insert(handle, peer.clone());
            self.handshakes.update(|count| count + 1);
            spawn(peer.drive(self.clone(), handle)).detach();
        }
    }

    /// Fails with the datagram that turns the client away, if there is one.
    fn accept(
        &self,
        endpoint: &mut quinn_proto::Endpoint,
        incoming: Incoming,
        out: &mut Vec<u8>,
    ) -> Result<(ConnectionHandle, Rc<Peer>), Option<Transmit>> {
        if self.handshakes.get() >= RETRY_FROM_HANDSHAKES && !incoming.remote_address_validated() {
            let retried = endpoint.retry(incoming, out);
            return Err(retried.map_err(|error| endpoint.ignore(error.into_incoming())).ok());
        }
        let (shared, repo) = (&self.shared, &self.context.pipeline.repo);
        let mut permit = shared.connections.empty_lease();
        let has_room =
            !repo.is_stopping() && self.handshakes.get() < MAX_HANDSHAKES && permit.resize(1);
        let Some(Ok(hello)) = has_room.then(|| repo.hello(Requester::at(None, Flow::Session)))
        else {
            return Err(Some(endpoint.refuse(incoming, out)));
        };
        let mut config = self.config.clone();
        let key = repo.repository.key.clone();
        config.crypto = Arc::new(Responder { key, hello: hello.head });
        let (handle, quic) = endpoint
            .accept(incoming, Instant::now(), out, Some(config.into()))
            .map_err(|error| error.response)?;
        Ok((handle, Rc::new(Peer::new(quic, permit, shared.wide_connections.empty_lease()))))
    }
}
