//! gc as an operator asks for it: trimming old versions, purging, and collecting.

use std::collections::VecDeque;
use std::time::Duration;

use crate::access::ConfigKind;
use crate::packet::{Hash, Kind, Layer, Tai, Version};
use crate::repo::engine::{ReplicaWrite, Repository};
use crate::repo::options::Keep;
use crate::store::{Collected, Collector, StoreError, Urgency, Walk, references};
use crate::wire::{Refusal, RefusalKind};

const BATCH_DETACHMENTS: usize = 512;

#[derive(Debug, Clone)]
pub(super) enum GcTask {
    Collect { grace: Duration, keep: Vec<Keep> },
    Purge(Vec<Hash>),
}

struct Run<'a> {
    repository: &'a Repository,
    collector: Collector<'a>,
    is_dry_run: bool,
    is_cancelled: &'a dyn Fn() -> bool,
    waiting: Vec<ReplicaWrite>,
}

/// Blocks until it is done. The caller sees to it that no other gc or backup runs meanwhile.
pub(super) fn run(
    repository: &Repository,
    task: &GcTask,
    is_dry_run: bool,
    is_cancelled: &dyn Fn() -> bool,
) -> Result<Collected, Refusal> {
    let wake_logs = || repository.wake_logs();
    let collector = Collector::new(&repository.store, is_dry_run, &wake_logs, is_cancelled);
    let mut run = Run { repository, collector, is_dry_run, is_cancelled, waiting: Vec::new() };
    match task {
        GcTask::Purge(hashes) => hashes.iter().try_for_each(|&hash| run.purge(hash))?,
        GcTask::Collect { grace, keep } => {
            run.trim(keep, *grace)?;
            run.collector.collect(*grace)?;
        }
    }
    Ok(std::mem::take(&mut run.collector.report))
}

impl Run<'_> {
    fn purge(&mut self, hash: Hash) -> Result<(), Refusal> {
        if hash == Hash::of_blob(b"") {
            return Err(RefusalKind::Invalid.because("that is the empty Blob, which holds nothing"));
        }
        let holders = self.collector.holders(hash)?;
        let holders = holders
            .ok_or_else(|| RefusalKind::NotFound.because(format_args!("no record holds {hash}")))?;
        for (version, plex) in &holders.versions {
            if self.repository.store.view()?.has(version)? {
                // One at a time, since configuration may only go oldest first.
                self.detach(version.clone(), *plex)?;
                self.flush()?;
            }
        }
        Ok(self.collector.purge(hash, holders)?)
    }

    fn trim(&mut self, rules: &[Keep], grace: Duration) -> Result<(), Refusal> {
        for (place, Keep { prefix, .. }) in rules.iter().enumerate() {
            if rules[..place].iter().any(|earlier| earlier.prefix == *prefix) {
                continue;
            }
            // Rules with one prefix keep whatever any of them keeps.
            let same = || rules.iter().filter(|rule| rule.prefix == *prefix);
            let newest = same().map(|rule| rule.newest).max().unwrap_or(1);
            let age = same().filter_map(|rule| rule.age).max();
            for followed in
                self.repository.followed.prefixes.iter().filter(|it| it.overlaps(prefix))
            {
                self.collector.warn(format!(
                    "nothing under {followed} is trimmed, since this edge follows it. Trim at the origin"
                ));
            }
            let mut tips = Walk::new(prefix.clone(), false);
            while let Some(tip) = self.next_of(&mut tips)? {
                let address = tip.to_string();
                let is_overruled = rules.iter().any(|rule| {
                    rule.prefix.as_str().len() > prefix.as_str().len()
                        && rule.prefix.covers(&address)
                });
                if !is_overruled {
                    self.trim_key(&tip, newest, age, grace)?;
                }
            }
        }
        self.flush()
    }

    fn trim_key(
        &mut self,
        tip: &Version,
        newest: usize,
        age: Option<Duration>,
        grace: Duration,
    ) -> Result<(), Refusal> {
        let tip_plex = self.repository.store.view()?.plex_of(tip)?;
        let mut plexes = Walk::new(format!("{}/|/plex/", tip.coordinate).parse()?, true);
        let (mut latest, mut parts, mut kept) = (VecDeque::new(), Vec::new(), Vec::new());
        while let Some(version) = self.next_of(&mut plexes)? {
            // Nested manifests lie at time zero, and so come first.
            if version.tai == Tai::default() && Some(version.hash) != tip_plex {
                // The manifest around a young one may be on its way.
                let is_young = self.repository.store.is_younger_than(version.hash, grace)?;
                match is_young || self.is_exempt(&version)? {
                    true => kept.push(version.hash),
                    false => parts.push(version),
                }
                continue;
            }
            latest.push_back(version);
            let Some(old) = (latest.len() > newest).then(|| latest.pop_front()).flatten() else {
                continue;
            };
            let plex = old.hash;
            let is_old = age.is_none_or(|age| old.tai.after(age) < Tai::now());
            if Some(plex) != tip_plex && is_old && !self.is_exempt(&old)? {
                self.detach(old, plex)?;
            } else if !parts.is_empty() {
                kept.push(plex);
            }
        }
        kept.extend(latest.iter().map(|version| version.hash));
        self.trim_parts(parts, kept)
    }

    /// Whether a Plex or a Seal around it is the origin's business, or one that the rules rest on.
    fn is_exempt(&self, plex: &Version) -> Result<bool, StoreError> {
        let (repository, is_config) = (self.repository, ConfigKind::of(&plex.coordinate).is_some());
        if !is_config && !repository.followed.is_edge() {
            return Ok(false);
        }
        // While some configuration cannot be read, nobody knows what it delegates to.
        if repository.followed.covers(&plex.to_string())
            || (is_config && !repository.rules.current().is_complete())
        {
            return Ok(true);
        }
        let seals =
            repository.store.view()?.seals_around(&plex.coordinate, plex.tai, &plex.hash.digest)?;
        for (digest, signer) in seals {
            let hash = Hash { kind: Kind::Seal, digest };
            let seal = Version { signer: Some(signer), hash, ..plex.clone() };
            // DETACH refuses the latest list of a signer that the rules name, even beside a pinned one.
            let is_latest = is_config
                && repository.rules.current().depends_on(&plex.coordinate, signer)
                && (repository.store.view()?)
                    .tip(&plex.coordinate, &Layer::SealBy(signer).into())?
                    .is_some_and(|tip| tip.hash == hash);
            if is_latest
                || repository.followed.covers(&seal.to_string())
                || repository.rules.urgency_of(&seal, &repository.store.view()?)?
                    != Urgency::Ordinary
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Those that a kept version links to stay indexed, or edges would withdraw them.
    fn trim_parts(&mut self, mut parts: Vec<Version>, mut kept: Vec<Hash>) -> Result<(), Refusal> {
        while !parts.is_empty()
            && let Some(hash) = kept.pop()
        {
            let links = references(&self.repository.store.read_blocking(hash)?.head());
            kept.extend(
                parts.extract_if(.., |part| links.contains(&part.hash)).map(|part| part.hash),
            );
        }
        parts.into_iter().try_for_each(|part| self.detach(part.clone(), part.hash))
    }

    fn next_of(&self, walk: &mut Walk) -> Result<Option<Version>, Refusal> {
        if (self.is_cancelled)() {
            return Err(StoreError::Cancelled.into());
        }
        let view = self.repository.store.view()?;
        while !walk.is_done() {
            if let Some(row) = walk.step(&view)? {
                return Ok(Some(row.parse()?));
            }
        }
        Ok(None)
    }

    fn detach(&mut self, version: Version, plex: Hash) -> Result<(), Refusal> {
        self.collector.report.detached += 1;
        self.waiting.extend((!self.is_dry_run).then_some(ReplicaWrite::Detach { version, plex }));
        if self.waiting.len() >= BATCH_DETACHMENTS { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<(), Refusal> {
        if self.waiting.is_empty() {
            return Ok(());
        }
        let writes = std::mem::take(&mut self.waiting);
        let outcomes = self.repository.write_from_thread(writes, self.is_cancelled);
        let refusals = outcomes.ok_or(StoreError::Cancelled)?.into_iter().filter_map(Result::err);
        // Somebody else may have detached it meanwhile.
        { refusals }.find(|refusal| refusal.kind != RefusalKind::NotFound).map_or(Ok(()), Err)
    }
}
