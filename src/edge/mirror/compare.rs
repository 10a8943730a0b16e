//! The full comparison of a prefix with the origin.

use std::collections::HashSet;

use super::context::Context;
use super::copier::{BATCH_VERSIONS, Copier};
use super::rescue::Rescue;
use crate::client::{Client, Error};
use crate::edge::error::{is_shut_out, store_failure};
use crate::packet::{Prefix, Version};
use crate::store::Walk;

pub(super) struct Comparison<'a, 'c> {
    pub(super) context: &'a Context,
    pub(super) copier: &'c mut Copier<'a>,
    pub(super) origin: &'c mut Client,
    pub(super) prefix: &'c Prefix,
    /// The reader and its public key.
    pub(super) login: &'c str,
}

impl Comparison<'_, '_> {
    /// `may_have_lost` says that the origin may lack what it once had, without having detached it.
    pub(super) fn run(&mut self, may_have_lost: bool) -> Result<(), Error> {
        let mut rescue = may_have_lost.then(|| Rescue::new(self.context, self.prefix.clone()));
        self.copier.has_forgotten = false;
        // A key's Plexes are listed before its Seals, so one that a later batch frees needs a second pass.
        if self.pass(&mut rescue)? {
            self.pass(&mut rescue)?;
        }
        Ok(())
    }

    /// Goes through both sides in address order, a page at a time. A version stays only if the
    /// origin both lists it and lets it be read. True if it took a Seal away.
    fn pass(&mut self, rescue: &mut Option<Rescue<'_>>) -> Result<bool, Error> {
        let (state, repository) = (&self.context.state, &self.context.repository);
        let checks_pieces = state.of(self.prefix).may_lack_pieces;
        let (mut took_seal, mut after) = (false, None::<Version>);
        loop {
            let (theirs, has_more) = self.origin.version_page(self.prefix, after.as_ref())?;
            state.note_accepted(self.prefix, self.login);
            if after.is_none() {
                state.save(repository);
            }
            let page_end = theirs.last().filter(|_| has_more).map(ToString::to_string);
            let is_past_page = |version: &mut Version| {
                page_end.as_ref().is_some_and(|end| version.to_string() > *end)
            };
            let listed: HashSet<_> = theirs.iter().map(|version| version.hash).collect();
            let mut walk = Walk::new(self.prefix.clone(), true);
            after.inspect(|after| walk.skip_past(after));
            while !walk.is_done() {
                let mut ours = self.next_versions(&mut walk)?;
                let past_page = ours.extract_if(.., is_past_page).count();
                let (both, mut gone): (Vec<_>, Vec<_>) =
                    ours.into_iter().partition(|version| listed.contains(&version.hash));
                if let Some(rescue) = rescue {
                    rescue.save_lost(self.origin, &gone)?;
                }
                gone.extend(self.not_offered(both)?);
                took_seal |= gone.iter().any(|version| version.signer.is_some());
                self.copier.withdraw(&gone)?;
                if past_page > 0 {
                    break;
                }
            }
            self.copier.copy(self.origin, &theirs, checks_pieces)?;
            after = theirs.into_iter().last();
            if page_end.is_none() {
                return Ok(took_seal);
            }
        }
    }

    /// For a prefix that may not be listed or watched. Parts of it may still be readable.
    pub(super) fn withdraw_unreadable(&mut self) -> Result<(), Error> {
        let mut walk = Walk::new(self.prefix.clone(), true);
        while !walk.is_done() {
            let versions = self.next_versions(&mut walk)?;
            let gone = match self.not_offered(versions.clone()) {
                // A login that never worked is a typing error, and no word of the origin's rules.
                Err(error)
                    if is_shut_out(&error) && self.context.state.was_accepted(self.login) =>
                {
                    versions
                }
                gone => gone?,
            };
            self.copier.withdraw(&gone)?;
        }
        Ok(())
    }

    fn not_offered(&mut self, mut versions: Vec<Version>) -> Result<Vec<Version>, Error> {
        let mut offered = self.origin.offers(&versions)?.into_iter();
        versions.retain(|_| offered.next() != Some(true));
        Ok(versions)
    }

    /// A batch of the edge's versions, without its own configuration and what other origins own.
    fn next_versions(&self, walk: &mut Walk) -> Result<Vec<Version>, Error> {
        let repository = &self.context.repository;
        let (view, mut versions) = (repository.store.view().map_err(store_failure)?, Vec::new());
        while versions.len() < BATCH_VERSIONS && !walk.is_done() {
            let row = walk.step(&view).map_err(store_failure)?;
            let version = row.and_then(|row| row.parse::<Version>().ok());
            let is_copied =
                |it: &Version| !repository.followed.is_own_config(it) && self.context.owns(it);
            versions.extend(version.filter(is_copied));
        }
        Ok(versions)
    }
}
