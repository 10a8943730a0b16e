//! Reads, writes and detaches the packets that the repository's key has sealed.

use super::lines::Lines;
use super::{Admin, Result, declined};
use crate::access::ConfigKind;
use crate::client::{Error, PacketHead};
use crate::packet::{Coordinate, Layer, Prefix, Tai, Urc, Verifier, Version};

/// Only absence gives `None`: a refusal to read stays an error.
pub(super) fn if_present<T>(result: std::result::Result<T, Error>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_absent() => Ok(None),
        result => Ok(Some(result?)),
    }
}

impl Admin {
    fn effective_config(&mut self, at: &Coordinate) -> Result<Option<PacketHead>> {
        let address = Urc::Name(at.clone(), Layer::SealBy(self.repository).into());
        if_present(self.client.headers(&address))
    }

    pub(super) fn read(&mut self, kind: ConfigKind<'_>) -> Result<Option<Lines>> {
        let owned = |(name, value): (&str, &str)| (name.into(), value.into());
        Ok(self
            .effective_config(&kind.coordinate()?)?
            .map(|tip| Lines(tip.head().headers().iter().map(owned).collect())))
    }

    pub(super) fn read_list(&mut self, kind: ConfigKind<'_>) -> Result<Lines> {
        Ok(self.read(kind)?.unwrap_or_default())
    }

    pub(super) fn write(&mut self, kind: ConfigKind<'_>, lines: &Lines) -> Result<()> {
        self.write_at(&kind.coordinate()?, lines)
    }

    pub(super) fn write_at(&mut self, at: &Coordinate, lines: &Lines) -> Result<()> {
        let before = self.effective_config(at)?.and_then(|tip| Some(tip.head().plex?.tai));
        let tai = Tai::now().max(before.map(Tai::next).unwrap_or_default());
        if Some(tai) == before {
            return declined(format!("{at} is dated at the end of time, and cannot be replaced"));
        }
        let tai = tai.to_string();
        let mut headers = vec![
            ("Seal-By", "ring0"),
            ("Group", at.group()),
            ("API", at.api()),
            ("Key", at.key()),
            ("TAI", &tai),
        ];
        headers.extend(lines.0.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        self.client.add(&headers, b"")?;
        Ok(())
    }

    /// A list cannot be stored empty, so it goes with its last line.
    pub(super) fn write_list(&mut self, kind: ConfigKind<'_>, lines: &Lines) -> Result<()> {
        if lines.has_entries() { self.write(kind, lines) } else { self.clear(kind) }
    }

    pub(super) fn edit_list(
        &mut self,
        kind: ConfigKind<'_>,
        edit: impl FnOnce(&mut Lines) -> Result<()>,
    ) -> Result<()> {
        let mut lines = self.read_list(kind)?;
        edit(&mut lines)?;
        self.write_list(kind, &lines)
    }

    pub(super) fn clear(&mut self, kind: ConfigKind<'_>) -> Result<()> {
        // The lists that others have sealed at this coordinate are theirs, and may be delegated to.
        let only = matches!(kind, ConfigKind::GroupMembers(_)).then_some(self.repository);
        self.detach_versions(&kind.coordinate()?, only)
    }

    /// Oldest first, so that no older version is ever the tip.
    pub(super) fn versions_under(&mut self, prefix: &Prefix) -> Result<Vec<Version>> {
        let mut versions = if_present(self.client.versions(prefix))?.unwrap_or_default();
        versions.sort_by_key(|version| (version.tai, version.hash.digest));
        Ok(versions)
    }

    /// Detaches what `only` has sealed at a coordinate, or else everything there.
    pub(super) fn detach_versions(
        &mut self,
        at: &Coordinate,
        only: Option<Verifier>,
    ) -> Result<()> {
        let Some(signer) = only else {
            return if_present(self.client.detach_all_versions(at)).map(drop);
        };
        let versions = self.versions_under(&format!("{at}/|/").parse()?)?;
        for version in versions.iter().filter(|version| version.signer == Some(signer)) {
            let plex = self.client.headers(&version.hash.into())?.head().plex.map(|plex| plex.hash);
            self.client.detach(version.hash)?;
            // Detaching a Plex takes every Seal around it.
            let may_be_shared = versions.iter().any(|other| {
                other.tai == version.tai && other.signer.is_some_and(|other| other != signer)
            });
            if let Some(plex) = plex.filter(|_| !may_be_shared) {
                if_present(self.client.detach(plex))?;
            }
        }
        Ok(())
    }
}
