//! What became of the requests. Each one sent ends as a success, a refusal, an error or a loss.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hdrhistogram::Histogram;
use hppr::wire::{Refusal, RefusalKind};

use super::Plan;
use super::intervals::Intervals;
use crate::progress::Phase;

/// It divides a second, so that a tick also falls on the start of each interval.
const TICK: Duration = Duration::from_millis(100);
const MAX_LATENCY_NS: u64 = 3_600_000_000_000;
const MAX_FAULT_CHARS: usize = 300;

pub struct Tally {
    pub sent: u64,
    /// One value for each success.
    pub latency_ns: Histogram<u64>,
    /// Those of them that the load wants to report apart.
    pub apart_latency_ns: Histogram<u64>,
    /// Counts by type word.
    pub refusals: BTreeMap<&'static str, u64>,
    pub errors: u64,
    pub lost: u64,
    pub broken_connections: u64,
    pub received_bytes: u64,
    /// An example of each kind of fault that happened.
    pub first_faults: BTreeMap<&'static str, String>,
    /// The successes again, if they are to be logged.
    pub intervals: Option<Intervals>,
    ticker: Option<Ticker>,
}

struct Ticker {
    start: Instant,
    next_at: Instant,
    /// How many outcomes the progress line knows of.
    shown: u64,
}

pub(super) fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(MAX_LATENCY_NS, 3).expect("the bounds are valid")
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            sent: 0,
            latency_ns: histogram(),
            apart_latency_ns: histogram(),
            refusals: BTreeMap::new(),
            errors: 0,
            lost: 0,
            broken_connections: 0,
            received_bytes: 0,
            first_faults: BTreeMap::new(),
            intervals: None,
            ticker: None,
        }
    }
}

impl Tally {
    /// For one thread of a run that began at `start`. The thread must call [`Self::tick`].
    pub fn timed(plan: &Plan, start: Instant) -> Self {
        Self {
            intervals: plan.keeps_intervals.then(Intervals::new),
            ticker: Some(Ticker { start, next_at: start, shown: 0 }),
            ..Self::default()
        }
    }

    /// Dates the outcomes that follow, and feeds the progress line. Mostly one comparison.
    pub fn tick(&mut self, now: Instant) {
        let Some(ticker) = self.ticker.as_mut().filter(|ticker| now >= ticker.next_at) else {
            return;
        };
        let elapsed = now - ticker.start;
        ticker.next_at = ticker.start + TICK * (elapsed.div_duration_f64(TICK) as u32 + 1);
        let refused: u64 = self.refusals.values().sum();
        let ended = self.latency_ns.len() + refused + self.errors + self.lost;
        Phase::Running.advance(ended - std::mem::replace(&mut ticker.shown, ended));
        if let Some(intervals) = &mut self.intervals {
            intervals.move_to(elapsed);
        }
    }

    pub fn success(&mut self, latency: Duration) {
        let nanos = latency.as_nanos().try_into().unwrap_or(u64::MAX);
        self.latency_ns.saturating_record(nanos);
        if let Some(intervals) = &mut self.intervals {
            intervals.record(nanos);
        }
    }

    pub fn success_apart(&mut self, latency: Duration) {
        self.success(latency);
        self.apart_latency_ns.saturating_record(latency.as_nanos().try_into().unwrap_or(u64::MAX));
    }

    pub fn refusal(&mut self, refusal: &Refusal) {
        let word = if refusal.kind == RefusalKind::Other { "OTHER" } else { refusal.kind.word() };
        *self.refusals.entry(word).or_default() += 1;
        self.note("refusal", refusal);
    }

    pub fn error(&mut self, cause: impl Display) {
        self.errors += 1;
        self.note("error", cause);
    }

    pub fn losses(&mut self, count: usize, cause: impl Display) {
        if count > 0 {
            self.lost += count as u64;
            self.note("loss", cause);
        }
    }

    pub fn broken_connection(&mut self, cause: impl Display) {
        self.broken_connections += 1;
        self.note("break", cause);
    }

    fn note(&mut self, kind: &'static str, cause: impl Display) {
        let text = || format!("{cause:#}").chars().take(MAX_FAULT_CHARS).collect();
        self.first_faults.entry(kind).or_insert_with(text);
    }

    pub fn merge(mut self, other: Self) -> Result<Self> {
        self.sent += other.sent;
        self.latency_ns.add(other.latency_ns).context("cannot merge latencies")?;
        self.apart_latency_ns.add(other.apart_latency_ns).context("cannot merge latencies")?;
        if let Some(theirs) = other.intervals {
            self.intervals.get_or_insert_with(Intervals::new).merge(theirs);
        }
        self.errors += other.errors;
        self.lost += other.lost;
        self.broken_connections += other.broken_connections;
        self.received_bytes += other.received_bytes;
        for (word, count) in other.refusals {
            *self.refusals.entry(word).or_default() += count;
        }
        for (kind, text) in other.first_faults {
            self.note(kind, text);
        }
        Ok(self)
    }
}
