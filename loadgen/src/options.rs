//! The flags that every load shares.

use std::env::VarError;
use std::num::{NonZeroU32, NonZeroUsize};
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hppr::packet::MAX_DATA_BYTES;
use hppr::wire::{Flow, SOCKET_FILE, Scheme, Via};

use crate::engine::{Endpoint, Plan, Signatures};
use crate::login::Login;

const MAX_SECONDS: f64 = 30.0 * 86_400.0;

#[derive(Clone, clap::Args)]
pub struct Options {
    /// The endpoint to measure [default: the socket of --repo, HPPR_HOME, or tcp+127.0.0.1:4777]
    #[arg(long, global = true)]
    pub via: Option<Via>,
    /// Who writes: anyone, 'ring1:NAME|PASSWORD or SECRET' or 'ring2:GROUP|SECRET'
    /// [default: ring0 with --repo, HPPR_SIGNER, or anyone]
    #[arg(long, global = true, value_name = "ID")]
    pub signer: Option<String>,
    /// Write as ring0, with the key and the socket in this data folder
    #[arg(long, global = true, value_name = "DIR")]
    pub repo: Option<PathBuf>,

    /// Requests to sign ahead. A fresh run sends each once
    #[arg(short = 'n', long, global = true, default_value = "100000")]
    pub requests: NonZeroUsize,
    /// Stop sending after this long
    #[arg(long, global = true, value_name = "SECONDS", value_parser = positive_seconds)]
    pub duration: Option<Duration>,
    /// Send this many requests a second, and count latency from when each was due
    #[arg(long, global = true, value_name = "N", value_parser = rate)]
    pub rate: Option<f64>,
    /// Connections, or UDP sockets
    #[arg(short, long, global = true, default_value = "64")]
    connections: NonZeroUsize,
    /// Requests in flight on each connection
    #[arg(short, long, global = true, default_value = "1")]
    pub depth: NonZeroUsize,
    /// Threads that share the connections
    #[arg(short, long, global = true, default_value = "1")]
    threads: NonZeroUsize,
    /// Keys that sign as anyone. A session keeps to one key
    #[arg(long, global = true, default_value = "64")]
    signers: NonZeroUsize,
    /// What the keys of --signers and --writers derive from
    /// [default: 0, or random keys if each request has its own signer]
    #[arg(long, global = true, value_name = "N")]
    key_seed: Option<u64>,
    /// Count a request as lost after this long [default: 1 for udp, else 30]
    #[arg(long, global = true, value_name = "SECONDS", value_parser = positive_seconds)]
    timeout: Option<Duration>,
    /// The most memory that signed requests may take
    #[arg(long, global = true, default_value = "2048", value_name = "MIB")]
    max_memory: NonZeroU32,

    /// Coordinates to read or write
    #[arg(long, global = true, default_value = "10000")]
    pub objects: NonZeroUsize,
    /// Data in each object, with an optional K or M
    #[arg(long, global = true, default_value = "1K", value_name = "BYTES", value_parser = size)]
    pub size: usize,
    /// The group and API that hold the objects
    #[arg(long, global = true, default_value = "//u/loadgen", value_name = "//GROUP/API")]
    pub prefix: String,

    /// Report the CPU time of this process, with all its threads
    #[arg(long, global = true, value_name = "PID")]
    pub server_pid: Option<u32>,
    /// Go on counting the server's CPU time for this long after the last answer
    #[arg(long, global = true, default_value = "0", value_name = "SECONDS", value_parser = seconds)]
    settle: Duration,
    /// Print the result as one line of JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Write each second's latencies as an HdrHistogram interval log
    #[arg(long, global = true, value_name = "FILE")]
    pub hdr_log: Option<PathBuf>,

    /// How often a sweep or comparison has already run its load on this server.
    #[arg(skip)]
    pub earlier_runs: usize,
}

impl Options {
    /// The endpoint to measure.
    pub fn via(&self) -> Result<Via> {
        match (self.via.clone().or_else(|| self.repo_socket()), variable("HPPR_HOME")?) {
            (Some(via), _) => Ok(via),
            (None, Some(text)) => text.parse().context("HPPR_HOME"),
            (None, None) => Ok(Via::at(Scheme::Tcp, ([127, 0, 0, 1], 4777).into())),
        }
    }

    pub fn repo_socket(&self) -> Option<Via> {
        self.repo.as_ref().map(|folder| Via::unix(folder.join(SOCKET_FILE)))
    }

    /// Who seeds and stores.
    pub fn writer(&self) -> Result<Login> {
        match (&self.signer, &self.repo, variable("HPPR_SIGNER")?) {
            (Some(text), ..) => Login::parse(text).context("--signer"),
            (None, Some(folder), _) => Login::ring0(folder),
            (None, None, Some(text)) => Login::parse(&text).context("HPPR_SIGNER"),
            (None, None, None) => Ok(Login::Anyone),
        }
    }

    /// The timed run that the flags ask for.
    pub fn plan(&self, login: Login, signatures: Signatures) -> Result<Plan> {
        let via = self.via()?;
        Endpoint::check(&via)?;
        let flow = via.scheme().flow();
        ensure!(
            flow != Flow::Udp || self.depth.get() == 1,
            "UDP answers carry no request id, so --depth must be 1: raise --connections instead"
        );
        ensure!(
            flow == Flow::Session || login.is_anyone(),
            "{via} has no sessions, so its requests can only act as anyone"
        );
        ensure!(
            signatures != Signatures::Replayed || self.duration.is_some(),
            "--replay never runs out of requests, so it needs --duration"
        );
        let connections = self.connections.min(self.requests).get();
        Ok(Plan {
            timeout: self.timeout_on(&via),
            via,
            login,
            signatures,
            requests: self.requests.get(),
            duration: self.duration,
            rate: self.rate,
            connections,
            depth: self.depth.get(),
            threads: self.threads.get().min(connections),
            signers: self.signers.get(),
            key_seed: self.key_seed,
            earlier_runs: self.earlier_runs,
            keeps_intervals: self.hdr_log.is_some(),
            max_memory_bytes: self.max_memory_bytes(),
            server_pid: self.server_pid,
            settle: self.settle,
        })
    }

    /// The numbers of the objects from `first` on.
    pub fn range_from(&self, first: usize) -> Result<Range<usize>> {
        let end = first.checked_add(self.objects.get()).filter(|&end| end <= usize::MAX / 2);
        Ok(first..end.context("--first or --objects is too large")?)
    }

    pub fn timeout_on(&self, via: &Via) -> Duration {
        let default = if via.scheme() == Scheme::Udp { 1 } else { 30 };
        self.timeout.unwrap_or(Duration::from_secs(default))
    }

    pub fn max_memory_bytes(&self) -> usize {
        (self.max_memory.get() as usize).saturating_mul(1 << 20)
    }
}

/// Read here and not by clap, because `--repo` comes before the environment.
fn variable(name: &str) -> Result<Option<String>> {
    match std::env::var(name) {
        Err(VarError::NotUnicode(_)) => bail!("{name} is not UTF-8"),
        value => Ok(value.ok().filter(|text| !text.is_empty())),
    }
}

fn seconds(text: &str) -> Result<Duration> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..=MAX_SECONDS).contains(seconds));
    seconds.map(Duration::from_secs_f64).context("expected seconds, up to 30 days")
}

fn positive_seconds(text: &str) -> Result<Duration> {
    Some(seconds(text)?).filter(|time| !time.is_zero()).context("expected more than 0 seconds")
}

pub fn rate(text: &str) -> Result<f64> {
    let rate = text.parse().ok().filter(|rate| (0.01..=1e9).contains(rate));
    rate.context("expected requests a second, from 0.01 to 1e9")
}

fn size(text: &str) -> Result<usize> {
    let (digits, unit) = match (text.strip_suffix(['K', 'k']), text.strip_suffix(['M', 'm'])) {
        (Some(digits), _) => (digits, 1 << 10),
        (_, Some(digits)) => (digits, 1 << 20),
        _ => (text, 1),
    };
    let bytes = digits.parse().ok().and_then(|count: usize| count.checked_mul(unit));
    bytes.filter(|&bytes| bytes <= MAX_DATA_BYTES).context("expected a size from 0 to 32M")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_units_and_stop_at_the_packet_limit() {
        let read = ["0", "1400", "1K", "32M"].map(|text| size(text).unwrap());
        assert_eq!(read, [0, 1400, 1024, 32 << 20]);
        for text in ["", "K", "-1", "1.5K", "33M", "99999999999999999M"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn rates_are_finite_and_positive() {
        assert_eq!(rate("0.5").unwrap(), 0.5);
        assert!(["0", "-1", "nan", "inf", "1e-300", "1k"].iter().all(|text| rate(text).is_err()));
    }

    #[test]
    fn times_are_finite_and_not_negative() {
        assert_eq!(seconds("0.25").unwrap(), Duration::from_millis(250));
        assert!(["-1", "nan", "inf", "1e30", "1s"].iter().all(|text| seconds(text).is_err()));
        assert!(positive_seconds("0").is_err());
    }
}
