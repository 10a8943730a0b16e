//! Keeps a QUIC connection going, whether or not its owner is making a call.
//!
//! One thread takes datagrams and another keeps the timers. Whoever changes the connection sends
//! what follows from that.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use quinn_proto::{
    Connection, ConnectionError, ConnectionHandle, DatagramEvent, Endpoint, Event, StreamEvent,
};

use crate::wire::quib::{self, MAX_DATAGRAM_BYTES, stream};

/// The longest that the threads outlive the connection.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Driver {
    socket: UdpSocket,
    server: SocketAddr,
    state: Mutex<State>,
    moved: Condvar,
    timer_changed: Condvar,
}

struct State {
    endpoint: Endpoint,
    handle: ConnectionHandle,
    quic: Connection,
    scratch: Vec<u8>,
    /// When the timer thread will next look.
    wake_at: Instant,
    failure: Option<(ErrorKind, String)>,
}

impl Driver {
    pub(super) fn start(mut server: SocketAddr) -> io::Result<Arc<Self>> {
        let socket = match server {
            SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?,
            SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?,
        };
        socket.connect(server)?;
        // The system turns an unspecified address into a real one.
        server = socket.peer_addr()?;
        socket.set_read_timeout(Some(CHECK_INTERVAL))?;
        socket.set_write_timeout(Some(CHECK_INTERVAL))?;
        let (endpoint_config, config) = quib::client_config();
        let mut endpoint = Endpoint::new(endpoint_config.into(), None, true, None);
        let now = Instant::now();
        let (handle, quic) = endpoint.connect(now, config, server, "").map_err(io::Error::other)?;
        let state =
            State { endpoint, handle, quic, scratch: Vec::new(), wake_at: now, failure: None };
        let driver = Arc::new(Self {
            socket,
            server,
            state: state.into(),
            moved: Condvar::new(),
            timer_changed: Condvar::new(),
        });
        for work in [Self::receive, Self::run_timers] {
            let own = driver.clone();
            let thread = std::thread::Builder::new().name("hppr-quib".into());
            thread.spawn(move || work(&own)).inspect_err(|_| driver.close())?;
        }
        Ok(driver)
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Repeats `attempt` whenever the connection moves. `None` if it gave nothing within `wait`.
    pub(super) fn wait_for<T>(
        &self,
        wait: Duration,
        mut attempt: impl FnMut(&mut Connection) -> io::Result<Option<T>>,
    ) -> io::Result<Option<T>> {
        let (mut state, started) = (self.lock(), Instant::now());
        loop {
            let outcome = attempt(&mut state.quic);
            self.process_events(&mut state);
            match (outcome, &state.failure) {
                (Ok(None) | Err(_), Some((kind, reason))) => {
                    return Err(io::Error::new(*kind, reason.clone()));
                }
                (Ok(None), None) if started.elapsed() < wait => {}
                (outcome, _) => return outcome,
            }
            let left = wait.saturating_sub(started.elapsed());
            state = self.moved.wait_timeout(state, left).unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    pub(super) fn change<T>(&self, change: impl FnOnce(&mut Connection) -> T) -> T {
        let state = &mut *self.lock();
        let result = change(&mut state.quic);
        self.process_events(state);
        result
    }

    pub(super) fn close(&self) {
        self.change(|quic| quic.close(Instant::now(), 0u32.into(), Default::default()));
    }

    fn receive(&self) {
        let mut buffer = [0; MAX_DATAGRAM_BYTES];
        loop {
            let received = self.socket.recv(&mut buffer);
            let state = &mut *self.lock();
            if state.quic.is_drained() {
                return;
            }
            match received {
                Ok(len) => {
                    let (now, bytes) = (Instant::now(), buffer[..len].into());
                    let unsent = &mut Vec::new();
                    if let Some(DatagramEvent::ConnectionEvent(_, event)) =
                        state.endpoint.handle(now, self.server, None, None, bytes, unsent)
                    {
                        state.quic.handle_event(event);
                    }
                }
                Err(error) => self.note_socket_error(state, &error),
            }
            self.process_events(state);
        }
    }

    fn run_timers(&self) {
        let mut state = self.lock();
        loop {
            let now = Instant::now();
            state.quic.handle_timeout(now);
            self.process_events(&mut state);
            if state.quic.is_drained() {
                return;
            }
            state.wake_at = state.quic.poll_timeout().unwrap_or(now + CHECK_INTERVAL);
            let wait = state.wake_at.saturating_duration_since(Instant::now());
            let woken = self.timer_changed.wait_timeout(state, wait);
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    /// Sends what is due, and wakes whoever may now go on.
    fn process_events(&self, state: &mut State) {
        while let Some(event) = state.quic.poll_endpoint_events() {
            if let Some(answer) = state.endpoint.handle_event(state.handle, event) {
                state.quic.handle_event(answer);
            }
        }
        while let Some(event) = state.quic.poll() {
            match event {
                Event::Stream(StreamEvent::Stopped { id, .. }) => {
                    stream::abandon(&mut state.quic, id);
                }
                Event::ConnectionLost { reason } => {
                    let kind = match reason {
                        ConnectionError::TimedOut => ErrorKind::TimedOut,
                        ConnectionError::TransportError(_) => ErrorKind::InvalidData,
                        _ => ErrorKind::ConnectionReset,
                    };
                    state.failure.get_or_insert((kind, reason.to_string()));
                }
                _ => {}
            }
            self.moved.notify_all();
        }
        // No event tells that an abandoned stream is gone, which a closing connection waits for.
        if state.quic.streams().send_streams() == 0 {
            self.moved.notify_all();
        }
        loop {
            state.scratch.clear();
            let Some(transmit) = state.quic.poll_transmit(Instant::now(), 1, &mut state.scratch)
            else {
                break;
            };
            if let Err(error) = self.socket.send(&state.scratch[..transmit.size]) {
                self.note_socket_error(state, &error);
            }
        }
        if state.quic.poll_timeout().is_some_and(|due| due < state.wake_at) {
            self.timer_changed.notify_one();
        }
    }

    /// Only a closed port ends the connection. Any other failure is one more lost datagram.
    fn note_socket_error(&self, state: &mut State, error: &io::Error) {
        if matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::ConnectionReset) {
            let was_open = !state.quic.is_handshaking();
            let kind = if was_open { ErrorKind::ConnectionReset } else { error.kind() };
            state.failure.get_or_insert((kind, error.to_string()));
            state.quic.close(Instant::now(), 0u32.into(), Default::default());
            self.moved.notify_all();
        }
    }
}
