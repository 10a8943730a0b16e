//! One datagram each way, repeated until it is answered.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::socket::addresses_of;
use crate::client::transport::{Endpoint, local_address_for, repeat_waits};
use crate::client::{Error, Identity, Reply};
use crate::packet::Tai;
use crate::wire::Command;
use crate::wire::session::Peer;

pub(super) struct Udp {
    endpoint: Endpoint,
    peer: Peer,
    addresses: Vec<SocketAddr>,
    /// The place of the address that answered last.
    first: AtomicUsize,
    /// Each request in flight has a socket.
    sockets: Semaphore,
}

async fn ask(address: SocketAddr, request: &[u8]) -> io::Result<Bytes> {
    // Replies carry no request id. A socket of its own keeps a late one from a later request.
    let socket = UdpSocket::bind(local_address_for(address)).await?;
    socket.connect(address).await?;
    for wait in repeat_waits() {
        socket.send(request).await?;
        if timeout(wait, socket.ready(Interest::READABLE | Interest::ERROR)).await.is_ok() {
            socket.take_error()?.map_or(Ok(()), Err)?;
            let mut reply = Vec::with_capacity(1 << 16);
            match socket.try_recv_buf(&mut reply) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                received => return received.map(|_| Bytes::copy_from_slice(&reply)),
            }
        }
    }
    Err(io::ErrorKind::TimedOut.into())
}

impl Udp {
    pub(super) async fn open(endpoint: Endpoint, identity: &Identity) -> Result<Self, Error> {
        let (mut peer, sockets) =
            (endpoint.peer(), Semaphore::new(endpoint.window.min(Semaphore::MAX_PERMITS)));
        peer.check_flow(identity)?;
        peer.log_in(identity)?;
        Ok(Self {
            addresses: addresses_of(&endpoint).await?,
            endpoint,
            peer,
            first: 0.into(),
            sockets,
        })
    }

    pub(super) async fn call(&self, command: Command, argument: &[u8]) -> Result<Reply, Error> {
        let _socket = self.sockets.acquire().await;
        let request = self.peer.encode(command, argument, None, Tai::now())?;
        let (limit, count, first) =
            (self.endpoint.timeout, self.addresses.len(), self.first.load(Relaxed));
        let mut failure = Error::Timeout(limit);
        for place in (first..count).chain(0..first) {
            failure =
                match timeout(limit / count as u32, ask(self.addresses[place], &request)).await {
                    Ok(Ok(reply)) => {
                        self.first.store(place, Relaxed);
                        return Reply::check(reply);
                    }
                    Ok(Err(cause)) => self.endpoint.unreachable(cause),
                    Err(_) => Error::Timeout(limit),
                };
        }
        Err(failure)
    }
}
