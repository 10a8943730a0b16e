//! One datagram each way, repeated until it is answered.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::Endpoint;
use super::stream::moved;
use crate::client::Error;

const FIRST_WAIT: Duration = Duration::from_millis(200);
const LONGEST_WAIT: Duration = Duration::from_secs(2);

pub(in crate::client) struct Udp {
    endpoint: Endpoint,
    /// The address that answered last comes first.
    addresses: Vec<SocketAddr>,
    buffer: Box<[u8]>,
}

/// How long each try is given.
pub(in crate::client) fn repeat_waits() -> impl Iterator<Item = Duration> + Send {
    std::iter::successors(Some(FIRST_WAIT), |&wait| Some(LONGEST_WAIT.min(wait * 2)))
}

pub(in crate::client) fn local_address_for(peer: SocketAddr) -> SocketAddr {
    match peer {
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
    }
}

impl Udp {
    pub(in crate::client) fn open(endpoint: &Endpoint) -> Result<Self, Error> {
        Ok(Self {
            addresses: endpoint.addresses()?,
            endpoint: endpoint.clone(),
            buffer: vec![0; 1 << 16].into(),
        })
    }

    pub(in crate::client) fn exchange(&mut self, request: &[u8]) -> Result<Bytes, Error> {
        let timeout = self.endpoint.timeout;
        let share = timeout / self.addresses.len() as u32;
        let mut failure = Error::Timeout(timeout);
        for _ in 0..self.addresses.len() {
            match self.ask(self.addresses[0], request, share) {
                Ok(Some(length)) => return Ok(Bytes::copy_from_slice(&self.buffer[..length])),
                Ok(None) => failure = Error::Timeout(timeout),
                Err(cause) => failure = self.endpoint.unreachable(cause),
            }
            self.addresses.rotate_left(1);
        }
        Err(failure)
    }

    fn ask(
        &mut self,
        address: SocketAddr,
        request: &[u8],
        timeout: Duration,
    ) -> io::Result<Option<usize>> {
        // Replies carry no request id. A socket of its own keeps a late one from a later request.
        let socket = UdpSocket::bind(local_address_for(address))?;
        socket.connect(address)?;
        let started = Instant::now();
        for wait in repeat_waits() {
            let left = timeout.saturating_sub(started.elapsed());
            if left.is_zero() {
                break;
            }
            socket.set_read_timeout(Some(wait.min(left)))?;
            moved(socket.send(request))?;
            if let Some(length) = moved(socket.recv(&mut self.buffer))? {
                return Ok(Some(length));
            }
        }
        Ok(None)
    }
}
