//! The prefixes that an edge copies or caches from its origins, and what that forbids to its clients.

use arc_swap::ArcSwap;

use crate::access::ConfigKind;
use crate::packet::{Prefix, Verifier, Version};
use crate::repo::route::Route;
use crate::wire::{Refusal, RefusalKind};

pub(crate) struct Followed {
    pub(in crate::repo) prefixes: Vec<Prefix>,
    /// A cache edge's.
    pub(crate) upstreams: Vec<Route>,
    /// Those whose first copy is still being made.
    uncopied: ArcSwap<Vec<Prefix>>,
    own_key: Verifier,
}

impl Followed {
    pub(super) fn new(prefixes: Vec<Prefix>, upstreams: Vec<Route>, own_key: Verifier) -> Self {
        Self { prefixes, upstreams, uncopied: ArcSwap::default(), own_key }
    }

    pub(in crate::repo) fn is_edge(&self) -> bool {
        !self.prefixes.is_empty()
    }

    /// Until a prefix has been copied once, what is missing under it may yet come.
    pub(crate) fn set_uncopied(&self, prefix: &Prefix, is_uncopied: bool) {
        self.uncopied.rcu(|uncopied| {
            let others = uncopied.iter().filter(|other| *other != prefix);
            Vec::from_iter(others.chain(is_uncopied.then_some(prefix)).cloned())
        });
    }

    /// Refuses to speak of what is absent at or under `address` while a first copy may bring it.
    pub(in crate::repo) fn check_copied(&self, address: &str) -> Result<(), Refusal> {
        let overlaps =
            |prefix: &Prefix| prefix.covers(address) || prefix.as_str().starts_with(address);
        if self.uncopied.load().iter().any(overlaps) {
            return Err(RefusalKind::Busy.because("this edge has not finished its first copy"));
        }
        Ok(())
    }

    pub(in crate::repo) fn covers(&self, address: &str) -> bool {
        self.prefixes.iter().any(|prefix| prefix.covers(address))
    }

    /// Refuses a write that belongs at a cache edge's origin. Without an address, that may be any.
    pub(in crate::repo) fn check_not_cached(&self, address: Option<&str>) -> Result<(), Refusal> {
        let routes =
            self.upstreams.iter().filter(|it| address.is_none_or(|address| it.owns(address)));
        let origins = Vec::from_iter(routes.map(|it| format!("{} for {}", it.origin, it.prefix)));
        if origins.is_empty() {
            return Ok(());
        }
        Err(RefusalKind::Forbidden.because(format_args!(
            "this server is a cache edge; write to its origin, {}",
            origins.join(", or ")
        )))
    }

    /// As [`Self::check_not_cached`], for a version or a bare Blob.
    pub(in crate::repo) fn check_version_not_cached(
        &self,
        version: Option<&Version>,
    ) -> Result<(), Refusal> {
        if self.upstreams.is_empty() || version.is_some_and(|it| self.is_own_config(it)) {
            return Ok(());
        }
        self.check_not_cached(version.map(Version::to_string).as_deref())
    }

    pub(in crate::repo) fn check_not_followed(&self, address: &str) -> Result<(), Refusal> {
        self.check_not_cached(Some(address))?;
        if self.covers(address) {
            Err(RefusalKind::Forbidden
                .because("this server is an edge for that address; write to its origin"))
        } else {
            Ok(())
        }
    }

    /// An edge's own configuration is never the origin's business, even under a followed prefix.
    pub(crate) fn is_own_config(&self, version: &Version) -> bool {
        version.signer == Some(self.own_key) && ConfigKind::of(&version.coordinate).is_some()
    }

    /// Refuses a client's write or detachment under a followed prefix.
    pub(in crate::repo) fn check_may_change(&self, version: &Version) -> Result<(), Refusal> {
        if (!self.is_edge() && self.upstreams.is_empty()) || self.is_own_config(version) {
            Ok(())
        } else {
            self.check_not_followed(&version.to_string())
        }
    }
}
