//! GET and HEADERS over UDP, read and answered in batches.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use crate::edge::MAX_WAITING_DATAGRAMS;
use crate::repo::{RateLimit, Reply, network_of};
use crate::runtime::{DatagramSocket, Outgoing, Received, Route, spawn};
use crate::server::connection::End;
use crate::server::metrics::{Arrival, Dropped, Transport};
use crate::server::pipeline::{Caller, Pipeline, Responder, SessionAuth};
use crate::server::settings::Settings;
use crate::wire::{Flow, Refusal, RefusalKind};

/// How many requests may wait for a cold disk.
const MAX_POSTPONED: usize = 256;
/// By then a client has given up or has asked again, so an answer would only prolong the overload.
const MAX_QUEUED_TIME: Duration = Duration::from_secs(2);

struct Port {
    pipeline: Rc<Pipeline>,
    socket: DatagramSocket,
    rate: Arc<RateLimit>,
    postponed_count: Cell<usize>,
}

#[derive(Clone, Copy)]
struct Datagram<'a> {
    route: Route,
    bytes: &'a [u8],
}

/// Whatever is not a valid packet that names a command gets no reply.
pub(super) async fn serve(pipeline: Rc<Pipeline>, socket: DatagramSocket, rate: Arc<RateLimit>) {
    let port = Rc::new(Port { pipeline, socket, rate, postponed_count: Cell::new(0) });
    let (mut received, mut outgoing) = (Received::new(), Outgoing::default());
    loop {
        port.socket.receive(&mut received).await;
        if port.socket.has_waited_longer_than(MAX_QUEUED_TIME, &mut received) {
            port.pipeline.meters.count_drops(Dropped::StaleDatagram, received.iter().count());
            continue;
        }
        let arrival = Arrival::now(Transport::Udp);
        let datagrams =
            Vec::from_iter(received.iter().map(|(route, bytes)| Datagram { route, bytes }));
        port.answer(&datagrams, arrival, false, &mut outgoing).await;
    }
}

impl Port {
    async fn answer(
        self: &Rc<Self>,
        datagrams: &[Datagram<'_>],
        arrival: Arrival,
        may_wait: bool,
        outgoing: &mut Outgoing,
    ) {
        let settings = &self.pipeline.settings();
        let mut batch =
            Batch { port: self, settings, datagrams, place: 0, arrival, may_wait, outgoing };
        let frames = datagrams.iter().map(|datagram| (datagram.bytes, None));
        let mut caller = Caller::new(SessionAuth::Message(Flow::Udp), Transport::Udp);
        // Nothing ends a batch of datagrams early.
        let _ = self.pipeline.serve(frames, arrival, &mut caller, &mut batch).await;
        self.socket.send(outgoing);
    }
}

struct Batch<'a> {
    port: &'a Rc<Port>,
    settings: &'a Settings,
    datagrams: &'a [Datagram<'a>],
    place: usize,
    arrival: Arrival,
    may_wait: bool,
    outgoing: &'a mut Outgoing,
}

impl Responder for Batch<'_> {
    fn turn_to(&mut self, place: usize) -> Option<SocketAddr> {
        self.place = place;
        Some(self.datagrams[place].route.peer)
    }

    /// An error is kept no larger than its request where it can be, so that it amplifies nothing.
    async fn send(&mut self, answer: Result<Reply, Refusal>) -> Result<(), End> {
        let request = &self.datagrams[self.place];
        let reply = answer.unwrap_or_else(|refusal| {
            let full = Reply::from(&refusal);
            if full.len() <= request.bytes.len().min(self.max_reply_bytes()) {
                full
            } else {
                (&refusal.kind.because("")).into()
            }
        });
        self.outgoing.push(request.route, &reply.head, reply.body);
        Ok(())
    }

    fn reject(&mut self, _: Refusal) -> Result<(), End> {
        self.port.pipeline.count_drop(Dropped::BadDatagram);
        Ok(())
    }

    fn max_reply_bytes(&self) -> usize {
        self.settings.udp_max_response
    }

    /// Responses are rate-limited, or a forged source address would make the server an amplifier.
    fn check_reply(&self, reply: &Reply) -> Result<(), Refusal> {
        let (peer, allowance) =
            (self.datagrams[self.place].route.peer.ip(), self.settings.udp_rate);
        if peer.is_loopback()
            || self.port.rate.spend(network_of(peer), reply.len() as u64, allowance as u64)
        {
            return Ok(());
        }
        self.port.pipeline.count_drop(Dropped::UdpRate);
        Err(RefusalKind::Busy.because("this network's UDP rate is used up"))
    }

    fn may_wait(&self) -> bool {
        self.may_wait
    }

    /// A request that has to wait for the disk starts again beside the batch, and holds up nobody.
    fn postpone(&mut self) -> Result<(), Refusal> {
        let for_origins =
            if self.port.pipeline.repo.is_cache() { MAX_WAITING_DATAGRAMS } else { 0 };
        if self.port.postponed_count.get() >= MAX_POSTPONED + for_origins {
            return Err(RefusalKind::Busy.because("too many reads are waiting for the disk"));
        }
        let Datagram { route, bytes } = self.datagrams[self.place];
        let (port, bytes, arrival) = (self.port.clone(), bytes.to_vec(), self.arrival);
        port.postponed_count.update(|count| count + 1);
        let answering = spawn(async move {
            let alone = [Datagram { route, bytes: &bytes }];
            port.answer(&alone, arrival, true, &mut Outgoing::default()).await;
            port.postponed_count.update(|count| count - 1);
        });
        answering.detach();
        Ok(())
    }
}
