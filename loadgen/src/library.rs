//! GETs through the library's async client, to compare it with the generator's own engine.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use hppr::client::Identity;
use hppr::client::tokio::Client;
use hppr::packet::Urc;

use crate::options::Options;

#[derive(clap::Args)]
pub struct Arguments {
    /// The folder of the seeded objects, with its closing slash
    folder: String,
    /// How many of them to draw from
    count: usize,
}

/// One task, one connection. Gives the checked answers a second.
pub fn run(options: &Options, Arguments { folder, count }: &Arguments) -> Result<f64> {
    let via = options.via.as_ref().context("give --via")?;
    let addresses = (0..*count)
        .map(|number| format!("{folder}{number}").parse())
        .collect::<Result<Vec<Urc>, _>>()?;
    ensure!(!addresses.is_empty(), "there are no objects to read");
    let (time, depth) = (options.duration.unwrap_or(Duration::from_secs(5)), options.depth.get());
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (client, started) = (Client::connect(via, Identity::Anyone).await?, Instant::now());
        let drawn = std::iter::from_fn(|| {
            fastrand::choice(&addresses).filter(|_| started.elapsed() < time)
        });
        let answers =
            stream::iter(drawn).map(|address| client.get(address)).buffer_unordered(depth);
        let total = answers.try_fold(0_u64, async |total, _| Ok(total + 1)).await?;
        Ok(total as f64 / started.elapsed().as_secs_f64())
    })
}
