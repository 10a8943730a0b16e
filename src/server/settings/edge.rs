//! What the settings say of an edge's origins and its cache.

use super::declared::Settings;
use crate::edge::{CacheOptions, EdgeError, EdgeKind, Origin, OriginFlags, OriginVias, Scoped};
use crate::packet::Prefix;
use crate::repo::Route;

/// A cache edge's own packets take one part in this many of its memory.
const OWN_CACHE_SHARE: usize = 64;

fn default_prefix() -> Vec<Prefix> {
    Vec::from_iter("//u/".parse())
}

/// Without those that another of them covers.
fn outermost(mut prefixes: Vec<Prefix>) -> Vec<Prefix> {
    prefixes.sort();
    prefixes.dedup_by(|later, earlier| earlier.covers(later.as_str()));
    prefixes
}

/// Each prefix with its origin. One that names none is for all of `unnamed`.
fn by_prefix(origins: &[Scoped<OriginVias>], unnamed: &[Prefix]) -> Vec<(Prefix, OriginVias)> {
    let pairs = origins.iter().flat_map(|Scoped { prefix, value }| {
        let prefixes = prefix.as_ref().map_or(unnamed, std::slice::from_ref);
        prefixes.iter().map(|prefix| (prefix.clone(), value.clone()))
    });
    pairs.collect()
}

impl Settings {
    /// Whether it answers with the packets of other servers.
    #[doc(hidden)]
    pub fn is_edge(&self) -> bool {
        self.origin_flags().is_some()
    }

    /// The field `follow` has the flag's first via. A program that changes it has the last word.
    fn follow_origins(&self) -> Vec<Scoped<OriginVias>> {
        let given = &self.every_follow.0;
        if self.follow.as_ref() == given.first().and_then(|first| first.value.0.first()) {
            return given.clone();
        }
        Vec::from_iter(
            self.follow.clone().map(|via| Scoped { prefix: None, value: OriginVias(vec![via]) }),
        )
    }

    pub(super) fn origin_flags(&self) -> Option<OriginFlags<'_>> {
        if !self.upstream.is_empty() {
            return Some(OriginFlags {
                kind: EdgeKind::Cache,
                origins: by_prefix(&self.upstream, &default_prefix()),
                signers: &self.upstream_signer,
                verifiers: &self.upstream_verifier,
                ca_files: &self.upstream_ca_file,
            });
        }
        let unnamed = if self.follow_prefix.is_empty() {
            default_prefix()
        } else {
            outermost(self.follow_prefix.clone())
        };
        self.follow.is_some().then(|| OriginFlags {
            kind: EdgeKind::Full,
            origins: by_prefix(&self.follow_origins(), &unnamed),
            signers: &self.follow_signer,
            verifiers: &self.follow_verifier,
            ca_files: &self.follow_ca_file,
        })
    }

    pub(super) fn edge_conflict(&self) -> Option<(String, String)> {
        let flags = self.origin_flags()?;
        let (name, problem) = if self.follow.is_some() && flags.kind == EdgeKind::Cache {
            ("upstream", "cannot go with --follow; an edge is a cache or a full copy")
        } else if !self.follow_prefix.is_empty()
            && self.follow_origins().iter().all(|it| it.prefix.is_some())
        {
            ("follow-prefix", "has no effect, since each --follow has a prefix of its own")
        } else {
            return flags.conflict();
        };
        Some((name.into(), problem.into()))
    }

    /// It reads the files that these settings name.
    pub(crate) fn origins(&self) -> Result<Option<(EdgeKind, Vec<Origin>)>, EdgeError> {
        self.origin_flags().map(|flags| Ok((flags.kind, Origin::all(&flags)?))).transpose()
    }

    /// What a full edge copies.
    pub(super) fn followed(&self) -> Vec<Prefix> {
        let flags = self.origin_flags().filter(|flags| flags.kind == EdgeKind::Full);
        let prefixes = flags.into_iter().flat_map(|flags| flags.origins).map(|(prefix, _)| prefix);
        outermost(prefixes.chain(self.follow_prefix.clone()).collect())
    }

    pub(super) fn upstream_routes(&self) -> Vec<Route> {
        let flags = self.origin_flags().filter(|flags| flags.kind == EdgeKind::Cache);
        flags.map(|flags| flags.routes()).unwrap_or_default()
    }

    /// The part of `--cache-bytes` that is for the packets of origins.
    pub(super) fn fetched_cache_bytes(&self) -> usize {
        if self.upstream.is_empty() {
            0
        } else {
            self.cache_bytes - self.cache_bytes / OWN_CACHE_SHARE
        }
    }

    pub(crate) fn cache_options(&self) -> CacheOptions {
        CacheOptions {
            memory_bytes: self.fetched_cache_bytes(),
            disk_bytes: self.disk_cache_bytes as u64,
            reserve_bytes: self.reserve_bytes as u64,
            stale_time: self.stale_time,
            absences_per_second: self.absence_rate as u64,
        }
    }
}
