//! Binds each via, with a socket for each shard.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::path::Path;

use socket2::{Domain, Socket, Type};

use crate::runtime::{BACKLOG, SocketFile, is_in_use, listen_at_path, once_released};
use crate::wire::{Flow, HTTP_PATH, Scheme, Via};

/// The kernel holds this to net.core.rmem_max and wmem_max.
const UDP_SEND_BYTES: usize = 8 << 20;
/// Room for a burst, but not for requests that would be stale by the time that they were served.
const UDP_RECEIVE_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {via}: {source}. {}", remedy(.source))]
pub(super) struct BindError {
    pub(super) via: Via,
    pub(super) source: io::Error,
}

fn remedy(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::AddrInUse => {
            "Stop the program that has it, or choose another with --bind (port 0 picks a free one)"
        }
        io::ErrorKind::PermissionDenied => {
            "Choose a port from 1024 up, or a path that you may write, with --bind"
        }
        _ => "Choose an address of this machine with --bind",
    }
}

/// A bound via.
pub(super) struct Binding {
    /// With the real port.
    pub(super) via: Via,
    pub(super) address: Option<SocketAddr>,
    /// WebSocket and HTTP share it.
    pub(super) is_shared: bool,
    /// One for each shard, or none if an earlier binding has them.
    pub(super) sockets: Vec<OwnedFd>,
    _file: Option<SocketFile>,
}

impl Binding {
    pub(super) fn new(
        via: &Via,
        shard_count: usize,
        earlier: &mut [Self],
    ) -> Result<Self, BindError> {
        let bound = match via.path() {
            Some(path) => Self::unix(via, path, shard_count),
            None => once_released(is_in_use, || Self::network(via, shard_count, earlier)),
        };
        bound.map_err(|source| BindError { via: via.clone(), source })
    }

    /// What the kernel's tables call its datagram sockets.
    pub(super) fn datagram_inodes(&self) -> impl Iterator<Item = u64> {
        let is_datagram = matches!(self.via.scheme(), Scheme::Udp | Scheme::Quib);
        let sockets = self.sockets.iter().filter(move |_| is_datagram);
        sockets.flat_map(rustix::fs::fstat).map(|stat| stat.st_ino)
    }

    fn network(via: &Via, shard_count: usize, earlier: &mut [Self]) -> io::Result<Self> {
        let scheme = via.scheme();
        let (host, port) = via.host_and_port().unwrap_or_default();
        // Clients assume port 80 for http, and servers 4778.
        let port = if scheme == Scheme::Http { via.given_port().unwrap_or(4778) } else { port };
        let mut address = (host, port)
            .to_socket_addrs()?
            .min_by_key(SocketAddr::is_ipv6)
            .ok_or(io::ErrorKind::AddrNotAvailable)?;
        let is_partner = |other: &&mut Self| {
            !other.is_shared
                && other.address == Some(address)
                && matches!(
                    (other.via.scheme(), scheme),
                    (Scheme::Http, Scheme::Ws)
                        | (Scheme::Ws, Scheme::Http)
                        | (Scheme::Https, Scheme::Wss)
                        | (Scheme::Wss, Scheme::Https)
                )
        };
        if let Some(partner) = earlier.iter_mut().find(is_partner) {
            partner.is_shared = true;
            return Ok(Self {
                via: Via::at(scheme, address),
                address: Some(address),
                is_shared: true,
                sockets: Vec::new(),
                _file: None,
            });
        }
        let is_datagram = matches!(scheme, Scheme::Udp | Scheme::Quib);
        let mut sockets = Vec::new();
        for shard in 0..shard_count {
            let socket = Socket::new(
                Domain::for_address(address),
                if is_datagram { Type::DGRAM } else { Type::STREAM }.nonblocking(),
                None,
            )?;
            if address.is_ipv6() {
                socket.set_only_v6(true)?;
            }
            socket.set_reuse_address(!is_datagram)?;
            // The first socket shares only once it is bound, so it cannot join another server's port.
            socket.set_reuse_port(shard > 0)?;
            socket.bind(&address.into())?;
            socket.set_reuse_port(true)?;
            address = socket.local_addr()?.as_socket().unwrap_or(address);
            if is_datagram {
                socket.set_recv_buffer_size(UDP_RECEIVE_BYTES)?;
                socket.set_send_buffer_size(UDP_SEND_BYTES)?;
            } else {
                // Accepted sockets inherit these.
                socket.set_tcp_nodelay(true)?;
                socket.set_keepalive(true)?;
                socket.listen(BACKLOG)?;
            }
            sockets.push(socket.into());
        }
        Ok(Self {
            via: Via::at(scheme, address),
            address: Some(address),
            is_shared: false,
            sockets,
            _file: None,
        })
    }

    fn unix(via: &Via, path: &Path, shard_count: usize) -> io::Result<Self> {
        let (socket, file) = listen_at_path(path, via.scheme() == Scheme::Local)?;
        let sockets =
            (0..shard_count).map(|_| Ok(socket.try_clone()?.into())).collect::<io::Result<_>>()?;
        Ok(Self { via: via.clone(), address: None, is_shared: false, sockets, _file: Some(file) })
    }
}

/// HELLO's `Transport` line for each network listener. `tcp` comes first, since clients take the first they know.
pub(super) fn transport_lines(bindings: &[Binding], advertised: &[Via]) -> Vec<String> {
    let listeners: Vec<_> =
        bindings.iter().filter_map(|binding| Some((&binding.via, binding.address?))).collect();
    let is_one_host = listeners.windows(2).all(|pair| pair[0].1.ip() == pair[1].1.ip());
    let mut places: Vec<_> = advertised.iter().map(|via| (via.scheme(), via.to_string())).collect();
    for (via, address) in listeners.into_iter().filter(|_| advertised.is_empty()) {
        // Without a host it means the one that the client already reaches, which suits NAT too.
        let is_hostless = is_one_host || address.ip().is_unspecified();
        places.push((
            via.scheme(),
            if is_hostless {
                format!("{}:{}", via.scheme(), address.port())
            } else {
                via.to_string()
            },
        ));
    }
    places.sort_by_key(|(scheme, _)| *scheme != Scheme::Tcp);
    let mut lines: Vec<String> = Vec::new();
    for (scheme, place) in places {
        let line = match scheme.flow() {
            Flow::Session => format!("{place} flow=session"),
            Flow::Http => format!("{place} flow=message path={HTTP_PATH}"),
            _ => format!("{place} flow=message"),
        };
        if !lines.contains(&line) {
            lines.push(line);
        }
    }
    lines
}

/// Where others can reach this server, as a standby tells a writer.
pub(super) fn reachable_vias(bindings: &[Binding], advertised: &[Via]) -> Vec<String> {
    if !advertised.is_empty() {
        return advertised.iter().map(Via::to_string).collect();
    }
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let for_writes = bindings.iter().filter(|binding| binding.via.scheme().flow() == Flow::Session);
    let text = |binding: &Binding| match binding.address.filter(|it| it.ip().is_unspecified()) {
        Some(address) => format!("{}+{host}:{}", binding.via.scheme(), address.port()),
        None => binding.via.to_string(),
    };
    for_writes.map(text).collect()
}
