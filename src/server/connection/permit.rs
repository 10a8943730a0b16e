//! Counts open connections, in all and for each address.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex};

use crate::runtime::lock;
use crate::server::settings::Settings;
use crate::wire::{Refusal, RefusalKind};

const DEFAULT_PER_ADDRESS: usize = 2048;
/// Unix sockets may go this far past the limit, so that an operator gets into a full server.
const LOCAL_EXTRA: usize = 64;

#[derive(Default)]
struct Counts {
    total: usize,
    by_address: HashMap<IpAddr, usize>,
}

#[derive(Default, Clone)]
pub(crate) struct ConnectionCounts(Arc<Mutex<Counts>>);

/// Counts one connection until it is dropped.
pub(crate) struct ConnectionPermit {
    counts: ConnectionCounts,
    address: Option<IpAddr>,
}

/// One host has a whole IPv6 /64 to choose from.
fn host_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) if !address.is_loopback() => {
            Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into()
        }
        address => address,
    }
}

impl ConnectionCounts {
    pub(crate) fn total(&self) -> usize {
        lock(&self.0).total
    }

    /// `peer` is `None` on a Unix socket.
    pub(crate) fn permit(
        &self,
        peer: Option<IpAddr>,
        settings: &Settings,
    ) -> Result<ConnectionPermit, Refusal> {
        {
            let mut counts = lock(&self.0);
            if counts.total
                >= settings.max_connections.saturating_add(if peer.is_none() {
                    LOCAL_EXTRA
                } else {
                    0
                })
            {
                return Err(RefusalKind::Busy
                    .because("the server has as many connections as it allows")
                    .into_fatal());
            }
            counts.total += 1;
        }
        let mut permit = ConnectionPermit { counts: self.clone(), address: None };
        if let Some(peer) = peer.filter(|&peer| !settings.is_trusted_proxy(peer)) {
            permit.move_to(peer, settings)?;
        }
        Ok(permit)
    }
}

impl ConnectionPermit {
    /// Counts the connection as coming from `peer`.
    pub(crate) fn move_to(&mut self, peer: IpAddr, settings: &Settings) -> Result<(), Refusal> {
        let (host, mut counts) = (host_of(peer), lock(&self.counts.0));
        counts.leave(self.address.take());
        let limit = settings.max_connections_per_address.unwrap_or(if host.is_loopback() {
            usize::MAX
        } else {
            DEFAULT_PER_ADDRESS
        });
        if counts.by_address.get(&host).is_some_and(|&count| count >= limit) {
            return Err(RefusalKind::Busy
                .because("this address has as many connections as it may")
                .into_fatal());
        }
        *counts.by_address.entry(host).or_default() += 1;
        self.address = Some(host);
        Ok(())
    }
}

impl Counts {
    fn leave(&mut self, address: Option<IpAddr>) {
        if let Some(address) = address
            && let Some(count @ 2..) = self.by_address.remove(&address)
        {
            self.by_address.insert(address, count - 1);
        }
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let mut counts = lock(&self.counts.0);
        counts.total -= 1;
        counts.leave(self.address);
    }
}
