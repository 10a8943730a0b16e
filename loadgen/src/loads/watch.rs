//! WATCH: one writer, many watchers, and the time from a STORE to each of its events.

use std::num::NonZeroUsize;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use hppr::wire::{Command, Flow, Response};

use crate::engine::fanout::{self, Clock, Listener};
use crate::engine::{Endpoint, Plan, Schedule, Signatures, Tally};
use crate::login::Login;
use crate::objects::Objects;
use crate::options::Options;
use crate::progress::Phase;
use crate::report::Report;

const MARKER: &[u8] = "⋯🖧:".as_bytes();

#[derive(Clone, clap::Args)]
pub struct Arguments {
    /// Plexes to store. Each of the --connections watchers gets an event for each
    #[arg(long, default_value = "2000")]
    events: NonZeroUsize,
    /// Who watches
    #[arg(long, default_value = "anyone", value_name = "ID")]
    reader: String,
}

pub fn run(options: &Options, arguments: &Arguments) -> Result<Report> {
    let reader = Login::parse(&arguments.reader).context("--reader")?;
    let plan = Plan {
        requests: arguments.events.get(),
        signers: 1,
        ..options.plan(reader, Signatures::Fresh)?
    };
    ensure!(
        plan.via.scheme().flow() == Flow::Session,
        "{} cannot watch: give a tcp or unix --via",
        plan.via
    );
    let objects =
        Objects::new(&options.prefix, &format!("watch/{:016x}", fastrand::u64(..)), options.size)?;
    let (endpoint, writer) = (Endpoint::resolve(&plan.via, plan.timeout)?, options.writer()?);

    let mut session = endpoint.open_session()?;
    let key = writer.key(&session.hello)?;
    let (mut requests, mut expected) =
        (Vec::new(), Expected { start: format!("+ {}/", objects.folder()), lines: Vec::new() });
    let line = Phase::Signing.show(Some(plan.requests));
    for number in 0..plan.requests {
        Phase::Signing.advance(1);
        let packet = objects.new_version(number, 0)?;
        expected.lines.extend(packet.head().version().map(|version| format!("+ {version}")));
        requests.push(session.request(&writer, &key, Command::Store, packet.bytes())?);
        ensure!(
            requests.len() * requests[0].len() <= plan.max_memory_bytes,
            "the signed requests need more than --max-memory"
        );
    }
    drop(line);

    let reader_key = plan.login.key(&session.hello)?;
    let watch = |_| {
        let mut session = endpoint.open_session()?;
        session.send(&session.request(
            &plan.login,
            &reader_key,
            Command::Watch,
            format!("{}/", objects.folder()).as_bytes(),
        )?)?;
        session.expect_opening("⋯🖧: B\n".as_bytes()).context("WATCH failed")?;
        Ok((
            session.socket,
            Watcher { expected: &expected, seen: vec![false; plan.requests], received: 0 },
        ))
    };
    let watchers = (0..plan.connections).map(watch).collect::<Result<_>>()?;
    let measured = fanout::run(&plan, watchers, |clock| {
        let schedule = Schedule::new(&plan, Instant::now());
        let mut in_flight = 0;
        for (number, request) in requests
            .iter()
            .enumerate()
            .take_while(|&(number, _)| schedule.includes(number, Instant::now()))
        {
            let due_at = schedule.due_at(number).unwrap_or_else(Instant::now);
            std::thread::sleep(due_at.saturating_duration_since(Instant::now()));
            clock.note_due(number, due_at);
            session.send(request)?;
            in_flight += 1;
            if in_flight == plan.depth {
                in_flight -= 1;
                stored(&session.receive()?)?;
            }
        }
        (0..in_flight).try_for_each(|_| stored(&session.receive()?))
    })?;
    Ok(Report::fanned_out("watch", options, &plan, measured, plan.connections)
        .with_objects(plan.requests))
}

fn stored(answer: &[u8]) -> Result<()> {
    match Response::parse(answer)? {
        Response::Refused(refusal) => Err(refusal.into()),
        _ => Ok(()),
    }
}

struct Expected {
    /// What comes before an event's number.
    start: String,
    lines: Vec<String>,
}

struct Watcher<'a> {
    expected: &'a Expected,
    seen: Vec<bool>,
    received: usize,
}

impl Watcher<'_> {
    fn number_of(&self, line: &[u8]) -> Option<usize> {
        // Events nearly always come in order, which saves the parsing.
        if self.expected.lines.get(self.received).is_some_and(|next| next.as_bytes() == line) {
            return Some(self.received);
        }
        let digits = line
            .strip_prefix(self.expected.start.as_bytes())?
            .split(|&byte| byte == b'/')
            .next()?;
        let number = str::from_utf8(digits).ok()?.parse().ok()?;
        (self.expected.lines.get::<usize>(number)?.as_bytes() == line).then_some(number)
    }
}

impl Listener for Watcher<'_> {
    fn on_input(
        &mut self,
        bytes: &[u8],
        clock: &Clock,
        now: Instant,
        tally: &mut Tally,
    ) -> Result<usize> {
        let mut used = 0;
        for end in memchr::memchr_iter(b'\n', bytes) {
            let line = &bytes[std::mem::replace(&mut used, end + 1)..end];
            match self.number_of(line) {
                Some(number) if std::mem::replace(&mut self.seen[number], true) => {
                    tally.error("an event came twice")
                }
                Some(number) => {
                    self.received += 1;
                    tally.success(clock.latency(number, now));
                }
                None if line.starts_with(MARKER) => {}
                None if line.starts_with(b"FATAL ") => bail!("{}", String::from_utf8_lossy(line)),
                None => tally.error("an event came for something that was not stored"),
            }
        }
        Ok(used)
    }

    fn received(&self) -> usize {
        self.received
    }
}

#[test]
fn only_the_exact_line_counts_and_only_once() {
    let expected = Expected {
        start: "+ //u/a//w/".into(),
        lines: vec!["+ //u/a//w/0/|/x".into(), "+ //u/a//w/1/|/y".into()],
    };
    let (mut watcher, mut tally) =
        (Watcher { expected: &expected, seen: vec![false; 2], received: 0 }, Tally::default());
    let bytes = "+ //u/a//w/1/|/y\n⋯🖧: B\n+ //u/a//w/1/|/y\n+ //u/a//w/0/|/z\n+ //u".as_bytes();
    let used = watcher.on_input(bytes, &Clock::new(2), Instant::now(), &mut tally).unwrap();
    assert_eq!(
        (bytes.len() - used, watcher.received, tally.latency_ns.len(), tally.errors),
        (5, 1, 1, 2)
    );
    assert!(
        watcher.on_input(b"FATAL BUSY slow\n", &Clock::new(2), Instant::now(), &mut tally).is_err()
    );
}
