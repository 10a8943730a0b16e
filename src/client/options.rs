use std::path::PathBuf;
use std::time::Duration;

use super::Error;
use crate::packet::Verifier;
use crate::wire::{Flow, Via};

/// How a [`Client`](super::Client) waits and sends.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// The longest wait for a connection, or for any byte to move. The default is 30 seconds.
    /// An upload may still be in the network's buffers, so each 768 KiB of it adds as much again,
    /// up to eight times.
    pub timeout: Duration,
    /// The most requests in flight on a session. The default is 256.
    pub window: usize,
    /// The most rows in a page of a listing. The default is 4096.
    pub page_rows: usize,
    /// Where a UDP client asks for what does not fit in a datagram. The default is TCP on the
    /// same host and port.
    pub fallback: Option<Via>,
    /// The key that HELLO must name, on every connection. UDP has no HELLO, and is refused. Only
    /// `quib` and TLS authenticate the peer: elsewhere this catches a wrong or replaced
    /// repository, and not a server that lies about its key.
    pub verifier: Option<Verifier>,
    /// A PEM file of the authorities that `wss` and `https` trust, in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// How long a client from [`Client::connect_any`](super::Client::connect_any) goes on sending
    /// a request that no server takes. The default is 30 seconds.
    pub failover_time: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(30),
            window: 256,
            page_rows: 4096,
            fallback: None,
            verifier: None,
            ca_file: None,
            failover_time: Duration::from_secs(30),
        }
    }
}

impl Options {
    pub(super) fn check(&self) -> Result<(), Error> {
        if self.timeout.is_zero() || self.window == 0 || self.page_rows == 0 {
            return Err(Error::input("the time-out, the window and the page must be above zero"));
        }
        Ok(())
    }

    /// Where to ask for what `udp` cannot carry.
    pub(super) fn fallback_for(&self, udp: &Via) -> Result<Via, Error> {
        let same_place = || format!("tcp+{}", udp.authority()).parse::<Via>();
        match self.fallback.clone().map_or_else(same_place, Ok) {
            Ok(via) if via.scheme().flow() == Flow::Udp => {
                Err(Error::input("the fall-back from UDP cannot be UDP"))
            }
            via => via.map_err(|error| Error::input(error.to_string())),
        }
    }
}
