//! A run's result, as text and as JSON.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Context, Result};
use hdrhistogram::Histogram;
use serde::Serialize;

use crate::engine::{Measured, Plan, Schedule, Signatures, Tally, Timeline};
use crate::keys::Keys;
use crate::options::Options;

#[derive(Serialize)]
pub struct Report {
    load: &'static str,
    via: String,
    signatures: &'static str,
    /// Tells what `skipped` signatures hide.
    replayed: bool,
    signers: usize,
    connections: usize,
    depth: usize,
    threads: usize,
    objects: usize,
    size: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    keys: Option<String>,
    seconds: f64,
    sent: u64,
    succeeded: u64,
    refused: u64,
    errors: u64,
    lost: u64,
    broken_connections: u64,
    refusals: BTreeMap<&'static str, u64>,
    pub first_faults: BTreeMap<&'static str, String>,
    pub per_second: f64,
    received_bytes: u64,
    data_bytes_per_second: f64,
    pub latency_us: Option<Latency>,
    #[serde(skip_serializing_if = "Option::is_none")]
    write_latency_us: Option<Latency>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lag_p99_in_writes: Option<f64>,
    #[serde(flatten)]
    offer: Option<Offer>,
    #[serde(flatten)]
    mix: Option<Mix>,
    generator_cpu_seconds: Option<f64>,
    server_cpu_seconds: Option<f64>,
    pub per_server_cpu_second: Option<f64>,
    #[serde(skip)]
    pub timeline: Option<Timeline>,
}

/// What a fixed rate asked for.
#[derive(Serialize)]
struct Offer {
    offered_per_second: f64,
    offered: u64,
    unsent: u64,
}

#[derive(Serialize)]
struct Mix {
    write_share: f64,
    gets: u64,
    stores: u64,
    get_latency_us: Option<Latency>,
    store_latency_us: Option<Latency>,
}

#[derive(Serialize)]
pub struct Latency {
    min: f64,
    mean: f64,
    pub p50: f64,
    p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Latency {
    fn of(nanos: &Histogram<u64>) -> Option<Self> {
        let micros = |quantile| nanos.value_at_quantile(quantile) as f64 / 1e3;
        (!nanos.is_empty()).then(|| Self {
            min: nanos.min() as f64 / 1e3,
            mean: nanos.mean() / 1e3,
            p50: micros(0.5),
            p90: micros(0.9),
            p99: micros(0.99),
            p999: micros(0.999),
            max: micros(1.0),
        })
    }
}

impl fmt::Display for Latency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { min, p50, p90, p99, p999, max, .. } = self;
        write!(f, "min {min:.0}, p50 {p50:.0}, p90 {p90:.0}, p99 {p99:.0}, ")?;
        write!(f, "p99.9 {p999:.0}, max {max:.0}")
    }
}

impl Report {
    pub fn new(load: &'static str, options: &Options, plan: &Plan, run: Measured) -> Self {
        Self::fanned_out(load, options, plan, run, 1)
    }

    pub fn mixed(options: &Options, plan: &Plan, run: Measured, write_share: f64) -> Result<Self> {
        let (mut gets, stores) = (run.tally.latency_ns.clone(), &run.tally.apart_latency_ns);
        gets.subtract(stores).context("cannot separate the latencies")?;
        let mix = Mix {
            write_share,
            gets: gets.len(),
            stores: stores.len(),
            get_latency_us: Latency::of(&gets),
            store_latency_us: Latency::of(stores),
        };
        Ok(Self { mix: Some(mix), ..Self::new("mixed", options, plan, run) })
    }

    /// For a load that counts each request of its schedule `copies` times.
    pub fn fanned_out(
        load: &'static str,
        options: &Options,
        plan: &Plan,
        mut run: Measured,
        copies: usize,
    ) -> Self {
        let timeline = run.take_timeline();
        let mut tally = run.tally;
        let offer = plan.rate.map(|rate| {
            let offered = Schedule::count(plan).saturating_mul(copies) as u64;
            let unsent = offered.saturating_sub(tally.sent);
            Offer { offered_per_second: rate * copies as f64, offered, unsent }
        });
        if let Some(Offer { unsent: unsent @ 1.., .. }) = offer {
            tally.first_faults.insert("backlog", format!("{unsent} requests were never sent"));
        }
        let succeeded = tally.latency_ns.len();
        let seconds = run.elapsed.as_secs_f64();
        let server_cpu_seconds = run.server_cpu.map(|time| time.as_secs_f64());
        let rate = |seconds: f64| (seconds > 0.0).then(|| succeeded as f64 / seconds);
        Self {
            load,
            via: plan.via.to_string(),
            signatures: match plan.signatures {
                Signatures::Fresh => "fresh",
                Signatures::Replayed => "replayed",
                Signatures::None => "none",
            },
            replayed: plan.signatures == Signatures::Replayed,
            signers: plan.signer_count(),
            connections: plan.connections,
            depth: plan.depth,
            threads: plan.threads,
            objects: options.objects.get(),
            size: options.size,
            keys: None,
            seconds,
            sent: tally.sent,
            succeeded,
            refused: tally.refusals.values().sum(),
            errors: tally.errors,
            lost: tally.lost,
            broken_connections: tally.broken_connections,
            per_second: rate(seconds).unwrap_or(0.0),
            received_bytes: tally.received_bytes,
            data_bytes_per_second: rate(seconds).unwrap_or(0.0) * options.size as f64,
            latency_us: Latency::of(&tally.latency_ns),
            write_latency_us: None,
            lag_p99_in_writes: None,
            offer,
            mix: None,
            generator_cpu_seconds: run.generator_cpu.map(|time| time.as_secs_f64()),
            server_cpu_seconds,
            per_server_cpu_second: server_cpu_seconds.and_then(rate),
            refusals: tally.refusals,
            first_faults: tally.first_faults,
            timeline,
        }
    }

    /// For a load whose objects `--objects` does not count.
    pub fn with_objects(self, objects: usize) -> Self {
        Self { objects, ..self }
    }

    /// For a load whose latency is an edge's lag behind these durable writes.
    pub fn with_writes(self, writes: &Tally) -> Self {
        let write_latency_us = Latency::of(&writes.latency_ns);
        let both = self.latency_us.as_ref().zip(write_latency_us.as_ref());
        let lag_p99_in_writes = both.map(|(lag, write)| lag.p99 / write.p50);
        Self { write_latency_us, lag_p99_in_writes, ..self }
    }

    pub fn with_keys(self, keys: Keys) -> Self {
        Self { keys: Some(keys.to_string()), ..self }
    }

    pub fn with_signatures_skipped(self, is_skipped: bool) -> Self {
        Self { signatures: if is_skipped { "skipped" } else { self.signatures }, ..self }
    }

    pub fn offered_per_second(&self) -> Option<f64> {
        self.offer.as_ref().map(|offer| offer.offered_per_second)
    }

    /// The requests that were due and did not succeed.
    pub fn failed(&self) -> u64 {
        self.refused + self.errors + self.lost + self.offer.as_ref().map_or(0, |offer| offer.unsent)
    }

    /// What ran, in one line.
    pub fn summary(&self) -> String {
        let Self { load, via, size, connections, depth, signatures, .. } = self;
        let keys = self.keys_clause();
        format!(
            "{load} on {via}, {size} bytes{keys}, {connections} connections, {depth} deep, \
             {signatures} signatures"
        )
    }

    fn keys_clause(&self) -> String {
        self.keys.as_ref().map(|keys| format!(", {keys} keys")).unwrap_or_default()
    }

    /// Whether nothing went wrong.
    pub fn is_clean(&self) -> bool {
        self.first_faults.is_empty()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { load, via, objects, size, connections, depth, threads, .. } = self;
        let keys = self.keys_clause();
        writeln!(f, "load        {load} on {via}, {objects} objects of {size} bytes{keys}")?;
        writeln!(f, "shape       connections {connections}, depth {depth}, threads {threads}")?;
        writeln!(f, "signatures  {}, signers {}", self.signatures, self.signers)?;
        let Self { sent, succeeded, refused, errors, lost, seconds, per_second, .. } = self;
        writeln!(
            f,
            "requests    {sent} sent: {succeeded} succeeded, {refused} refused, \
             {errors} errors, {lost} lost"
        )?;
        let mib_per_second = self.received_bytes as f64 / f64::from(1 << 20) / seconds;
        writeln!(
            f,
            "rate        {per_second:.0}/s for {seconds:.2} s, {mib_per_second:.1} MiB/s in"
        )?;
        if let Some(Offer { offered_per_second: rate, offered, unsent }) = self.offer {
            writeln!(f, "offered     {rate}/s, {offered} requests, {unsent} unsent")?;
        }
        writeln!(f, "data        {:.1} MiB/s", self.data_bytes_per_second / f64::from(1 << 20))?;
        if let Some(writes) = &self.write_latency_us {
            writeln!(f, "write µs    {writes}")?;
        }
        if let Some(latency) = &self.latency_us {
            let label = if self.write_latency_us.is_some() { "lag µs" } else { "latency µs" };
            writeln!(f, "{label:11} {latency}")?;
        }
        if let Some(mix) = &self.mix {
            writeln!(f, "mix         {} GETs and {} STOREs succeeded", mix.gets, mix.stores)?;
            for (label, latency) in
                [("GET µs", &mix.get_latency_us), ("STORE µs", &mix.store_latency_us)]
            {
                latency.iter().try_for_each(|latency| writeln!(f, "{label:11} {latency}"))?;
            }
        }
        if let Some(ratio) = self.lag_p99_in_writes {
            writeln!(f, "ratio       the lag's p99 is {ratio:.2} median writes")?;
        }
        if let Some(cpu) = self.generator_cpu_seconds {
            writeln!(f, "generator   {cpu:.2} s of CPU")?;
        }
        match (self.server_cpu_seconds, self.per_server_cpu_second) {
            (Some(cpu), Some(rate)) => {
                writeln!(f, "server      {cpu:.3} s of CPU, {rate:.0} per CPU second")?;
            }
            (Some(_), None) => writeln!(f, "server      too little CPU time to measure")?,
            (None, _) => {}
        }
        if self.broken_connections > 0 {
            writeln!(f, "broken      {} connections", self.broken_connections)?;
        }
        for (word, count) in &self.refusals {
            writeln!(f, "refused     {count} {word}")?;
        }
        self.first_faults.iter().try_for_each(|(kind, text)| writeln!(f, "first {kind}: {text}"))
    }
}
