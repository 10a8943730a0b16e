//! What a shard's transports work with, and how a connection gets in.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;

use crate::repo::Reply;
use crate::runtime::spawn;
use crate::server::connection::{
    Connection, ConnectionCounts, ConnectionPermit, Input, LINGER_TIME, Link, Output, close,
};
use crate::server::metrics::Dropped;
use crate::server::pipeline::Pipeline;
use crate::server::streams::Streams;
use crate::server::web::{Response, Web};
use crate::wire::Refusal;

/// How many connections that got no permit may be waiting to take their refusal.
const MAX_REFUSING: usize = 128;

/// How a connection that is over a limit hears of it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Refusing {
    InHppr,
    InHttp,
    /// It is closed, since a word would cost a handshake.
    Silently,
}

pub(crate) struct Context {
    pub(super) web: Rc<Web>,
    pub(super) pipeline: Rc<Pipeline>,
    pub(super) streams: Rc<Streams>,
    connections: ConnectionCounts,
    refusing_count: Cell<usize>,
}

impl Context {
    pub(crate) fn new(web: Rc<Web>, streams: Rc<Streams>, connections: ConnectionCounts) -> Self {
        Self {
            pipeline: web.pipeline.clone(),
            web,
            streams,
            connections,
            refusing_count: Cell::new(0),
        }
    }

    pub(super) fn new_input(&self) -> Input {
        Input::new(&self.pipeline.repo.memory.buffers.guests)
    }

    /// `peer` is `None` on a Unix socket.
    pub(super) fn permit(&self, peer: Option<SocketAddr>) -> Result<ConnectionPermit, Refusal> {
        let permit = self.connections.permit(peer.map(|peer| peer.ip()), &self.pipeline.settings());
        permit.inspect_err(|_| self.pipeline.count_drop(Dropped::ConnectionLimit))
    }

    /// Counts a new connection and starts `serve` on it, or refuses it.
    pub(super) fn admit<L: Link, F: Future<Output = ()> + 'static>(
        self: &Rc<Self>,
        link: L,
        peer: Option<SocketAddr>,
        refusing: Refusing,
        serve: impl FnOnce(Rc<Self>, Connection<L>) -> F,
    ) {
        let (settings, input) = (self.pipeline.settings(), self.new_input());
        match self.permit(peer) {
            Ok(permit) => {
                let proxy = peer.filter(|peer| settings.is_trusted_proxy(peer.ip()));
                let output = Output::new(settings.request_time);
                spawn(serve(self.clone(), Connection { link, input, output, peer, proxy, permit }))
                    .detach();
            }
            Err(_)
                if refusing == Refusing::Silently || self.refusing_count.get() >= MAX_REFUSING => {}
            Err(refusal) => {
                drop(spawn(self.clone().refuse(link, input, refusal, refusing)).detach())
            }
        }
    }

    async fn refuse(
        self: Rc<Self>,
        link: impl Link,
        mut input: Input,
        refusal: Refusal,
        refusing: Refusing,
    ) {
        self.refusing_count.update(|count| count + 1);
        let mut output = Output::new(LINGER_TIME);
        if refusing == Refusing::InHttp {
            Response::busy().push_head(&mut output.buffer, false);
        } else {
            let _ = output.send(&link, Reply::from(&refusal)).await;
        }
        close(&link, &mut input, &mut output).await;
        self.refusing_count.update(|count| count - 1);
    }
}
