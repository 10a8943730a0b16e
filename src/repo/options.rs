//! How a repository is set up.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use super::route::Route;
use crate::packet::{Coordinate, Prefix};
use crate::sign::Kernel;

#[derive(Debug, Clone)]
pub(crate) struct Options {
    pub(crate) shard_count: usize,
    /// For all shards together.
    pub(crate) cache_bytes: usize,
    pub(crate) buffer_bytes: usize,
    /// For each shard.
    pub(crate) signer_table_bytes: usize,
    pub(crate) signature_kernel: Kernel,
    /// Those at the start. The repository has the ones in force.
    pub(crate) limits: Limits,
    /// What an edge copies from its origin.
    pub(crate) followed: Vec<Prefix>,
    /// What a cache edge asks its origins for.
    pub(crate) upstreams: Vec<Route>,
}

/// The options that can change while the repository is served.
#[derive(Debug, Clone, Default)]
pub(crate) struct Limits {
    /// The part of the buffers that one request or response may use.
    pub(crate) connection_bytes: usize,
    pub(crate) max_tai_ahead: Duration,
    /// How long a request may wait for room.
    pub(crate) request_time: Duration,
    pub(crate) joins_per_minute: u64,
    pub(crate) quotas: Vec<Quota>,
    /// `None` if gc runs only when it is asked for.
    pub(crate) gc: Option<GcSchedule>,
}

#[derive(Debug, Clone)]
pub(crate) struct GcSchedule {
    pub(crate) every: Duration,
    pub(crate) grace: Duration,
    pub(crate) keep: Vec<Keep>,
}

/// How much of each key's history stays under a prefix: `PREFIX=COUNT` or `PREFIX=AGE`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Keep {
    pub(super) prefix: Prefix,
    pub(super) newest: usize,
    pub(super) age: Option<Duration>,
}

impl FromStr for Keep {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = "expected PREFIX=COUNT or PREFIX=AGE, such as //u/logs/=10 or //u/logs/=30d";
        let (prefix, rule) = text.rsplit_once('=').ok_or(wrong)?;
        let prefix: Prefix = prefix.trim().parse().map_err(|error| format!("{error}"))?;
        if prefix.as_str().contains('|') {
            return Err("the prefix must name whole keys, without '|'".into());
        }
        match (rule.trim().parse(), humantime::parse_duration(rule.trim())) {
            (Ok(0), _) => Err("a key's tip always stays, so the least count is 1".into()),
            (Ok(newest), _) => Ok(Self { prefix, newest, age: None }),
            (_, Ok(age)) => Ok(Self { prefix, newest: 1, age: Some(age) }),
            _ => Err(wrong.into()),
        }
    }
}

impl fmt::Display for Keep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.age {
            Some(age) => write!(f, "{}={}", self.prefix, humantime::format_duration(age)),
            None => write!(f, "{}={}", self.prefix, self.newest),
        }
    }
}

/// `GROUP=SIZE`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Quota {
    pub(super) group: String,
    pub(super) bytes: u64,
}

impl FromStr for Quota {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = "expected GROUP=SIZE, such as lab=10GiB";
        let (group, size) = text.rsplit_once('=').ok_or(wrong)?;
        let group = group.trim().trim_matches('/');
        Coordinate::new(group, "a", "k").map_err(|error| error.to_string())?;
        Ok(Self {
            group: group.into(),
            bytes: parse_size::parse_size(size.trim()).map_err(|_| wrong)?,
        })
    }
}

impl fmt::Display for Quota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.group, self.bytes)
    }
}
