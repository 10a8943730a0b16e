//! `--bind`, where one value can stand for several listeners.

use std::io;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs, UdpSocket};
use std::str::FromStr;

use crate::wire::{Scheme, Via};

/// Each scheme, and how far its port is from the one that is given.
type Ports = &'static [(Scheme, i16)];

const BARE: Ports = &[(Scheme::Tcp, 0), (Scheme::Udp, 0)];
const ALL: Ports = &[(Scheme::Tcp, 0), (Scheme::Udp, 0), (Scheme::Ws, 1), (Scheme::Quib, -1)];
const PORT_ATTEMPTS: usize = 64;

#[derive(Debug, Clone)]
pub(crate) struct Bind {
    pub(crate) via: Via,
    /// Empty for a via with a scheme of its own.
    ports: Ports,
}

impl FromStr for Bind {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (place, ports) = text.strip_prefix("all+").map_or((text, BARE), |place| (place, ALL));
        let via = place.parse::<Via>().map_err(|error| error.to_string())?;
        match (via.scheme(), via.host_and_port()) {
            (Scheme::Auto, Some((_, 1 | u16::MAX))) if ports == ALL => {
                Err("all+ also takes the port before and the port after its own".into())
            }
            (Scheme::Auto, _) => Ok(Self { via, ports }),
            _ if ports == ALL => Err("all+ takes a host and a port, and no further scheme".into()),
            _ => Ok(Self { via, ports: &[] }),
        }
    }
}

fn is_datagram(scheme: Scheme) -> bool {
    matches!(scheme, Scheme::Udp | Scheme::Quib)
}

impl Bind {
    fn places_around(&self, address: SocketAddr) -> Option<Vec<(Scheme, SocketAddr)>> {
        let place = |&(scheme, step): &(Scheme, i16)| {
            Some((scheme, (address.ip(), address.port().checked_add_signed(step)?).into()))
        };
        self.ports.iter().map(place).collect()
    }

    /// Its vias, without those whose ports `all` gives by name. Port 0 becomes one that has all
    /// the others free beside it.
    pub(crate) fn vias(&self, all: &[Self]) -> io::Result<Vec<Via>> {
        let Some(place) = self.via.host_and_port().filter(|_| !self.ports.is_empty()) else {
            return Ok(vec![self.via.clone()]);
        };
        let address = place
            .to_socket_addrs()?
            .min_by_key(SocketAddr::is_ipv6)
            .ok_or(io::ErrorKind::AddrNotAvailable)?;
        let is_free = |&(scheme, address): &(Scheme, SocketAddr)| match is_datagram(scheme) {
            true => UdpSocket::bind(address).is_ok(),
            false => TcpListener::bind(address).is_ok(),
        };
        let is_named = |&(scheme, address): &(Scheme, SocketAddr)| {
            let mut named =
                all.iter().map(|bind| &bind.via).filter(|via| is_datagram(via.scheme()));
            is_datagram(scheme)
                && named.any(|via| {
                    via.host_and_port().is_some_and(|(host, port)| {
                        port == address.port()
                            && (host == place.0
                                || ["0.0.0.0", "::"].contains(&host)
                                || address.ip().is_unspecified())
                    })
                })
        };
        for _ in 0..PORT_ATTEMPTS {
            let chosen = if address.port() == 0 {
                TcpListener::bind(address)?.local_addr()?
            } else {
                address
            };
            if let Some(places) =
                self.places_around(chosen).filter(|it| chosen == address || it.iter().all(is_free))
            {
                return Ok(places
                    .into_iter()
                    .filter(|it| !is_named(it))
                    .map(|(scheme, at)| Via::at(scheme, at))
                    .collect());
            }
        }
        Err(io::ErrorKind::AddrInUse.into())
    }
}
