//! One thread's event loop, over its share of the connections.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use mio::{Events, Poll, Token};
use rustix::event::{PollFd, PollFlags, Timespec};

use super::connection::{Connection, Interruption};
use super::tally::Tally;
use super::{Load, Plan, Schedule};

/// How often to look for overdue requests.
const SWEEP_INTERVAL: Duration = Duration::from_millis(20);
/// So that answers are still read while the generator is behind.
const MAX_SENDS_AT_ONCE: usize = 256;

pub struct Worker<'a, E> {
    plan: &'a Plan,
    poll: Poll,
    /// Indexed by token. A connection that has ended is `None`.
    connections: Vec<Option<Connection<'a, E>>>,
    /// Kept until the run is over, so that closing them is no part of it.
    finished: Vec<Connection<'a, E>>,
    active: usize,
    /// Each connection's first request number, in rising order.
    first_numbers: Vec<usize>,
    /// How many of this worker's requests have fallen due.
    due_count: usize,
    schedule: Schedule,
    tally: Tally,
}

impl<'a, E> Worker<'a, E> {
    pub fn new(plan: &'a Plan, connections: Vec<Connection<'a, E>>) -> Result<Self> {
        let poll = Poll::new().context("cannot make a poller")?;
        for (index, connection) in connections.iter().enumerate() {
            connection.register(poll.registry(), Token(index))?;
        }
        Ok(Self {
            plan,
            poll,
            active: connections.len(),
            finished: Vec::with_capacity(connections.len()),
            first_numbers: connections.iter().map(Connection::index).collect(),
            connections: connections.into_iter().map(Some).collect(),
            due_count: 0,
            schedule: Schedule::new(plan, Instant::now()),
            tally: Tally::default(),
        })
    }

    /// Runs until every connection has ended. Each starts when it is first reported writable.
    pub fn run(&mut self, load: &impl Load<Expected = E>, start: Instant) -> Result<()> {
        self.schedule = Schedule::new(self.plan, start);
        self.tally = Tally::timed(self.plan, start);
        let mut events = Events::with_capacity(self.connections.len());
        let mut sweep_at = start + SWEEP_INTERVAL;
        while self.active > 0 {
            // Taken before the poll, so that an answer that waits for us is never called late.
            let now = Instant::now();
            match self.wait(&mut events, now) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => result.context("cannot wait for the sockets")?,
            }
            for event in &events {
                let Token(index) = event.token();
                let Some(connection) = &mut self.connections[index] else { continue };
                let mut result = Ok(());
                if event.is_writable() {
                    connection.note_writable(self.poll.registry(), event.token())?;
                }
                if event.is_readable() || event.is_error() {
                    result = connection.receive(load, event.is_read_closed(), &mut self.tally);
                }
                let result = result.and_then(|()| connection.send(&self.schedule, &mut self.tally));
                self.handle_result(index, result);
            }
            self.send_due();
            if now >= sweep_at {
                sweep_at = now + SWEEP_INTERVAL;
                self.sweep(now);
            }
        }
        Ok(())
    }

    pub fn into_tally(self) -> Tally {
        self.tally
    }

    fn next_due_at(&self) -> Option<Instant> {
        let count = self.first_numbers.len();
        let round = self.due_count / count * self.plan.connections;
        self.schedule.due_at(round + self.first_numbers[self.due_count % count])
    }

    /// Waits for the sockets, until the next request or sweep is due.
    fn wait(&mut self, events: &mut Events, now: Instant) -> io::Result<()> {
        let Some(due_at) = self.next_due_at() else {
            return self.poll.poll(events, Some(SWEEP_INTERVAL));
        };
        if due_at > now {
            // epoll rounds a wait up to milliseconds, which would count as latency.
            let tv_nsec = (due_at - now).min(SWEEP_INTERVAL).subsec_nanos().into();
            let mut poller = [PollFd::new(self.poll.registry(), PollFlags::IN)];
            rustix::event::poll(&mut poller, Some(&Timespec { tv_sec: 0, tv_nsec }))?;
        }
        self.poll.poll(events, Some(Duration::ZERO))
    }

    /// Wakes connections whose turn has come. One that is full catches up as its answers come.
    fn send_due(&mut self) {
        let now = Instant::now();
        for _ in 0..self.connections.len().min(MAX_SENDS_AT_ONCE) {
            if self.next_due_at().is_none_or(|due_at| due_at > now) {
                return;
            }
            let index = self.due_count % self.connections.len();
            self.due_count += 1;
            if let Some(connection) = &mut self.connections[index] {
                let result = connection.send(&self.schedule, &mut self.tally);
                self.handle_result(index, result);
            }
        }
    }

    fn sweep(&mut self, now: Instant) {
        for index in 0..self.connections.len() {
            if self.connections[index].as_ref().is_some_and(|open| open.is_overdue(now)) {
                let cause = anyhow!("no answer within {:?}", self.plan.timeout);
                self.handle_result(index, Err(cause.into()));
            }
        }
    }

    /// Lets a connection go on, recover or end, after a step that gave `result`.
    fn handle_result(&mut self, index: usize, result: Result<(), Interruption>) {
        let slot = &mut self.connections[index];
        let Some(connection) = slot else { return };
        let result = result.or_else(|cause| {
            connection.recover(cause, &mut self.tally)?;
            connection.register(self.poll.registry(), Token(index))
        });
        match result {
            Ok(()) if !connection.is_done(&self.schedule) => return,
            Ok(()) => self.finished.extend(slot.take()),
            Err(error) => {
                self.tally.broken_connection(error);
                *slot = None;
            }
        }
        self.active -= 1;
    }
}
