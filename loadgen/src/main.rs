//! `hppr-loadgen`: measures any HPPR server through the protocol alone.

mod cpu;
mod engine;
mod hdr_log;
mod keys;
mod library;
mod loads;
mod login;
mod objects;
mod options;
mod probe;
mod progress;
mod report;
mod series;

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use hdr_log::HdrLog;
use series::{compare, sweep};

/// The run took place, but not every request succeeded.
const EXIT_FAULTS: u8 = 3;

/// Puts an HPPR server under load, checks its answers, and reports rates and latencies.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(flatten)]
    options: options::Options,
    #[command(subcommand)]
    task: Task,
}

#[derive(clap::Subcommand)]
enum Task {
    #[command(flatten)]
    Load(loads::Choice),
    /// Only store the objects that get and mixed read
    Seed(loads::seed::Arguments),
    /// Run get (the default), store or mixed at several fixed rates, and plot latency against load
    Sweep(sweep::Arguments),
    /// Run a load on two servers in turn, and give the medians and their ratio
    Compare(Box<compare::Arguments>),
    /// Print the GETs a second of one task with the async client
    #[command(hide = true)]
    LibraryGet(library::Arguments),
    #[command(flatten)]
    Manual(hppr::manual::Manual),
}

fn main() -> ExitCode {
    run(&Arguments::parse()).unwrap_or_else(|error| {
        eprintln!("hppr-loadgen: {error:#}");
        ExitCode::FAILURE
    })
}

fn run(arguments: &Arguments) -> Result<ExitCode> {
    // If this fails, the connection that meets the limit reports it.
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });

    let options = &arguments.options;
    let mut log = HdrLog::create(options.hdr_log.as_deref())?;
    let is_clean = match &arguments.task {
        Task::Load(load) => print(options, log.add(None, load.run(options)?)?)?.is_clean(),
        Task::Sweep(steps) => print(options, sweep::run(options, steps, &mut log)?)?.is_clean(),
        Task::Compare(sides) => print(options, compare::run(options, sides, &mut log)?)?.is_clean(),
        Task::Seed(seed) => print(options, loads::seed::run(options, seed)?).map(|_| true)?,
        Task::LibraryGet(objects) => {
            print(options, library::run(options, objects)?).map(|_| true)?
        }
        Task::Manual(manual) => manual.write::<Arguments>().map(|()| true)?,
    };
    Ok(if is_clean { ExitCode::SUCCESS } else { ExitCode::from(EXIT_FAULTS) })
}

fn print<R: Display + serde::Serialize>(options: &options::Options, result: R) -> Result<R> {
    let text = if options.json { serde_json::to_string(&result)? } else { result.to_string() };
    writeln!(std::io::stdout(), "{}", text.trim_end())?;
    Ok(result)
}

#[test]
fn flags_are_consistent() {
    <Arguments as clap::CommandFactory>::command().debug_assert();
}
