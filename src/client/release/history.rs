//! The releases of a prefix, and the live one among them.

use std::collections::HashSet;

use crate::client::commands::narrowed;
use crate::client::folder::KeyFolder;
use crate::client::{Client, Error, PacketHead};
use crate::packet::release::{RELEASE_KEY, Release};
use crate::packet::{Coordinate, Hash, Prefix, Tai, Verifier, Version};
use crate::wire::RefusalKind;

/// A hash's kind, its dot, and four characters.
const MIN_NAME_BYTES: usize = 6;

/// One line of `hppr releases`.
#[allow(missing_docs)]
pub struct ReleaseRow {
    pub version: Version,
    pub is_live: bool,
    pub file_count: u64,
    pub file_bytes: u64,
    pub message: Option<String>,
    pub restores: Option<String>,
}

pub(super) fn release_key(prefix: &Prefix) -> Result<Coordinate, Error> {
    KeyFolder::new(prefix)?.coordinate(RELEASE_KEY)
}

pub(super) fn release_of(head: &PacketHead) -> Result<Option<Release>, Error> {
    Release::from_head(&head.head()).map_err(|error| Error::BadManifest(error.to_string()))
}

pub(super) fn absent(detail: String) -> Error {
    Error::Refused(RefusalKind::NotFound.because(detail))
}

/// `name` is a release's hash, or the start of one.
pub(super) fn pick<'r>(releases: &'r [Release], name: &str) -> Result<&'r Release, Error> {
    let is_named = |it: &&Release| it.version.hash.to_string().starts_with(name);
    let mut named = releases.iter().filter(is_named);
    match (named.next(), named.next()) {
        _ if name.len() < MIN_NAME_BYTES || !(name.starts_with("P.") || name.starts_with("S.")) => {
            Err(Error::input("name a release by its hash, or by 6 or more characters of its start"))
        }
        (Some(release), None) => Ok(release),
        (Some(_), Some(_)) => Err(Error::input(format!("several releases start with '{name}'"))),
        (None, _) => Err(absent(format!("there is no release {name}. gc may have trimmed it"))),
    }
}

impl Client {
    /// The tip of a release's key, among `signer`'s Seals if there is one.
    pub(super) fn release_tip(
        &mut self,
        key: &Coordinate,
        signer: Option<Verifier>,
    ) -> Result<Option<PacketHead>, Error> {
        match self.headers(&narrowed(&key.clone().into(), signer)) {
            Err(error) if error.is_absent() => Ok(None),
            tip => tip.map(Some),
        }
    }

    /// What a site at `prefix` would show, with `signer` as its key. Like a site, it takes a
    /// release that it may not read for none.
    pub(in crate::client) fn live_release(
        &mut self,
        prefix: &Prefix,
        signer: Option<Verifier>,
    ) -> Result<Option<Release>, Error> {
        // The prefix may leave no room for the key.
        let Ok(key) = release_key(prefix) else { return Ok(None) };
        match self.release_tip(&key, signer) {
            Err(error) if error.is_denial() => Ok(None),
            tip => Ok(tip?.as_ref().map(release_of).transpose()?.flatten()),
        }
    }

    /// Newest first. It fails if there is none.
    pub(super) fn release_history(&mut self, key: &Coordinate) -> Result<Vec<Release>, Error> {
        let mut versions = match self.versions(&format!("{key}/|/").parse().map_err(Error::Input)?)
        {
            Err(error) if error.is_absent() => Vec::new(),
            versions => versions?,
        };
        // Nested manifests lie at time zero.
        versions.retain(|version| version.coordinate == *key && version.tai != Tai::default());
        versions.sort_by_key(|it| std::cmp::Reverse((it.tai, it.signer.is_some(), it.hash)));
        let (mut releases, mut sealed) = (Vec::new(), HashSet::<Hash>::new());
        for head in self.headers_many(versions.into_iter().map(Into::into)) {
            let head = match head {
                Err(error) if error.is_absent() => continue,
                head => head?,
            };
            if !sealed.contains(&head.head().hash()) {
                sealed.extend(head.head().hashes());
                // One that no site could serve must not stand in the way of a rollback.
                releases.extend(release_of(&head).ok().flatten());
            }
        }
        match releases.is_empty() {
            true => Err(absent(format!(
                "{} has no release",
                key.as_str().trim_end_matches(RELEASE_KEY)
            ))),
            false => Ok(releases),
        }
    }

    /// The releases of `prefix`, newest first.
    #[doc(hidden)]
    pub fn releases(&mut self, prefix: &Prefix) -> Result<Vec<ReleaseRow>, Error> {
        let key = release_key(prefix)?;
        let live = self.release_tip(&key, None)?.map(|tip| tip.head().hash());
        let row = |Release { version, facts, .. }| ReleaseRow {
            is_live: live == Some(version.hash),
            version,
            file_count: facts.file_count,
            file_bytes: facts.file_bytes,
            message: facts.message,
            restores: facts.restores,
        };
        Ok(self.release_history(&key)?.into_iter().map(row).collect())
    }
}
