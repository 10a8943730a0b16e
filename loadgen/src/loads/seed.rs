//! Stores the objects that a load will read.

use std::fmt;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use hppr::wire::{Flow, Via};
use serde::Serialize;

use super::push::push;
use super::store::Store;
use crate::engine::{self, Plan, Signatures};
use crate::objects::{HEAD_BYTES, Objects};
use crate::options::Options;
use crate::progress::Phase;

/// Objects go in batches, so that memory does not grow with their number.
const BATCH_BYTES: usize = 64 << 20;
const CONNECTIONS: usize = 8;
/// Enough for many writes to share a sync, and few enough not to be told `BUSY`.
const IN_FLIGHT_BYTES_EACH: usize = 64 << 10;

#[derive(Clone, clap::Args)]
pub struct Arguments {
    /// The number of the first object
    #[arg(long, default_value = "0", value_name = "N")]
    first: usize,
    /// Give each object a random key of 20 bytes, right under --prefix
    #[arg(long)]
    random_keys: bool,
}

#[derive(Serialize)]
pub struct Seeded {
    load: &'static str,
    via: String,
    first: usize,
    objects: usize,
    size: usize,
    command: &'static str,
    /// STORE does not tell.
    new: Option<usize>,
    seconds: f64,
}

impl fmt::Display for Seeded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { via, first, objects, size, command, seconds, .. } = self;
        write!(f, "seeded      {objects} objects of {size} bytes from number {first} ")?;
        write!(f, "on {via}, by {command} in {seconds:.2} s")?;
        self.new.iter().try_for_each(|new| write!(f, ", {new} new"))
    }
}

pub fn run(options: &Options, &Arguments { first, random_keys }: &Arguments) -> Result<Seeded> {
    let (via, size, start) = (options.via()?, options.size, Instant::now());
    let objects =
        Objects::for_reading(&options.prefix, size)?.with_random_keys(&options.prefix, random_keys);
    let new = seed(options, via.clone(), &objects, options.range_from(first)?)
        .context("seeding failed")?;
    Ok(Seeded {
        load: "seed",
        via: via.to_string(),
        first,
        objects: options.objects.get(),
        size,
        command: if new.is_some() { "EXCHANGE" } else { "STORE" },
        new,
        seconds: start.elapsed().as_secs_f64(),
    })
}

/// Gives how many objects were new, if they went by EXCHANGE.
pub fn seed(
    options: &Options,
    via: Via,
    objects: &Objects,
    range: Range<usize>,
) -> Result<Option<usize>> {
    ensure!(
        via.scheme().flow() == Flow::Session,
        "{via} cannot write: give --repo, a tcp or unix --seed-via, or --no-seed"
    );
    let request_bytes = options.size + HEAD_BYTES;
    let mut plan = Plan {
        timeout: options.timeout_on(&via),
        via,
        login: options.writer()?,
        signatures: Signatures::Fresh,
        requests: 0,
        duration: None,
        rate: None,
        connections: 0,
        depth: IN_FLIGHT_BYTES_EACH.div_ceil(request_bytes),
        threads: 1,
        signers: 1,
        key_seed: None,
        earlier_runs: 0,
        keeps_intervals: false,
        max_memory_bytes: usize::MAX,
        server_pid: None,
        settle: Duration::ZERO,
    };
    // A slow sync is no reason to give up, however soon a measured request counts as lost.
    plan.timeout = plan.timeout.max(Duration::from_secs(30));
    let _line = Phase::Seeding.show(Some(range.len()));
    if let Some(new) = push(&plan, objects, range.clone())? {
        return Ok(Some(new));
    }
    let batch = BATCH_BYTES / request_bytes;
    for first in range.clone().step_by(batch) {
        plan.requests = batch.min(range.end - first);
        plan.connections = CONNECTIONS.min(plan.requests);
        let tally = engine::run(&plan, &Store(|number| objects.seeded(first + number)))?.tally;
        if let Some(refusal) = tally.first_faults.get("refusal") {
            bail!("{refusal} (--repo or --signer must give write access to {})", options.prefix);
        }
        if let Some(fault) = tally.first_faults.values().next() {
            bail!("{fault}");
        }
        Phase::Seeding.advance(tally.sent);
    }
    Ok(None)
}
