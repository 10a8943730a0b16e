//! The task that keeps a connection's timers, sends its datagrams and starts its sessions.

use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use quinn_proto::{ConnectionHandle, Dir, Event, StreamEvent};

use super::link::QuibLink;
use super::peer::Peer;
use super::port::Port;
use crate::runtime::{Pace, until};
use crate::server::pipeline::SessionAuth;
use crate::server::transport::context::Refusing;
use crate::server::transport::session;
use crate::wire::quib::{self, stream};

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const BATCH_DATAGRAMS: usize = 32;

impl Peer {
    pub(super) fn close_now(&self, port: &Port) {
        self.quic.borrow_mut().close(Instant::now(), 0u32.into(), Bytes::new());
        self.transmit(port);
    }

    pub(super) async fn drive(self: Rc<Self>, port: Rc<Port>, handle: ConnectionHandle) {
        let (mut session_id, mut pace) = (None, Pace::start());
        let mut _permit = None;
        // Keep-alives alone must not hold a connection that has no session.
        let mut close_at = Some(Instant::now() + HANDSHAKE_TIME);
        loop {
            self.has_work.set(false);
            let now = Instant::now();
            if self.take_events(now) {
                port.handshakes.update(|count| count - 1);
                (session_id, close_at) = (quib::session_id(&self.quic.borrow()), None);
                // Or one address could fill the endpoint with connections that open no stream.
                match port.context.permit(Some(self.address)) {
                    Ok(permit) => _permit = Some(permit),
                    Err(_) => (session_id, close_at) = (None, Some(now)),
                }
            }
            if let Some(session_id) = &session_id {
                self.start_sessions(&port, session_id);
                let idle_until =
                    close_at.unwrap_or(now + port.context.pipeline.settings().idle_time);
                close_at = self.streams.borrow().is_empty().then_some(idle_until);
            }
            let is_delivered =
                self.is_winding_down.get() && self.quic.borrow_mut().streams().send_streams() == 0;
            if is_delivered || close_at.is_some_and(|at| at <= now) {
                self.close_now(&port);
            }
            let is_drained = self.tell_endpoint(&port, handle);
            let has_more = !is_drained && self.transmit(&port);
            self.moved.notify();
            if self.is_closed() {
                close_at = None;
                port.closed.notify();
            }
            if is_drained {
                break;
            }
            if has_more {
                pace.step().await;
            } else {
                let timer = self.quic.borrow_mut().poll_timeout();
                let work = self.work.wait_for(|| self.has_work.get().then_some(()));
                match timer.into_iter().chain(close_at).min() {
                    Some(deadline) => drop(until(deadline, work).await),
                    None => work.await,
                }
                pace = Pace::start();
            }
        }
        if session_id.is_none() {
            port.handshakes.update(|count| count - 1);
        }
    }

    /// True if the handshake has just been completed.
    fn take_events(&self, now: Instant) -> bool {
        let (quic, mut has_connected) = (&mut *self.quic.borrow_mut(), false);
        quic.handle_timeout(now);
        while let Some(event) = quic.poll() {
            match event {
                Event::Connected => has_connected = true,
                Event::Stream(StreamEvent::Stopped { id, .. }) => stream::abandon(quic, id),
                Event::ConnectionLost { reason } => {
                    tracing::debug!("a quib connection ended: {reason}");
                }
                _ => {}
            }
        }
        has_connected
    }

    fn start_sessions(self: &Rc<Self>, port: &Port, session_id: &str) {
        let accept = || self.quic.borrow_mut().streams().accept(Dir::Bi);
        while let Some(id) = accept() {
            self.streams.borrow_mut().push(id);
            let link = QuibLink { peer: self.clone(), id };
            let auth = SessionAuth::Session(Some(session_id.into()));
            port.context.admit(
                link,
                Some(self.address),
                Refusing::InHppr,
                |context, connection| session::serve(context, connection, auth),
            );
        }
    }

    /// True once the endpoint has forgotten the connection, and may give its handle to another.
    fn tell_endpoint(&self, port: &Port, handle: ConnectionHandle) -> bool {
        let quic = &mut *self.quic.borrow_mut();
        while let Some(event) = quic.poll_endpoint_events() {
            let is_drained = event.is_drained();
            if let Some(answer) = port.endpoint.borrow_mut().handle_event(handle, event) {
                quic.handle_event(answer);
            }
            if is_drained {
                port.peers.borrow_mut().remove(&handle);
                return true;
            }
        }
        false
    }

    /// Sends one batch. True if there may be more.
    fn transmit(&self, port: &Port) -> bool {
        let (quic, now) = (&mut *self.quic.borrow_mut(), Instant::now());
        let has_more =
            (0..BATCH_DATAGRAMS).all(|_| port.queue(|out| quic.poll_transmit(now, 1, out)));
        port.flush();
        has_more
    }
}
