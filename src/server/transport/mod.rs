//! Each transport gives frames to the pipeline, and takes its responses.

mod context;
mod http;
mod http2;
mod https;
mod listen;
mod message;
mod proxy;
mod quib;
mod route;
mod session;
mod tls;
mod udp;
mod ws;

pub(super) use context::Context;
pub(super) use listen::{Endpoint, Listeners, SharedPorts};
