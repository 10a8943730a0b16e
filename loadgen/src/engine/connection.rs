//! One connection's way through its script.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read};
use std::os::fd::AsRawFd;
use std::time::Instant;

use anyhow::{Error, Result, anyhow};
use hppr::wire::{Flow, Response};
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use socket2::Socket;

use super::endpoint::Endpoint;
use super::framing::{Answer, ReceiveBuffer};
use super::script::Script;
use super::tally::Tally;
use super::{Load, Plan, Schedule, Signatures, ports};

/// Without this, a server that has gone would cost a time-out for every request.
const MAX_SILENT_SOCKETS: u32 = 10;

/// Why a socket can be used no longer.
pub enum Interruption {
    /// An HTTP server said that it would close, as it may.
    Closing,
    Fault(Error),
}

impl<E: Into<Error>> From<E> for Interruption {
    fn from(error: E) -> Self {
        Self::Fault(error.into())
    }
}

struct Started {
    /// Latency counts from here.
    due_at: Instant,
    /// The time-out counts from here.
    sent_at: Instant,
}

pub struct Connection<'a, E> {
    plan: &'a Plan,
    endpoint: &'a Endpoint,
    /// The number of its first request in the whole run.
    index: usize,
    socket: Socket,
    script: Script<E>,
    input: ReceiveBuffer,
    /// How many requests have been started.
    started: usize,
    written_bytes: usize,
    /// The unanswered requests, oldest first.
    in_flight: VecDeque<Started>,
    /// Sockets given up since the last answer.
    silent_sockets: u32,
}

impl<'a, E> Connection<'a, E> {
    pub fn new(
        plan: &'a Plan,
        endpoint: &'a Endpoint,
        index: usize,
        socket: Socket,
        script: Script<E>,
    ) -> Self {
        Self {
            plan,
            endpoint,
            index,
            socket,
            script,
            input: ReceiveBuffer::new(endpoint.flow()),
            started: 0,
            written_bytes: 0,
            in_flight: VecDeque::new(),
            silent_sockets: 0,
        }
    }

    pub fn register(&self, registry: &Registry, token: Token) -> Result<()> {
        self.socket.set_nonblocking(true)?;
        let interest = Interest::READABLE | Interest::WRITABLE;
        Ok(registry.register(&mut SourceFd(&self.socket.as_raw_fd()), token, interest)?)
    }

    /// A UDP socket stays writable, and would otherwise say so again after each send.
    pub fn note_writable(&self, registry: &Registry, token: Token) -> Result<()> {
        if self.endpoint.flow() == Flow::Udp {
            let socket = &mut SourceFd(&self.socket.as_raw_fd());
            registry.reregister(socket, token, Interest::READABLE)?;
        }
        Ok(())
    }

    pub fn index(&self) -> usize {
        self.index
    }

    fn next_number(&self) -> usize {
        self.index + self.started * self.plan.connections
    }

    pub fn is_done(&self, schedule: &Schedule) -> bool {
        self.in_flight.is_empty() && !schedule.includes(self.next_number(), Instant::now())
    }

    pub fn is_overdue(&self, now: Instant) -> bool {
        self.in_flight.front().is_some_and(|oldest| now - oldest.sent_at > self.plan.timeout)
    }

    /// Starts the requests that are due, up to the depth, and writes what the socket takes.
    pub fn send(&mut self, schedule: &Schedule, tally: &mut Tally) -> Result<(), Interruption> {
        let now = Instant::now();
        while self.in_flight.len() < self.plan.depth && schedule.includes(self.next_number(), now) {
            let due_at = schedule.due_at(self.next_number()).unwrap_or(now);
            if due_at > now {
                break;
            }
            self.in_flight.push_back(Started { due_at, sent_at: now });
            self.started += 1;
            tally.sent += 1;
        }
        loop {
            let bytes = self.script.between(self.written_bytes, self.started);
            if bytes.is_empty() {
                return Ok(());
            }
            match self.socket.send(bytes) {
                Ok(count) => self.written_bytes += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Reads and judges all that has arrived. `is_closed` says that the stream's end has, too.
    pub fn receive(
        &mut self,
        load: &impl Load<Expected = E>,
        is_closed: bool,
        tally: &mut Tally,
    ) -> Result<(), Interruption> {
        let is_stream = self.endpoint.flow() != Flow::Udp;
        loop {
            let room = self.input.room();
            let room_len = room.len();
            let count = match self.socket.read(room) {
                Ok(0) if is_stream => {
                    return Err(anyhow!("the server closed the connection").into());
                }
                Ok(count) => count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(error.into()),
            };
            self.input.filled(count);
            tally.received_bytes += count as u64;
            let errors = tally.errors;
            self.check_answers(load, tally)?;
            // A short read has emptied a stream, and a fitting datagram was the only one due.
            // That saves asking again.
            let is_empty =
                if is_stream { count < room_len && !is_closed } else { tally.errors == errors };
            if is_empty {
                return Ok(());
            }
        }
    }

    fn check_answers(
        &mut self,
        load: &impl Load<Expected = E>,
        tally: &mut Tally,
    ) -> Result<(), Interruption> {
        let now = Instant::now();
        tally.tick(now);
        while let Some(answer) = self.input.next_answer().transpose() {
            let expected = self.script.expected(self.started - self.in_flight.len());
            let Some(Started { due_at, .. }) = self.in_flight.pop_front() else {
                return Err(anyhow!("an answer came that nothing had asked for").into());
            };
            self.silent_sockets = 0;
            let Answer { discarded, body, bad_status, is_last } =
                answer.inspect_err(|error| tally.error(error))?;
            let is_plain = self.plan.signatures == Signatures::None;
            let response =
                if is_plain { Ok(Response::Packet(body)) } else { Response::parse(body) };
            let is_put_done =
                |status: &u16| matches!(status, 201 | 204) && load.exact_answer(expected).is_none();
            match (bad_status.filter(|status| !(is_plain && is_put_done(status))), response) {
                (Some(status), _) => tally.error(format_args!("HTTP status {status}")),
                _ if discarded > 0 => match load.exact_answer(expected) {
                    Some(exact) if exact.get(discarded..) == Some(body) => {
                        tally.success(now - due_at)
                    }
                    _ => tally.error("a large answer has wrong bytes"),
                },
                (None, Err(error)) => tally.error(error),
                (None, Ok(Response::Refused(refusal))) => tally.refusal(&refusal),
                (None, Ok(response)) => match load.check(expected, &response) {
                    Ok(()) if load.is_timed_apart(expected) => tally.success_apart(now - due_at),
                    Ok(()) => tally.success(now - due_at),
                    Err(cause) => tally.error(cause),
                },
            }
            if is_last {
                return Err(Interruption::Closing);
            }
        }
        if !self.in_flight.is_empty() {
            let expected = self.script.expected(self.started - self.in_flight.len());
            load.exact_answer(expected)
                .into_iter()
                .for_each(|exact| self.input.discard_verified(exact));
        }
        Ok(())
    }

    /// Counts what was in flight as lost, and takes a new socket if the script can go on there.
    ///
    /// UDP needs one too, or a late answer would be taken for the next request's.
    pub fn recover(&mut self, cause: Interruption, tally: &mut Tally) -> Result<()> {
        if self.endpoint.flow() == Flow::Udp {
            ports::retire(&self.socket);
        }
        let lost = self.in_flight.drain(..).len();
        self.written_bytes = self.script.offset_of(self.started);
        self.input.clear();
        self.silent_sockets += 1;
        match cause {
            Interruption::Closing => tally.losses(lost, "the server does not keep HTTP alive"),
            Interruption::Fault(error) => {
                tally.losses(lost, &error);
                // A session's requests hold its id, so they are worthless on another.
                let is_final = self.endpoint.flow() == Flow::Session
                    || self.silent_sockets >= MAX_SILENT_SOCKETS;
                if is_final {
                    return Err(error);
                }
            }
        }
        self.socket = self.endpoint.connect()?;
        Ok(())
    }
}
