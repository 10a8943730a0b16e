//! Moves request and response packets. Nothing here looks inside one.

mod connect;
mod driver;
mod endpoint;
mod http;
mod interim;
mod quib;
mod socket;
mod stream;
#[cfg(feature = "tls")]
mod tls;
mod udp;
mod websocket;

#[cfg(feature = "tokio")]
pub(super) use connect::layers_over;
pub(super) use driver::Driver;
pub(super) use endpoint::Endpoint;
pub(super) use http::Http;
pub use quib::QuibStream;
#[cfg(all(unix, any(feature = "server", feature = "tokio")))]
pub(crate) use socket::connect_unix;
#[cfg(feature = "tokio")]
pub(super) use stream::ByteStream;
#[cfg(feature = "server")]
pub(crate) use tls::{read_ca_file, tls_provider};
pub(super) use udp::Udp;
#[cfg(feature = "tokio")]
pub(super) use udp::{local_address_for, repeat_waits};
