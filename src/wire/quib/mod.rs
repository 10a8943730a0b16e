//! QUIB: QUIC with a secp256k1 handshake in place of TLS. Nothing here touches a socket.

#[cfg(feature = "server")]
pub(crate) mod fuzz;
mod handshake;
mod labels;
mod message;
mod proof;
mod protection;
#[cfg(feature = "server")]
mod responder;
mod schedule;
mod secret;
#[cfg(feature = "server")]
mod server;
pub(crate) mod stream;

use std::sync::Arc;
use std::time::Duration;

use quinn_proto::{ClientConfig, Connection, EndpointConfig, TransportConfig, VarInt};

pub use message::{Message, parse_message};
pub(crate) use proof::HandshakeHello;
pub use quinn_proto::Side;
#[cfg(feature = "server")]
pub(crate) use responder::Responder;
#[cfg(feature = "server")]
pub(crate) use server::token_key;

use crate::packet::b64a;
use crate::sign::random_bytes;

/// The largest datagram that either side takes.
pub(crate) const MAX_DATAGRAM_BYTES: usize = 1472;
/// The most that a stream may have unread or unacknowledged.
pub(crate) const WINDOW_BYTES: u32 = 1 << 20;
/// A peer that has been silent for this long is gone.
const SILENCE_MILLIS: u32 = 30_000;
const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// Whoever knows `reset_secret` can end this endpoint's connections.
pub(crate) fn endpoint_config(reset_secret: &[u8]) -> EndpointConfig {
    let mut config = EndpointConfig::new(Arc::new(protection::ResetKey::new(reset_secret)));
    config.supported_versions(vec![1]);
    config
}

/// For a side that lets its peer open `streams` streams, and holds `window` bytes each way.
pub(crate) fn transport_config(streams: u32, window: u32) -> TransportConfig {
    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(streams.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(WINDOW_BYTES.into())
        .receive_window(window.into())
        .send_window(window.into())
        .initial_rtt(Duration::from_millis(100))
        .max_idle_timeout(Some(VarInt::from_u32(SILENCE_MILLIS).into()));
    config
}

pub(crate) fn client_config() -> (EndpointConfig, ClientConfig) {
    let mut transport = transport_config(0, WINDOW_BYTES);
    transport.keep_alive_interval(Some(KEEP_ALIVE));
    let mut config = ClientConfig::new(Arc::new(handshake::Initiator));
    config.transport_config(Arc::new(transport));
    (endpoint_config(&random_bytes::<32>()), config)
}

/// The id that both sides derive. `None` before the keys are agreed.
pub(crate) fn session_id(connection: &Connection) -> Option<String> {
    let mut id = [0; 16];
    let session = connection.crypto_session();
    session.export_keying_material(&mut id, labels::SESSION_ID.as_bytes(), &[]).ok()?;
    Some(b64a::encode(&id))
}

/// What a client has learnt from the handshake.
pub(crate) fn server_hello(connection: &Connection) -> Option<HandshakeHello> {
    connection.crypto_session().handshake_data()?.downcast().ok().map(|server_hello| *server_hello)
}
