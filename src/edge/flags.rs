//! What `--follow` or `--upstream`, and the flags that go with it, say of an edge's origins.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use crate::packet::{Prefix, Verifier};
use crate::repo::Route;
use crate::wire::Via;

/// The group of a server's own accounts.
const OWN_GROUP: &str = "//repo/";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum EdgeKind {
    Full,
    Cache,
}

/// The name of its flag.
impl fmt::Display for EdgeKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Full { "follow" } else { "upstream" })
    }
}

/// `[PREFIX=]VALUE`.
#[derive(Debug, Clone)]
pub(crate) struct Scoped<T> {
    pub(crate) prefix: Option<Prefix>,
    pub(crate) value: T,
}

impl<T: FromStr<Err: fmt::Display>> FromStr for Scoped<T> {
    type Err = String;

    /// Both sides may hold `=`, so the first that leaves two good ones divides them.
    fn from_str(text: &str) -> Result<Self, String> {
        let value = |text: &str| match text {
            "" => Err("the value is missing".to_owned()),
            _ => text.parse::<T>().map_err(|error| error.to_string()),
        };
        let scoped = |(at, _): (usize, &str)| {
            let prefix = text[..at].trim().parse::<Prefix>().map_err(|error| error.to_string())?;
            Ok(Self { prefix: Some(prefix), value: value(text[at + 1..].trim_start())? })
        };
        let mut readings =
            text.match_indices('=').filter(|_| text.trim_start().starts_with("//")).map(scoped);
        match readings.next() {
            Some(first) => {
                first.or_else(|fault| readings.find(Result::is_ok).unwrap_or(Err(fault)))
            }
            None => Ok(Self { prefix: None, value: value(text)? }),
        }
    }
}

/// `VIA[,VIA…]`: the ways to one origin, in the order in which they are tried.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct OriginVias(pub(crate) Vec<Via>);

impl FromStr for OriginVias {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim_start().starts_with("//") {
            return Err("expected [PREFIX=]VIA[,VIA…], such as //u/=tcp+origin:4777".into());
        }
        let mut parts: Vec<String> = Vec::new();
        for part in text.split(',') {
            let has_scheme = part.contains('+') && part.trim().parse::<Via>().is_ok();
            // A socket's path may have commas of its own.
            match parts.last_mut().filter(|last| last.starts_with("unix+") && !has_scheme) {
                Some(path) => path.extend([",", part]),
                None => parts.push(part.trim_start().into()),
            }
        }
        let via = |part: &String| part.trim_end().parse::<Via>().map_err(|error| error.to_string());
        parts.iter().map(via).collect::<Result<_, _>>().map(Self)
    }
}

impl fmt::Display for OriginVias {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&Vec::from_iter(self.0.iter().map(Via::to_string)).join(","))
    }
}

pub(crate) struct OriginFlags<'a> {
    pub(crate) kind: EdgeKind,
    /// Each prefix with its origin.
    pub(crate) origins: Vec<(Prefix, OriginVias)>,
    pub(crate) signers: &'a [Scoped<String>],
    pub(crate) verifiers: &'a [Scoped<Verifier>],
    pub(crate) ca_files: &'a [Scoped<PathBuf>],
}

/// The values with the longest prefix that covers an origin's. One without a prefix covers all.
pub(super) fn values_for<'a, T>(values: &'a [Scoped<T>], origin: &Prefix) -> Vec<&'a T> {
    let reach = |scoped: &Scoped<T>| match &scoped.prefix {
        Some(prefix) => prefix.covers(origin.as_str()).then_some(prefix.as_str().len()),
        None => Some(0),
    };
    let longest = values.iter().filter_map(reach).max();
    values
        .iter()
        .filter(|it| longest.is_some() && reach(it) == longest)
        .map(|it| &it.value)
        .collect()
}

impl OriginFlags<'_> {
    fn prefixes(&self) -> impl Iterator<Item = &Prefix> {
        self.origins.iter().map(|(prefix, _)| prefix)
    }

    /// In the order of [`Self::origins`].
    pub(crate) fn routes(&self) -> Vec<Route> {
        let own = OWN_GROUP.parse::<Prefix>().ok().filter(|_| self.kind == EdgeKind::Cache);
        let route = |(prefix, vias): &(Prefix, OriginVias)| {
            let is_inside = |other: &&Prefix| *other != prefix && prefix.covers(other.as_str());
            let mut nested = Vec::from_iter(self.prefixes().chain(&own).filter(is_inside).cloned());
            nested.sort();
            Route { prefix: prefix.clone(), nested, origin: vias.to_string() }
        };
        self.origins.iter().map(route).collect()
    }

    /// What anyone may read at an origin is no secret here, and all else is.
    pub(crate) fn public_rules(&self) -> Vec<String> {
        let is_public =
            |prefix: &Prefix| values_for(self.signers, prefix).iter().all(|it| *it == "anyone");
        let rule = |prefix: &Prefix| {
            let lies_in_public =
                self.prefixes().any(|wider| wider.covers(prefix.as_str()) && is_public(wider));
            lies_in_public
                .then(|| format!("{} {prefix}", if is_public(prefix) { "r.l" } else { "d.d" }))
        };
        let mut rules = Vec::from_iter(self.prefixes().filter_map(rule));
        if self.prefixes().any(|prefix| *prefix == Prefix::root() && is_public(prefix))
            && self.kind == EdgeKind::Cache
        {
            rules.push(format!("d.d {OWN_GROUP}"));
        }
        rules
    }

    /// A flag whose values are each well formed and yet cannot work, with the reason.
    pub(crate) fn conflict(&self) -> Option<(String, String)> {
        for prefix in self.prefixes() {
            let problem = if self.prefixes().filter(|other| *other == prefix).count() > 1 {
                format!("names {prefix} twice; give one origin's vias together, with commas")
            } else if self.kind == EdgeKind::Cache && prefix.as_str().starts_with(OWN_GROUP) {
                format!("cannot be for {prefix}, since the group 'repo' is the edge's own")
            } else if self.kind == EdgeKind::Cache && prefix.as_str().contains('|') {
                format!("needs a prefix of whole keys, and {prefix} has '|'")
            } else {
                continue;
            };
            return Some((self.kind.to_string(), problem));
        }
        (self.conflict_in("signer", self.signers, true))
            .or_else(|| self.conflict_in("verifier", self.verifiers, false))
            .or_else(|| self.conflict_in("ca-file", self.ca_files, true))
    }

    fn conflict_in<T>(
        &self,
        name: &str,
        values: &[Scoped<T>],
        takes_one: bool,
    ) -> Option<(String, String)> {
        let is_unused =
            |scope: &&Prefix| !self.prefixes().any(|origin| scope.covers(origin.as_str()));
        let unused = values.iter().filter_map(|it| it.prefix.as_ref()).find(is_unused);
        let twice =
            self.prefixes().find(|origin| takes_one && values_for(values, origin).len() > 1);
        let problem = match (unused, twice) {
            (Some(scope), _) => format!("is for {scope}, and no origin has that prefix"),
            (_, Some(origin)) => {
                format!("is given twice for {origin}; start each with its PREFIX=")
            }
            _ => return None,
        };
        Some((format!("{}-{name}", self.kind), problem))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parts(text: &str) -> (String, Vec<String>) {
        let Scoped::<OriginVias> { prefix, value } = text.parse().unwrap();
        (
            prefix.map(|it| it.to_string()).unwrap_or_default(),
            value.0.iter().map(Via::to_string).collect(),
        )
    }

    #[test]
    fn prefixes_and_paths_may_hold_the_signs_that_divide_them() {
        for (text, prefix, vias) in [
            ("tcp+a:1, tcp+b:2", "", &["tcp+a:1", "tcp+b:2"][..]),
            (" //u = tcp+a:1", "//u/", &["tcp+a:1"]),
            ("//u/a//k=v/=tcp+a:1", "//u/a//k=v/", &["tcp+a:1"]),
            ("//g/=unix+/x=y,z/s,unix+/t", "//g/", &["unix+/x=y,z/s", "unix+/t"]),
        ] {
            assert_eq!(parts(text), (prefix.into(), vias.iter().map(|&it| it.into()).collect()));
        }
        for text in ["//u/", "//u/=", "tcp+a:1,", "/u/=tcp+a:1", "//u/=tcp://a"] {
            assert!(text.parse::<Scoped<OriginVias>>().is_err(), "{text}");
        }
    }

    #[test]
    fn only_what_is_read_as_anyone_becomes_public() {
        let origin = |prefix: &str| (prefix.parse().unwrap(), "tcp+a:1".parse().unwrap());
        let signers = ["//u/staff/=ring1:e|x=y", "//lab/=ring1:e|z"].map(|it| it.parse().unwrap());
        let flags = OriginFlags {
            kind: EdgeKind::Cache,
            origins: ["//u/", "//u/staff/", "//lab/"].map(origin).into(),
            signers: &signers,
            verifiers: &[],
            ca_files: &[],
        };
        assert_eq!(flags.public_rules(), ["r.l //u/", "d.d //u/staff/"]);
        assert_eq!(values_for(&signers, &flags.origins[1].0), ["ring1:e|x=y"]);
    }
}
