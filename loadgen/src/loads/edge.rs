//! Edges: the time from the origin's acknowledgement of a STORE to an edge's UDP answer.

use std::io::{ErrorKind, Read};
use std::num::NonZeroUsize;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use hppr::packet::{Hash, Packet};
use hppr::sign::SecretKey;
use hppr::wire::{Command, Envelope, Flow, Refusal, RefusalKind, Response, Via};
use socket2::Socket;

use crate::engine::{self, Endpoint, Plan, Session, Signatures, Tally, ports};
use crate::objects::{HEAD_BYTES, Objects};
use crate::options::Options;
use crate::probe::skips_signatures;
use crate::report::Report;

const DATAGRAM_BYTES: usize = 64 << 10;
/// After this long, a datagram counts as dropped and is sent again.
const ANSWER_WAIT: Duration = Duration::from_millis(200);

#[derive(Clone, clap::Args)]
pub struct Arguments {
    /// The UDP endpoint of an edge that follows --via
    #[arg(long, value_name = "VIA")]
    edge: Via,
    /// Plexes to store, one at a time
    #[arg(long, default_value = "1000")]
    writes: NonZeroUsize,
    /// The pause between two questions to the edge, which the lag includes
    #[arg(long, default_value = "200", value_name = "MICROSECONDS")]
    poll: u32,
    /// Write new versions of one key, so that a cache edge has the one before
    #[arg(long)]
    overwrite: bool,
}

/// A packet, with the signed requests that store it and ask for it.
struct Probe {
    packet: Packet,
    store: Vec<u8>,
    get: Vec<u8>,
}

pub fn run(options: &Options, arguments: &Arguments) -> Result<Report> {
    let plan = Plan {
        requests: arguments.writes.get(),
        connections: 1,
        depth: 1,
        threads: 1,
        signers: 1,
        // The edge is asked with the same GET until it has the packet.
        signatures: Signatures::Replayed,
        ..options.plan(options.writer()?, Signatures::Fresh)?
    };
    let via = &plan.via;
    ensure!(via.scheme().flow() == Flow::Session, "{via} cannot write: give a tcp or unix --via");
    ensure!(arguments.edge.scheme().flow() == Flow::Udp, "--edge must be a udp via");
    ensure!(
        plan.requests.saturating_mul(2 * (options.size + HEAD_BYTES)) <= plan.max_memory_bytes,
        "the signed requests need more than --max-memory"
    );
    let folder = format!("edge/{:016x}", fastrand::u64(..));
    let objects = Objects::new(&options.prefix, &folder, options.size)?;
    let mut origin = Endpoint::resolve(via, plan.timeout)?.open_session()?;
    let (key, reader) = (plan.login.key(&origin.hello)?, SecretKey::anonymous().clone());
    let probe = |number| {
        let index = if arguments.overwrite { 0 } else { number };
        let (packet, name) = (objects.new_version(index, number)?, objects.coordinate(index)?);
        Ok(Probe {
            store: origin.request(&plan.login, &key, Command::Store, packet.bytes())?,
            get: Envelope::Message.request(Command::Get, name.as_str().as_bytes(), &reader)?,
            packet,
        })
    };
    let probes = (0..=plan.requests).map(probe).collect::<Result<Vec<_>>>()?;
    let mut edge = Edge::connect(arguments, plan.timeout)?;

    // The first write is not timed, since the edge may still be catching up.
    store(&mut origin, &probes[0]).context("STORE failed")?;
    edge.wait_for(&probes[0]).with_context(|| format!("{} does not follow", arguments.edge))?;
    let is_skipped = skips_signatures(&arguments.edge, &options.prefix)?;
    let mut writes = Tally::default();
    let measured = engine::measure(&plan, 1, |start| {
        let mut lags = Tally::timed(&plan, start);
        let in_time = |_: &&Probe| plan.duration.is_none_or(|limit| start.elapsed() < limit);
        for probe in probes[1..].iter().take_while(in_time) {
            lags.sent += 1;
            let sent = Instant::now();
            let lag = store(&mut origin, probe).and_then(|acknowledged| {
                writes.success(acknowledged - sent);
                Ok(edge.wait_for(probe)? - acknowledged)
            });
            lags.tick(Instant::now());
            match lag {
                Ok(lag) => lags.success(lag),
                Err(error) => {
                    count_fault(&mut lags, error);
                    break;
                }
            }
            lags.received_bytes += probe.packet.bytes().len() as u64;
        }
        Ok(lags)
    })?;
    let report = Report::new("edge", options, &plan, measured).with_objects(plan.requests);
    Ok(report.with_writes(&writes).with_signatures_skipped(is_skipped))
}

fn count_fault(tally: &mut Tally, error: anyhow::Error) {
    match error.downcast_ref::<Refusal>() {
        Some(refusal) => tally.refusal(refusal),
        None if error.is::<std::io::Error>() => tally.losses(1, error),
        None => tally.error(error),
    }
}

/// Gives the time of the acknowledgement.
fn store(origin: &mut Session, probe: &Probe) -> Result<Instant> {
    origin.send(&probe.store)?;
    let (rows, acknowledged) = (origin.receive_text()?, Instant::now());
    let is_ours = |row: &str| row.parse::<Hash>().is_ok_and(|hash| hash == probe.packet.hash());
    ensure!(rows.lines().any(is_ours), "STORE's answer does not list the packet's hash");
    Ok(acknowledged)
}

struct Edge {
    endpoint: Endpoint,
    socket: Socket,
    pause: Duration,
    timeout: Duration,
    buffer: Vec<u8>,
    /// The packet that was last waited for, which the edge may go on giving for a while.
    previous: Option<Packet>,
}

impl Edge {
    fn connect(arguments: &Arguments, timeout: Duration) -> Result<Self> {
        let endpoint = Endpoint::resolve(&arguments.edge, timeout)?;
        let (socket, pause) = (open(&endpoint)?, Duration::from_micros(arguments.poll.into()));
        Ok(Self {
            endpoint,
            socket,
            pause,
            timeout,
            buffer: vec![0; DATAGRAM_BYTES],
            previous: None,
        })
    }

    /// Gives the time of the first right answer.
    fn wait_for(&mut self, probe: &Probe) -> Result<Instant> {
        let started = Instant::now();
        while started.elapsed() < self.timeout {
            self.socket.send(&probe.get)?;
            let answer = match self.socket.read(&mut self.buffer) {
                // A new socket, so that a late answer is not taken for the next one.
                Err(error)
                    if [ErrorKind::WouldBlock, ErrorKind::Interrupted].contains(&error.kind()) =>
                {
                    ports::retire(&self.socket);
                    self.socket = open(&self.endpoint)?;
                    continue;
                }
                result => &self.buffer[..result?],
            };
            if answer == probe.packet.bytes() {
                self.previous = Some(probe.packet.clone());
                return Ok(Instant::now());
            }
            let is_outdated = |previous: &Packet| {
                let [its, ours] =
                    [previous, &probe.packet].map(|it| it.head().plex.map(|plex| plex.key));
                answer == previous.bytes() && its == ours
            };
            if self.previous.as_ref().is_some_and(is_outdated) {
                thread::sleep(self.pause);
                continue;
            }
            match Response::parse(answer)? {
                Response::Refused(refusal) => match refusal.kind {
                    RefusalKind::NotFound | RefusalKind::Busy => thread::sleep(self.pause),
                    _ => return Err(refusal.into()),
                },
                _ => bail!("the edge did not give the bytes that were stored"),
            }
        }
        Err(anyhow!(std::io::Error::from(ErrorKind::TimedOut)).context("the edge lacks a packet"))
    }
}

fn open(endpoint: &Endpoint) -> Result<Socket> {
    let socket = endpoint.connect()?;
    socket.set_read_timeout(Some(ANSWER_WAIT))?;
    Ok(socket)
}
