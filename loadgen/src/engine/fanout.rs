//! Loads in which one side publishes and many connections listen.

use std::io::{ErrorKind, Read};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use socket2::Socket;

use super::{Measured, Plan, Tally, in_threads, measure, split_evenly};

const READ_BYTES: usize = 256 << 10;
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// What one connection expects to hear.
pub trait Listener: Send {
    /// Judges what it can of `bytes`, and says how many of them it has used.
    fn on_input(
        &mut self,
        bytes: &[u8],
        clock: &Clock,
        now: Instant,
        tally: &mut Tally,
    ) -> Result<usize>;

    /// How many deliveries it has had.
    fn received(&self) -> usize;

    /// Called once if its connection ends, after which it hears no more.
    fn on_close(&mut self) {}
}

/// When each item was published.
pub struct Clock {
    start: Instant,
    sent_at_nanos: Vec<AtomicU64>,
    sent: AtomicU64,
    is_over: AtomicBool,
}

impl Clock {
    pub fn new(items: usize) -> Self {
        let sent_at_nanos = (0..items).map(|_| AtomicU64::new(0)).collect();
        Self { start: Instant::now(), sent_at_nanos, sent: 0.into(), is_over: false.into() }
    }

    /// Call just before item `number` goes out.
    pub fn note_sent(&self, number: usize) {
        self.note_due(number, Instant::now());
    }

    /// Like [`Self::note_sent`], for an item whose latency counts from `due_at`.
    pub fn note_due(&self, number: usize, due_at: Instant) {
        self.sent_at_nanos[number].store((due_at - self.start).as_nanos() as u64, SeqCst);
        self.sent.fetch_add(1, SeqCst);
    }

    pub fn latency(&self, number: usize, now: Instant) -> Duration {
        now.saturating_duration_since(
            self.start + Duration::from_nanos(self.sent_at_nanos[number].load(SeqCst)),
        )
    }
}

/// No fault if the listener has heard all that was due.
#[derive(Debug)]
struct Closed;

impl std::fmt::Display for Closed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the server closed the connection")
    }
}

impl std::error::Error for Closed {}

struct Subscription<L> {
    socket: Socket,
    unused: Vec<u8>,
    listener: L,
    is_open: bool,
}

/// Runs `publish` while the listeners hear. Each delivery that is due counts as one request.
pub fn run<L: Listener>(
    plan: &Plan,
    listeners: Vec<(Socket, L)>,
    publish: impl FnOnce(&Clock) -> Result<()> + Send,
) -> Result<Measured> {
    let subscriptions = listeners.into_iter().map(|(socket, listener)| Subscription {
        socket,
        unused: Vec::new(),
        listener,
        is_open: true,
    });
    let shares = split_evenly(subscriptions, plan.threads);
    let clock = Clock::new(plan.requests);
    let measured = measure(plan, plan.connections, |start| {
        std::thread::scope(|scope| {
            let publisher = scope.spawn(|| {
                let published = publish(&clock);
                clock.is_over.store(true, SeqCst);
                published
            });
            let received = in_threads(shares, |mut subscriptions| {
                Ok((listen(plan, &mut subscriptions, &clock, start)?, subscriptions))
            });
            publisher
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
                .context("publishing failed")?;
            received
        })
    });
    measured?.merge(|(tally, _)| tally)
}

fn listen<L: Listener>(
    plan: &Plan,
    subscriptions: &mut [Subscription<L>],
    clock: &Clock,
    start: Instant,
) -> Result<Tally> {
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(subscriptions.len()));
    for (index, subscription) in subscriptions.iter().enumerate() {
        subscription.socket.set_nonblocking(true)?;
        poll.registry().register(
            &mut SourceFd(&subscription.socket.as_raw_fd()),
            Token(index),
            Interest::READABLE,
        )?;
    }
    let (mut tally, mut buffer, mut last_heard) =
        (Tally::timed(plan, start), vec![0; READ_BYTES], Instant::now());
    let due = || clock.sent.load(SeqCst) as usize;
    loop {
        match poll.poll(&mut events, Some(POLL_INTERVAL)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            result => result.context("cannot wait for the sockets")?,
        }
        for event in &events {
            let subscription = &mut subscriptions[event.token().0];
            if subscription.is_open
                && let Err(error) =
                    subscription.read(&mut buffer, event.is_read_closed(), clock, &mut tally)
            {
                subscription.is_open = false;
                if subscription.listener.received() < due() || !error.is::<Closed>() {
                    tally.broken_connection(error);
                }
                subscription.listener.on_close();
            }
        }
        if !events.is_empty() {
            last_heard = Instant::now();
        }
        let is_done = |subscription: &Subscription<L>| {
            !subscription.is_open || subscription.listener.received() >= due()
        };
        if !clock.is_over.load(SeqCst) {
            // A pause between two items is no silence of the server's.
            last_heard = Instant::now();
        } else if subscriptions.iter().all(is_done) || last_heard.elapsed() > plan.timeout {
            break;
        }
    }
    tally.sent = (due() * subscriptions.len()) as u64;
    tally.losses(
        subscriptions
            .iter()
            .map(|subscription| due().saturating_sub(subscription.listener.received()))
            .sum(),
        "a listener missed what was published",
    );
    Ok(tally)
}

impl<L: Listener> Subscription<L> {
    /// `is_closed` says that the stream's end has arrived.
    fn read(
        &mut self,
        buffer: &mut [u8],
        is_closed: bool,
        clock: &Clock,
        tally: &mut Tally,
    ) -> Result<()> {
        loop {
            let count = match self.socket.read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Ok(0) => return Err(Closed.into()),
                result => result?,
            };
            tally.received_bytes += count as u64;
            let now = Instant::now();
            tally.tick(now);
            if self.unused.is_empty() {
                let used = self.listener.on_input(&buffer[..count], clock, now, tally)?;
                self.unused.extend_from_slice(&buffer[used..count]);
            } else {
                self.unused.extend_from_slice(&buffer[..count]);
                let used = self.listener.on_input(&self.unused, clock, now, tally)?;
                self.unused.drain(..used);
            }
            anyhow::ensure!(
                self.unused.len() <= READ_BYTES,
                "the server sends something without end"
            );
            // A short read has emptied the stream, which saves asking again.
            if count < buffer.len() && !is_closed {
                return Ok(());
            }
        }
    }
}
