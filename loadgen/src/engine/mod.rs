//! Runs a load: connects, signs every request, and only then starts the clock.

mod connection;
mod endpoint;
pub mod fanout;
mod framing;
mod intervals;
pub mod ports;
mod schedule;
mod script;
mod tally;
mod worker;

use std::num::NonZeroUsize;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use hppr::wire::{Command, Flow, Response, Via};

use crate::cpu;
use crate::login::Login;
use crate::progress::Phase;
use connection::Connection;
pub use endpoint::{Endpoint, Session};
pub use framing::{ReceiveBuffer, http_head};
use intervals::Intervals;
pub use schedule::Schedule;
use script::Signing;
pub use tally::Tally;
use worker::Worker;

/// What to ask, and how to tell a right answer.
pub trait Load: Sync {
    /// What is kept of a request to check its answer.
    type Expected: Send;

    /// Called once for each number below [`Plan::requests`], before the clock starts.
    fn request(&self, number: usize) -> Result<Request<Self::Expected>>;

    /// Judges an answer that is not a refusal. This runs on the clock, so it must be cheap.
    fn check(&self, expected: &Self::Expected, response: &Response) -> Result<(), &'static str>;

    /// The only right answer, if it is at hand. A large one is then compared while it arrives.
    fn exact_answer<'e>(&self, _expected: &'e Self::Expected) -> Option<&'e [u8]> {
        None
    }

    /// Whether a success also counts in [`Tally::apart_latency_ns`].
    fn is_timed_apart(&self, _expected: &Self::Expected) -> bool {
        false
    }
}

/// A request before it is signed.
pub struct Request<E> {
    pub command: Command,
    pub argument: Vec<u8>,
    pub expected: E,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Signatures {
    /// No request is sent twice, not even after a loss.
    Fresh,
    /// Each connection goes through its requests again and again.
    Replayed,
    /// Plain HTTP: an argument is a whole request, and a body counts as a packet. With a duration,
    /// they are sent again and again.
    None,
}

/// How to run a load. Always 0 < `threads` ≤ `connections` ≤ `requests`.
pub struct Plan {
    pub via: Via,
    pub login: Login,
    pub signatures: Signatures,
    pub requests: usize,
    pub duration: Option<Duration>,
    /// Requests a second over all connections. Without it, each answer starts the next request.
    pub rate: Option<f64>,
    pub connections: usize,
    pub depth: usize,
    pub threads: usize,
    pub signers: usize,
    pub key_seed: Option<u64>,
    pub earlier_runs: usize,
    pub keeps_intervals: bool,
    pub timeout: Duration,
    pub max_memory_bytes: usize,
    pub server_pid: Option<u32>,
    pub settle: Duration,
}

impl Plan {
    /// How many keys really sign.
    pub fn signer_count(&self) -> usize {
        if self.signatures == Signatures::None {
            return 0;
        }
        if let Login::Members { keys, .. } = &self.login {
            return keys.len().min(self.connections);
        }
        match self.via.scheme().flow() {
            _ if !self.login.is_anyone() => 1,
            Flow::Session => self.signers.min(self.connections),
            _ => self.signers.min(self.requests),
        }
    }
}

pub struct Measured<T = Tally> {
    pub tally: T,
    pub started_at: SystemTime,
    pub elapsed: Duration,
    pub server_cpu: Option<Duration>,
    pub generator_cpu: Option<Duration>,
}

/// When a run took place, and its latencies along the way.
pub struct Timeline {
    pub started_at: SystemTime,
    pub elapsed: Duration,
    pub intervals: Intervals,
}

impl Measured {
    pub fn take_timeline(&mut self) -> Option<Timeline> {
        let intervals = self.tally.intervals.take()?;
        Some(Timeline { started_at: self.started_at, elapsed: self.elapsed, intervals })
    }
}

impl<W> Measured<Vec<W>> {
    /// Adds up what each thread counted.
    pub fn merge(self, tally_of: impl Fn(W) -> Tally) -> Result<Measured> {
        let Self { tally, started_at, elapsed, server_cpu, generator_cpu } = self;
        Ok(Measured {
            tally: tally.into_iter().map(tally_of).try_fold(Tally::default(), Tally::merge)?,
            started_at,
            elapsed,
            server_cpu,
            generator_cpu,
        })
    }
}

pub fn run<L: Load>(plan: &Plan, load: &L) -> Result<Measured> {
    // A wrong id should fail before the long work of signing.
    plan.server_pid.map(cpu::time_of).transpose()?;
    let endpoint = Endpoint::resolve(&plan.via, plan.timeout)?;
    let connections = prepare(plan, &endpoint, load)?;
    let workers =
        split_evenly(connections, plan.threads).into_iter().map(|own| Worker::new(plan, own));
    let workers = workers.collect::<Result<_>>()?;
    measure(plan, 1, |start| {
        in_threads(workers, |mut worker| worker.run(load, start).map(|()| worker))
    })?
    .merge(Worker::into_tally)
}

/// Times `work`, which is given its start, on the clock and on both sides' CPUs.
///
/// The load counts each request of its plan `copies` times.
pub fn measure<T>(
    plan: &Plan,
    copies: usize,
    work: impl FnOnce(Instant) -> Result<T>,
) -> Result<Measured<T>> {
    let server_cpu = || plan.server_pid.map(cpu::time_of).transpose();
    let generator_cpu = || cpu::time_of(std::process::id()).ok();
    let is_open_ended = plan.duration.is_some() && plan.rate.is_none();
    let total = (!is_open_ended).then(|| Schedule::count(plan).saturating_mul(copies));
    let total = total.filter(|&total| total < usize::MAX);
    let _line = Phase::Running.show(total);
    let before = (server_cpu()?, generator_cpu());
    let (started_at, start) = (SystemTime::now(), Instant::now());
    let tally = work(start)?;
    let elapsed = start.elapsed();
    let generator_after = generator_cpu();
    std::thread::sleep(plan.settle);

    let spent = |before: Option<Duration>, after: Option<Duration>| after?.checked_sub(before?);
    Ok(Measured {
        // A server that died has no CPU time, but its losses are still worth reporting.
        server_cpu: spent(before.0, server_cpu().ok().flatten()),
        generator_cpu: spent(before.1, generator_after),
        tally,
        started_at,
        elapsed,
    })
}

fn prepare<'a, L: Load>(
    plan: &'a Plan,
    endpoint: &'a Endpoint,
    load: &L,
) -> Result<Vec<Connection<'a, L::Expected>>> {
    // A session's requests hold its id, so HELLO comes before signing.
    let open = |_| (endpoint.flow() == Flow::Session).then(|| endpoint.open_session()).transpose();
    let sessions = (0..plan.connections).map(open).collect::<Result<Vec<_>>>()?;
    let _line = Phase::Signing.show(Some(plan.requests));
    let signing = Signing::new(plan, sessions[0].as_ref().map(|session| &session.hello))?;

    let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let shares = split_evenly(sessions.into_iter().enumerate(), cores.min(plan.connections));
    let signed = in_threads(shares, |share| {
        let sign = |(index, session): (usize, Option<Session>)| {
            let (socket, hello) = session.map(|session| (session.socket, session.hello)).unzip();
            Ok((index, socket, signing.script(load, index, hello.as_ref())?))
        };
        share.into_iter().map(sign).collect::<Result<Vec<_>>>()
    })?;
    let connect = |(index, socket, script): (_, Option<_>, _)| {
        let socket = socket.map_or_else(|| endpoint.connect(), Ok)?;
        Ok(Connection::new(plan, endpoint, index, socket, script))
    };
    // A worker's connections must be in the order in which their requests fall due.
    let mut signed: Vec<_> = signed.into_iter().flatten().collect();
    signed.sort_by_key(|&(index, ..)| index);
    signed.into_iter().map(connect).collect()
}

/// Splits items evenly into `count` shares.
fn split_evenly<T>(items: impl IntoIterator<Item = T>, count: usize) -> Vec<Vec<T>> {
    let mut shares: Vec<_> = std::iter::repeat_with(Vec::new).take(count).collect();
    for (index, item) in items.into_iter().enumerate() {
        shares[index % count].push(item);
    }
    shares
}

pub fn in_threads<T: Send, R: Send>(
    jobs: Vec<T>,
    work: impl Fn(T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    std::thread::scope(|scope| {
        let spawn = |job| std::thread::Builder::new().spawn_scoped(scope, || work(job));
        let threads = jobs.into_iter().map(spawn).collect::<Result<Vec<_>, _>>();
        let threads = threads.context("cannot start a thread")?.into_iter();
        threads
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}
