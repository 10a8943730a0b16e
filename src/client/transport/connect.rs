//! Picks the layers of a byte stream by its scheme.

use std::time::{Duration, Instant};

use super::socket::{open_tcp, open_unix};
use super::stream::ByteStream;
#[cfg(feature = "tls")]
use super::tls::wrap as wrap_in_tls;
use super::websocket::WebSocket;
use super::{Endpoint, QuibStream};
use crate::client::Error;
use crate::wire::Scheme;

const LONGEST_WAIT: Duration = Duration::from_secs(1);

pub(super) fn connect(endpoint: &Endpoint) -> Result<Box<dyn ByteStream>, Error> {
    if let Some(path) = &endpoint.socket_path {
        return open_unix(path).map_err(|cause| endpoint.unreachable(cause));
    }
    if endpoint.via.scheme() == Scheme::Quib {
        let stream =
            endpoint.first_answering(|address| QuibStream::connect(address, endpoint.timeout))?;
        return Ok(Box::new(stream));
    }
    let (mut stream, started) = (layers_over(endpoint, open_tcp(endpoint)?)?, Instant::now());
    while stream.shake_hands(endpoint.timeout.min(LONGEST_WAIT))?.is_none() {
        if started.elapsed() >= endpoint.timeout {
            return Err(Error::Timeout(endpoint.timeout));
        }
    }
    Ok(stream)
}

/// It may read certificates, and sends nothing yet.
pub(in crate::client) fn layers_over(
    endpoint: &Endpoint,
    socket: Box<dyn ByteStream>,
) -> Result<Box<dyn ByteStream>, Error> {
    Ok(match endpoint.via.scheme() {
        Scheme::Ws => WebSocket::wrap(endpoint, socket),
        Scheme::Wss => WebSocket::wrap(endpoint, wrap_in_tls(endpoint, socket)?),
        Scheme::Https => wrap_in_tls(endpoint, socket)?,
        _ => socket,
    })
}

#[cfg(not(feature = "tls"))]
fn wrap_in_tls(endpoint: &Endpoint, _: Box<dyn ByteStream>) -> Result<Box<dyn ByteStream>, Error> {
    Err(Error::Unsupported(format!("{} needs the library's feature 'tls'", endpoint.via)))
}
