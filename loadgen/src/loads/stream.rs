//! Streams: one publisher, many subscribers, and the time from a segment's start to each delivery.

use std::net::Shutdown;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{self, Sender};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use hppr::packet::trailer;
use hppr::sign::SecretKey;
use hppr::wire::{Command, Flow};

use crate::engine::fanout::{self, Clock, Listener};
use crate::engine::{Endpoint, Plan, Session, Signatures, Tally};
use crate::login::Login;
use crate::objects::{HEAD_BYTES, Objects};
use crate::options::Options;
use crate::progress::Phase;
use crate::report::Report;

/// Half of how far a subscriber of our server may fall behind.
const WINDOW_BYTES: usize = 32 << 20;
const WINDOW_SEGMENTS: usize = 512;
const RUN_BYTES: usize = 256 << 20;
const RUN_SEGMENTS: usize = 2000;

#[derive(Clone, clap::Args)]
pub struct Arguments {
    /// Segments to publish [default: 256 MiB of them, and at most 2000]
    #[arg(long)]
    segments: Option<NonZeroUsize>,
    /// Who subscribes
    #[arg(long, default_value = "anyone", value_name = "ID")]
    reader: String,
}

/// A Seal in trailer form, and how many subscribers still wait for it.
struct Segment {
    bytes: Vec<u8>,
    awaited_by: AtomicUsize,
}

pub fn run(options: &Options, arguments: &Arguments) -> Result<Report> {
    let fitting = |bytes: usize| bytes / options.size.max(1);
    let count = arguments.segments.map_or(fitting(RUN_BYTES).min(RUN_SEGMENTS), NonZeroUsize::get);
    let reader = Login::parse(&arguments.reader).context("--reader")?;
    let plan = options.plan(reader, Signatures::Fresh)?;
    let depth = plan.depth.min(fitting(WINDOW_BYTES)).min(WINDOW_SEGMENTS);
    let plan = Plan { requests: count, signers: 1, depth, ..plan };
    ensure!(
        plan.via.scheme().flow() == Flow::Session,
        "{} cannot stream: give a tcp or unix --via",
        plan.via
    );
    ensure!(
        count.saturating_mul(options.size + HEAD_BYTES) <= plan.max_memory_bytes,
        "the segments need more than --max-memory: raise it, or lower --segments"
    );
    let folder = format!("stream/{:016x}", fastrand::u64(..));
    let (objects, author) =
        (Objects::new(&options.prefix, &folder, options.size)?, SecretKey::generate());
    let line = Phase::Signing.show(Some(count));
    let segment = |number| {
        Phase::Signing.advance(1);
        Ok(Segment {
            bytes: encode(&objects, number, &author)?,
            awaited_by: plan.connections.into(),
        })
    };
    let segments = (0..count).map(segment).collect::<Result<Vec<_>>>()?;
    drop(line);
    let first_segment = encode(&Objects::new(&options.prefix, &folder, 0)?, count, &author)?;
    let (mut publisher, subscribers) = connect(options, &plan, objects.folder(), &first_segment)?;

    let (delivered, deliveries) = mpsc::channel();
    let subscription = |session: Session| {
        let delivered = delivered.clone();
        (session.socket, Subscriber { segments: &segments, received: 0, offset: 0, delivered })
    };
    let (subscriptions, plan, segments) =
        (subscribers.into_iter().map(subscription).collect(), &plan, &segments);
    let measured = fanout::run(plan, subscriptions, move |clock| {
        let start = Instant::now();
        for (number, segment) in segments.iter().enumerate() {
            // A subscriber that stalls ends the run, and what it missed counts as lost.
            let has_room = number < depth || deliveries.recv_timeout(plan.timeout).is_ok();
            if !has_room || plan.duration.is_some_and(|limit| start.elapsed() >= limit) {
                break;
            }
            clock.note_sent(number);
            if let Err(error) = publisher.send(&segment.bytes) {
                return expect_ok(&mut publisher).and(Err(error));
            }
        }
        publisher.socket.shutdown(Shutdown::Write).ok();
        expect_ok(&mut publisher)
    })?;
    Ok(Report::new("stream", options, plan, measured).with_objects(count))
}

fn encode(objects: &Objects, number: usize, author: &SecretKey) -> Result<Vec<u8>> {
    let mut variant = 0;
    loop {
        // No segment may end in the escape, and random data sometimes does.
        let plex = objects.new_version(number, variant)?;
        if !plex.data().ends_with("⋯".as_bytes()) {
            return Ok(trailer::encode(&author.seal(&plex)?)?);
        }
        variant += 1;
    }
}

fn expect_ok(publisher: &mut Session) -> Result<()> {
    ensure!(publisher.receive_text()?.trim_end() == "OK", "STREAM_PUB was not answered by OK");
    Ok(())
}

/// Nothing acknowledges a subscriber, so `first_segment` is kept open until each one has its first line.
fn connect(
    options: &Options,
    plan: &Plan,
    folder: &str,
    first_segment: &[u8],
) -> Result<(Session, Vec<Session>)> {
    let (endpoint, writer) = (Endpoint::resolve(&plan.via, plan.timeout)?, options.writer()?);
    let (mut publisher, prefix) = (endpoint.open_session()?, format!("{folder}/").into_bytes());
    let (writer_key, key) = (writer.key(&publisher.hello)?, plan.login.key(&publisher.hello)?);
    publisher.send(&publisher.request(&writer, &writer_key, Command::StreamPub, &prefix)?)?;
    expect_ok(&mut publisher).context("STREAM_PUB failed")?;
    let subscribe = |_| {
        let session = endpoint.open_session()?;
        session.send(&session.request(&plan.login, &key, Command::StreamSub, &prefix)?)?;
        Ok(session)
    };
    let subscribers = (0..plan.connections).map(subscribe).collect::<Result<Vec<_>>>()?;
    let opening_bytes = memchr::memchr(b'\n', first_segment).map_or(0, |end| end + 1);
    for part in [&first_segment[..opening_bytes], &first_segment[opening_bytes..]] {
        publisher.send(part)?;
        for subscriber in &subscribers {
            subscriber.expect_relayed(part).context("STREAM_SUB failed")?;
        }
    }
    Ok((publisher, subscribers))
}

struct Subscriber<'a> {
    segments: &'a [Segment],
    received: usize,
    /// How much of the next segment has come.
    offset: usize,
    /// Told once for each segment that no subscriber waits for any more.
    delivered: Sender<()>,
}

impl Subscriber<'_> {
    fn release(&self, segment: &Segment) {
        if segment.awaited_by.fetch_sub(1, SeqCst) == 1 {
            self.delivered.send(()).ok();
        }
    }
}

impl Listener for Subscriber<'_> {
    fn on_input(
        &mut self,
        bytes: &[u8],
        clock: &Clock,
        now: Instant,
        tally: &mut Tally,
    ) -> Result<usize> {
        let mut rest = bytes;
        while !rest.is_empty() {
            let segment =
                self.segments.get(self.received).context("more came than was published")?;
            let due = &segment.bytes[self.offset..];
            let count = due.len().min(rest.len());
            ensure!(rest[..count] == due[..count], "other bytes came than were published");
            (rest, self.offset) = (&rest[count..], self.offset + count);
            if count == due.len() {
                tally.success(clock.latency(self.received, now));
                (self.received, self.offset) = (self.received + 1, 0);
                self.release(segment);
            }
        }
        Ok(bytes.len())
    }

    fn received(&self) -> usize {
        self.received
    }

    fn on_close(&mut self) {
        self.segments[self.received..].iter().for_each(|segment| self.release(segment));
    }
}

#[test]
fn every_byte_is_compared_and_the_window_waits_for_the_slowest() {
    let segments = ["abc", "de"].map(|text| Segment { bytes: text.into(), awaited_by: 2.into() });
    let (delivered, deliveries) = mpsc::channel();
    let [mut fast, mut slow] = [delivered.clone(), delivered].map(|delivered| Subscriber {
        segments: &segments,
        received: 0,
        offset: 0,
        delivered,
    });
    let (clock, now, mut tally) = (Clock::new(2), Instant::now(), Tally::default());
    for part in ["a", "bcd", "e"] {
        fast.on_input(part.as_bytes(), &clock, now, &mut tally).unwrap();
    }
    assert_eq!((tally.latency_ns.len(), deliveries.try_iter().count()), (2, 0));
    assert!(fast.on_input(b"f", &clock, now, &mut tally).is_err());
    assert!(slow.on_input(b"abcdX", &clock, now, &mut tally).is_err());
    assert_eq!((slow.received, deliveries.try_iter().count()), (1, 1));
    slow.on_close();
    assert_eq!(deliveries.try_iter().count(), 1);
}
