//! One shard's listeners.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::context::{Context, Refusing};
use super::http::Port;
use super::{http, https, quib, session, udp, ws};
use crate::repo::RateLimit;
use crate::runtime::{DatagramSocket, Listener, Pace, Task, spawn};
use crate::server::pipeline::SessionAuth;
use crate::wire::Scheme;

const UDP_BUCKETS: usize = 1 << 16;

/// One shard's socket for one via.
pub(crate) struct Endpoint {
    pub(crate) scheme: Scheme,
    /// WebSocket and HTTP share it.
    pub(crate) is_shared: bool,
    pub(crate) address: Option<SocketAddr>,
    pub(crate) socket: OwnedFd,
}

/// What the listeners of all shards share.
pub(crate) struct SharedPorts {
    udp_rate: Arc<RateLimit>,
    quib: Arc<quib::SharedState>,
}

impl SharedPorts {
    pub(crate) fn new(
        quib_addresses: impl Iterator<Item = SocketAddr>,
        shard_count: usize,
    ) -> Self {
        let udp_rate = Arc::new(RateLimit::new(UDP_BUCKETS, Duration::from_secs(1)));
        Self { udp_rate, quib: Arc::new(quib::SharedState::new(quib_addresses, shard_count)) }
    }
}

#[derive(Default)]
pub(crate) struct Listeners {
    accepting: Vec<Task<()>>,
    /// These also carry the requests that have begun.
    quib: Vec<quib::Listener>,
}

impl Listeners {
    pub(crate) fn start(
        context: &Rc<Context>,
        endpoints: Vec<Endpoint>,
        shared: &SharedPorts,
    ) -> Self {
        let mut listeners = Self::default();
        for endpoint in endpoints {
            if let Err(error) = listeners.add(context.clone(), endpoint, shared) {
                tracing::error!("a listener failed: {error}");
            }
        }
        listeners
    }

    fn add(
        &mut self,
        context: Rc<Context>,
        endpoint: Endpoint,
        shared: &SharedPorts,
    ) -> io::Result<()> {
        let Endpoint { scheme, is_shared, address, socket } = endpoint;
        match (scheme, address) {
            (Scheme::Quib, Some(address)) => {
                self.quib.push(quib::Listener::start(
                    context,
                    shared.quib.clone(),
                    socket,
                    address,
                )?);
            }
            (Scheme::Udp, Some(address)) => {
                let (socket, rate) =
                    (DatagramSocket::new(socket, address)?, shared.udp_rate.clone());
                self.accepting.push(spawn(udp::serve(context.pipeline.clone(), socket, rate)));
            }
            _ => self.accepting.push(spawn(accept(
                context,
                Listener::new(socket)?,
                scheme,
                is_shared,
            ))),
        }
        Ok(())
    }

    pub(crate) fn stop_accepting(&mut self) {
        self.accepting.clear();
    }

    pub(crate) async fn stop(self) {
        for listener in self.quib {
            listener.stop().await;
        }
    }
}

async fn accept(context: Rc<Context>, listener: Listener, scheme: Scheme, is_shared: bool) {
    let port = match scheme {
        _ if is_shared => Port::Both,
        Scheme::Ws | Scheme::Wss => Port::WebSocket,
        _ => Port::Http,
    };
    let mut pace = Pace::start();
    loop {
        let (stream, peer) = listener.accept().await;
        match (scheme, port) {
            (Scheme::Https | Scheme::Wss, _) => {
                context.admit(stream, peer, Refusing::Silently, |context, connection| {
                    https::serve(context, connection, port)
                });
            }
            (Scheme::Http, Port::Http) => {
                context.admit(stream, peer, Refusing::InHttp, http::serve)
            }
            (Scheme::Http | Scheme::Ws, _) => {
                context.admit(stream, peer, Refusing::InHttp, |context, connection| {
                    ws::serve(context, connection, port)
                });
            }
            _ => {
                let auth = match scheme {
                    Scheme::Local => {
                        SessionAuth::Local(context.pipeline.settings().local_as.clone())
                    }
                    _ => SessionAuth::Session(None),
                };
                context.admit(stream, peer, Refusing::InHppr, |context, connection| {
                    session::serve(context, connection, auth)
                });
            }
        }
        pace.step().await;
    }
}
