//! The source that commands get: the repository's own store, or on a cache edge whichever of that
//! and its origins owns the address.

use bytes::Bytes;

use super::cursor::ParsedCursor;
use super::local_source::LocalSource;
use super::merged_listing::MergedListing;
use super::remote::{Asker, Listing, RemoteSource, Wanted};
use super::route::{Route, owner_among};
use super::source::{PacketSource, Purpose};
use crate::access::{ConfigKind, Expansion, Grant};
use crate::packet::{Coordinate, Hash, Layer, PlexHead, Prefix, Selector, Urc, Version};
use crate::store::{FileSpan, FoundTip, StoreError, Stored};
use crate::wire::{Refusal, RefusalKind};

pub(super) struct RoutedSource<'a> {
    pub(super) local: &'a LocalSource,
    pub(super) remote: Option<&'a dyn RemoteSource>,
    pub(super) asker: Asker,
}

impl RoutedSource<'_> {
    fn routes(&self) -> &[Route] {
        &self.local.repository.followed.upstreams
    }

    /// `None` for the edge's own names, among which is the configuration that it has sealed.
    pub(super) fn origin_of(&self, coordinate: &Coordinate, selector: &Selector) -> Option<usize> {
        self.remote?;
        let is_own_config = selector.layer == Layer::SealBy(self.local.repository.key.verifier())
            && ConfigKind::of(coordinate).is_some();
        owner_among(self.routes(), &[coordinate.as_str(), "/|/"].concat())
            .filter(|_| !is_own_config)
    }

    fn named(&self, coordinate: &Coordinate, selector: &Selector) -> Option<Wanted> {
        let origins = vec![self.origin_of(coordinate, selector)?];
        let address = Urc::Name(coordinate.clone(), *selector);
        Some(Wanted { address, origins, piece_len: None, asker: self.asker })
    }

    /// A hash names no origin. A reader has only those asked at which it may read something.
    fn hashed(&self, hash: Hash, purpose: Purpose<'_>) -> Wanted {
        let (origins, piece_len) = match purpose {
            Purpose::Read(grant) => {
                let may_read =
                    |&origin: &usize| grant.reads_something_under(&self.routes()[origin].prefix);
                ((0..self.routes().len()).filter(may_read).collect(), None)
            }
            Purpose::Piece { of, len } => (Vec::from_iter(self.origin_of_packet(of)), Some(len)),
        };
        Wanted { address: hash.into(), origins, piece_len, asker: self.asker }
    }

    fn origin_of_packet(&self, stored: &Stored) -> Option<usize> {
        let version = stored.head().version()?;
        self.origin_of(&version.coordinate, &version.selector())
    }

    async fn find(&self, wanted: Wanted) -> Result<Option<Stored>, StoreError> {
        let Some(remote) = self.remote else { return Ok(None) };
        remote.find(wanted).await.map_err(StoreError::Upstream)
    }

    async fn packet_anywhere(
        &self,
        hash: Hash,
        purpose: Purpose<'_>,
    ) -> Result<Option<Stored>, StoreError> {
        let has_own = self.local.repository.store.look_up(|view| view.has_record(hash)).await?;
        let own = if has_own { self.local.packet(hash, purpose).await? } else { None };
        // What the folder has from an earlier use is not the origin's word.
        match own.filter(|own| self.origin_of_packet(own).is_none()) {
            Some(own) => Ok(Some(own)),
            None => self.find(self.hashed(hash, purpose)).await,
        }
    }

    fn merged(&self, listing: Listing, prefix: &Prefix) -> Option<MergedListing<'_>> {
        let (local, remote, routes) = (self.local, self.remote?, self.routes());
        let is_routed = routes.iter().any(|route| route.concerns(prefix));
        is_routed.then(|| MergedListing { local, remote, routes, listing, prefix: prefix.clone() })
    }
}

impl PacketSource for RoutedSource<'_> {
    fn cached_tip(&self, text: &str) -> Option<Stored> {
        match self.remote {
            Some(remote) => remote.cached_tip(text),
            None => self.local.cached_tip(text),
        }
    }

    fn cached_blob(&self, hash: Hash) -> Option<Stored> {
        match self.remote {
            Some(remote) => remote.cached_packet(hash),
            None => self.local.cached_blob(hash),
        }
    }

    async fn tip(
        &self,
        coordinate: &Coordinate,
        selector: &Selector,
    ) -> Result<Option<FoundTip>, StoreError> {
        match self.named(coordinate, selector) {
            Some(wanted) => Ok(Box::pin(self.find(wanted)).await?.and_then(FoundTip::of_packet)),
            None => self.local.tip(coordinate, selector).await,
        }
    }

    async fn tip_packet(
        &self,
        coordinate: &Coordinate,
        found: FoundTip,
    ) -> Result<Option<Stored>, StoreError> {
        let layer = found.tip.signer.map_or(Layer::Plex, Layer::SealBy);
        match self.origin_of(coordinate, &layer.into()) {
            Some(_) => Ok(found.into_packet()),
            None => self.local.tip_packet(coordinate, found).await,
        }
    }

    async fn packet(&self, hash: Hash, purpose: Purpose<'_>) -> Result<Option<Stored>, StoreError> {
        match self.remote.map(|remote| remote.cached_packet(hash)) {
            Some(Some(stored)) => Ok(Some(stored)),
            Some(None) => Box::pin(self.packet_anywhere(hash, purpose)).await,
            None => self.local.packet(hash, purpose).await,
        }
    }

    fn is_remote(&self) -> bool {
        self.remote.is_some()
    }

    fn read_ahead(&self, address: &Urc, grant: Grant<'_>) {
        let wanted = match address {
            Urc::Name(coordinate, selector) => self.named(coordinate, selector),
            Urc::Hash(hash) => Some(self.hashed(*hash, Purpose::Read(grant))),
        };
        if let Some((remote, wanted)) = self.remote.zip(wanted) {
            remote.read_ahead(wanted);
        }
    }

    async fn data(&self, stored: &Stored) -> Result<FileSpan, StoreError> {
        match &stored.attached_data {
            Some(data) => Ok(FileSpan::clone(data)),
            None => self.local.data(stored).await,
        }
    }

    async fn children(
        &self,
        folder: &Prefix,
        after: &str,
        visit: impl FnMut(&str) -> Result<bool, Refusal>,
    ) -> Result<(), Refusal> {
        match self.merged(Listing::Children, folder) {
            Some(merged) => merged.visit_after(after.into(), visit).await,
            None => self.local.children(folder, after, visit).await,
        }
    }

    async fn versions(
        &self,
        prefix: Prefix,
        all_versions: bool,
        after: Option<&Version>,
        visit: impl FnMut(&str) -> Result<bool, Refusal>,
    ) -> Result<(), Refusal> {
        match self.merged(if all_versions { Listing::Versions } else { Listing::Tips }, &prefix) {
            Some(merged) => {
                merged.visit_after(after.map(Version::to_string).unwrap_or_default(), visit).await
            }
            None => self.local.versions(prefix, all_versions, after, visit).await,
        }
    }

    async fn members(&self, list: Bytes) -> Expansion {
        self.local.members(list).await
    }

    async fn has(&self, hash: Hash, version: Option<&Version>) -> Result<bool, StoreError> {
        match version.and_then(|it| self.named(&it.coordinate, &it.selector())) {
            Some(wanted) => match self.find(wanted).await {
                Err(StoreError::Upstream(refusal)) if refusal.kind == RefusalKind::Forbidden => {
                    Ok(false)
                }
                found => Ok(found?.is_some()),
            },
            None => self.local.has(hash, version).await,
        }
    }

    async fn seems_intact(&self, hash: Hash, budget: &mut usize) -> Result<bool, StoreError> {
        self.local.seems_intact(hash, budget).await
    }

    async fn has_intact_data(
        &self,
        stored: &Stored,
        budget: &mut usize,
    ) -> Result<bool, StoreError> {
        Ok(stored.attached_data.is_some() || self.local.has_intact_data(stored, budget).await?)
    }

    fn is_known_damaged(&self, hash: Hash) -> bool {
        self.local.is_known_damaged(hash)
    }

    async fn is_withdrawn(&self, stored: &Stored) -> Result<bool, StoreError> {
        self.local.is_withdrawn(stored).await
    }

    fn check_complete(&self, address: &str) -> Result<(), Refusal> {
        self.local.check_complete(address)
    }

    fn check_reachable(&self) -> Result<(), StoreError> {
        self.local.check_reachable()
    }

    async fn is_alone_in_its_second(&self, plex: &PlexHead<'_>) -> Result<bool, StoreError> {
        let is_own = self.origin_of(&plex.coordinate(), &Selector::default()).is_none();
        Ok(is_own && self.local.is_alone_in_its_second(plex).await?)
    }

    fn check_watch(
        &self,
        prefix: &Prefix,
        cursor: Option<ParsedCursor<'_>>,
    ) -> Result<Option<u64>, Refusal> {
        self.local.check_watch(prefix, cursor)
    }
}
