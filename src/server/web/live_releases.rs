//! One shard's way from a site to its release. While nothing changes, that is one look-up.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;

use super::release_cache::ReleaseCache;
use super::release_loading::{LoadedRelease, unfit};
use super::response::is_fault;
use super::sites::SiteAt;
use crate::access::Principal::Anyone;
use crate::packet::release::Release;
use crate::packet::{Tai, Urc, Verifier};
use crate::repo::{NameStamp, Requester};
use crate::runtime::Snapshot;
use crate::server::pipeline::Pipeline;
use crate::wire::{Refusal, RefusalKind};

const MAX_KNOWN: usize = 4096;

type Found = Option<Snapshot<LoadedRelease>>;

/// Why a release is not to be had.
pub(super) struct Unknown {
    pub(super) refusal: Refusal,
    /// An edge has not been able to ask whether there is one.
    pub(super) may_be_none: bool,
    /// The address of the release before, if this one's table is out of reach.
    stand_in: Option<String>,
}

impl From<Refusal> for Unknown {
    fn from(refusal: Refusal) -> Self {
        Self { refusal, may_be_none: false, stand_in: None }
    }
}

pub(super) struct LiveReleases {
    pipeline: Rc<Pipeline>,
    cache: Arc<ReleaseCache>,
    known: RefCell<HashMap<String, (NameStamp, Found)>>,
}

impl LiveReleases {
    pub(super) fn new(pipeline: Rc<Pipeline>, cache: Arc<ReleaseCache>) -> Self {
        Self { pipeline, cache, known: RefCell::default() }
    }

    /// So the caches below hear of what is in use, and a table that they drop is freed.
    pub(super) fn forget(&self) {
        self.known.take();
    }

    pub(super) async fn live(
        &self,
        site: &SiteAt<'_>,
        requester: Requester<'_>,
    ) -> Result<Found, Unknown> {
        if let Some(found) = self.remembered(&site.release_address) {
            return Ok(found);
        }
        match Box::pin(self.look_up(&site.release_address, site.signer, requester)).await {
            Err(Unknown { stand_in: Some(address), refusal, .. }) => {
                let before = Box::pin(self.look_up(&address, None, requester)).await;
                before.ok().flatten().map(Some).ok_or(refusal.into())
            }
            found => found,
        }
    }

    /// The release before `live`, for as long as its files are served.
    pub(super) async fn previous(
        &self,
        live: &LoadedRelease,
        signer: Option<Verifier>,
        requester: Requester<'_>,
    ) -> Result<Found, Refusal> {
        let time = self.pipeline.settings().previous_release_time;
        let Some((_, address)) = live.previous.as_ref().filter(|(previous, _)| {
            (signer.is_none() || previous.version.signer == signer)
                && !time.is_zero()
                && Tai::now() < previous.replaced_at.after(time)
        }) else {
            return Ok(None);
        };
        match self.remembered(address) {
            Some(found) => Ok(found),
            None => self.look_up(address, None, requester).await.map_err(|unknown| unknown.refusal),
        }
    }

    fn remembered(&self, address: &str) -> Option<Found> {
        let known = self.known.borrow();
        let (stamp, found) = known.get(address)?;
        self.pipeline.repo.is_unchanged(stamp).then(|| found.clone())
    }

    /// With a `signer`, `address` is that of its tip.
    async fn look_up(
        &self,
        address: &str,
        signer: Option<Verifier>,
        requester: Requester<'_>,
    ) -> Result<Found, Unknown> {
        // The prefix may leave no room for the key.
        let Ok(urc) = address.parse() else { return Ok(None) };
        let stamp = self.pipeline.repo.stamp(&urc);
        let found = self.read(address, &urc, signer, requester).await?.map(Rc::new);
        let mut known = self.known.borrow_mut();
        if let Some(stamp) =
            stamp.filter(|_| known.len() < MAX_KNOWN || known.contains_key(address))
        {
            known.insert(address.into(), (stamp, found.clone()));
        }
        Ok(found)
    }

    async fn read(
        &self,
        address: &str,
        urc: &Urc,
        signer: Option<Verifier>,
        requester: Requester<'_>,
    ) -> Result<Option<Arc<LoadedRelease>>, Unknown> {
        let (repo, settings) = (&self.pipeline.repo, self.pipeline.settings());
        let content = match repo.content(urc, &Anyone, requester).await {
            Ok(content) => content,
            Err(refusal) if is_fault(&refusal) => {
                return Err(Unknown {
                    may_be_none: refusal.kind == RefusalKind::Busy,
                    ..refusal.into()
                });
            }
            Err(_) => return Ok(None),
        };
        let Some(release) = Release::from_head(&content.head()).map_err(unfit)? else {
            return Ok(None);
        };
        // An origin that has been broken into could withdraw the newest, to bring back an old one.
        if signer.is_some()
            && settings.is_edge()
            && let Some(later) = self.cache.later_than(address, &release)
        {
            return Ok(Some(later?));
        }
        let loaded = self.cache.get(repo, (&content, &release), settings.release_table_bytes).await;
        loaded.map(Some).map_err(|refusal| {
            let before = release.facts.previous.map(|previous| previous.version);
            let before = before.filter(|it| {
                refusal.kind == RefusalKind::Busy && (signer.is_none() || it.signer == signer)
            });
            Unknown { stand_in: before.map(|version| version.to_string()), ..refusal.into() }
        })
    }
}
