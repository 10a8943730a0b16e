//! HTTP/2, by the `h2` crate. One task runs a connection and all of its streams.

mod connection;
mod outflow;
mod pipe;
mod stream;

pub(super) use connection::serve;
