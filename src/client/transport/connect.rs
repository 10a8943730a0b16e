//! Picks the layers of a byte stream by its scheme.

use super::socket::{open_tcp, open_unix};
use super::stream::ByteStream;
#[cfg(feature = "tls")]
use super::tls::open as open_tls;
use super::websocket::WebSocket;
use super::{Endpoint, QuibStream};
use crate::client::Error;
use crate::wire::Scheme;

pub(super) fn connect(endpoint: &Endpoint) -> Result<Box<dyn ByteStream>, Error> {
    if let Some(path) = &endpoint.socket_path {
        return open_unix(path).map_err(|cause| endpoint.unreachable(cause));
    }
    match endpoint.via.scheme() {
        Scheme::Ws => WebSocket::open(endpoint, open_tcp(endpoint)?),
        Scheme::Wss => WebSocket::open(endpoint, open_tls(endpoint)?),
        Scheme::Https => open_tls(endpoint),
        Scheme::Quib => Ok(Box::new(
            endpoint.first_answering(|address| QuibStream::connect(address, endpoint.timeout))?,
        )),
        _ => open_tcp(endpoint),
    }
}

#[cfg(not(feature = "tls"))]
fn open_tls(endpoint: &Endpoint) -> Result<Box<dyn ByteStream>, Error> {
    Err(Error::Unsupported(format!("{} needs the library's feature 'tls'", endpoint.via)))
}
