//! GETs and STOREs on the same sessions.

use anyhow::{Context, Result};
use hppr::packet::Hash;
use hppr::wire::Response;

use super::get::{Get, Wanted};
use super::store::Store;
use super::writers::Writers;
use crate::engine::{self, Load, Request};
use crate::keys::Keys;
use crate::objects::Objects;
use crate::options::Options;
use crate::report::Report;

#[derive(Clone, clap::Args)]
pub struct Arguments {
    /// The chance that a request is a STORE, from 0 to 1
    #[arg(long, default_value = "0.1", value_name = "SHARE", value_parser = share)]
    write_share: f64,
    /// The objects to read are there from an earlier run
    #[arg(long)]
    no_seed: bool,
    /// Which objects are read: uniform, or zipf[:S] with the exponent S [default for S: 0.99]
    #[allow(rustdoc::broken_intra_doc_links, reason = "it is help text")]
    #[arg(long, default_value = "uniform", value_name = "LAW")]
    keys: Keys,
    #[command(flatten)]
    writers: Writers,
}

pub fn run(options: &Options, arguments: &Arguments) -> Result<Report> {
    // Writes have coordinates of their own, so that each read has exactly one right answer.
    let folder = format!("mixed/{:016x}", fastrand::u64(..));
    let written = Objects::new(&options.prefix, &folder, options.size)?;
    let plan = arguments.writers.plan(options)?;
    let load = Mixed {
        reads: Get::seeded(
            options,
            0,
            arguments.keys,
            (!arguments.no_seed).then(|| plan.via.clone()),
        )?,
        writes: Store(|number| written.new_version(number % options.objects, number)),
        write_share: arguments.write_share,
    };
    let report = Report::mixed(options, &plan, engine::run(&plan, &load)?, arguments.write_share)?;
    Ok(report.with_keys(arguments.keys))
}

fn share(text: &str) -> Result<f64> {
    text.parse().ok().filter(|share| (0.0..=1.0).contains(share)).context("expected 0 to 1")
}

struct Mixed<W> {
    reads: Get,
    writes: W,
    write_share: f64,
}

enum Expected {
    Read(Wanted),
    Write(Hash),
}

impl<W: Load<Expected = Hash>> Load for Mixed<W> {
    type Expected = Expected;

    fn request(&self, number: usize) -> Result<Request<Expected>> {
        if fastrand::f64() < self.write_share {
            let Request { command, argument, expected } = self.writes.request(number)?;
            Ok(Request { command, argument, expected: Expected::Write(expected) })
        } else {
            let Request { command, argument, expected } = self.reads.request(number)?;
            Ok(Request { command, argument, expected: Expected::Read(expected) })
        }
    }

    fn check(&self, expected: &Expected, response: &Response) -> Result<(), &'static str> {
        match expected {
            Expected::Read(wanted) => self.reads.check(wanted, response),
            Expected::Write(hash) => self.writes.check(hash, response),
        }
    }

    fn exact_answer<'e>(&self, expected: &'e Expected) -> Option<&'e [u8]> {
        match expected {
            Expected::Read(wanted) => self.reads.exact_answer(wanted),
            Expected::Write(_) => None,
        }
    }

    fn is_timed_apart(&self, expected: &Expected) -> bool {
        matches!(expected, Expected::Write(_))
    }
}
