use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use crate::client::{Error, Options};
use crate::packet::Verifier;
use crate::wire::session::Peer;
use crate::wire::{HTTP_PATH, Transport, Via, is_nearby};

/// Where to connect, and how long to wait there.
#[derive(Debug, Clone)]
pub(in crate::client) struct Endpoint {
    pub(in crate::client) via: Via,
    /// Kept apart from the via, which holds only UTF-8.
    pub(in crate::client) socket_path: Option<PathBuf>,
    pub(in crate::client) timeout: Duration,
    pub(in crate::client) window: usize,
    /// The key that the repository must have.
    pub(in crate::client) verifier: Option<Verifier>,
    #[cfg_attr(not(feature = "tls"), expect(dead_code))]
    pub(in crate::client) ca_file: Option<PathBuf>,
    pub(in crate::client) http_path: String,
    /// A remote server named it, so it must not turn out to be on this machine.
    pub(in crate::client) must_be_remote: bool,
}

impl Endpoint {
    pub(in crate::client) fn new(
        via: Via,
        socket_path: Option<PathBuf>,
        options: &Options,
    ) -> Self {
        Self {
            via,
            socket_path,
            timeout: options.timeout,
            window: options.window,
            verifier: options.verifier,
            ca_file: options.ca_file.clone(),
            http_path: HTTP_PATH.into(),
            must_be_remote: false,
        }
    }

    pub(in crate::client) fn at(via: &Via, options: &Options) -> Self {
        Self::new(via.clone(), via.path().map(Into::into), options)
    }

    /// The protocol's state for a new connection.
    pub(in crate::client) fn peer(&self) -> Peer {
        Peer::new(self.via.clone(), self.verifier)
    }

    /// A network endpoint that this one's HELLO names, for the repository with the key `verifier`.
    pub(in crate::client) fn named(
        &self,
        transport: Transport,
        verifier: Option<Verifier>,
    ) -> Self {
        let is_nearby = self.addresses().is_ok_and(|all| all.iter().all(|at| is_nearby(at.ip())));
        Self {
            via: transport.via,
            verifier,
            http_path: transport.path.unwrap_or_else(|| HTTP_PATH.into()),
            must_be_remote: !is_nearby,
            ..self.clone()
        }
    }

    pub(super) fn first_answering<S>(
        &self,
        connect: impl Fn(SocketAddr) -> io::Result<S>,
    ) -> Result<S, Error> {
        let mut failure = ErrorKind::AddrNotAvailable.into();
        for address in self.addresses()? {
            match connect(address) {
                Ok(stream) => return Ok(stream),
                Err(cause) => failure = cause,
            }
        }
        Err(self.unreachable(failure))
    }

    /// At least one address.
    pub(in crate::client) fn addresses(&self) -> Result<Vec<SocketAddr>, Error> {
        let found = self.via.host_and_port().map(|place| place.to_socket_addrs()).transpose();
        let addresses: Vec<_> =
            found.map_err(|cause| self.unreachable(cause))?.into_iter().flatten().collect();
        if addresses.is_empty() {
            return Err(self.unreachable(io::Error::other("the host has no address")));
        }
        if self.must_be_remote && addresses.iter().any(|address| is_nearby(address.ip())) {
            return Err(self.unreachable(io::Error::other("a remote server named a local address")));
        }
        Ok(addresses)
    }

    pub(in crate::client) fn unreachable(&self, cause: io::Error) -> Error {
        Error::Connect { via: self.via.clone(), cause }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Only numbers are resolved, and nothing is sent.
    #[test]
    fn only_a_nearby_server_may_name_an_address_that_resolves_to_loopback() {
        for (current, is_allowed) in [("192.0.2.1", false), ("127.0.0.1", true)] {
            let current = Endpoint::new(current.parse().unwrap(), None, &Options::default());
            for named in ["ws+127.1", "tcp+2130706433", "tcp+0.0.0.0", "tcp+[::ffff:127.0.0.1]"] {
                let transport = Transport { via: named.parse().unwrap(), path: None };
                assert_eq!(
                    current.named(transport, None).addresses().is_ok(),
                    is_allowed,
                    "{named}"
                );
            }
        }
    }
}
