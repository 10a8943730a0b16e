//! One shard's way to change the repository: from a checked packet to the writes that store it.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;

use super::checks::{Exemptions, TaiSource, check_content, check_join_size};
use super::commit::Committer;
use super::followed::Followed;
use super::repository::Repository;
use crate::access::{ConfigKind, Grant, Operation, RING0};
use crate::packet::{Hash, Head, Kind, Layer, PlexHead, Tai, Verifier, Version};
use crate::repo::options::Limits;
use crate::repo::rate::network_of;
use crate::runtime::{ShardCopy, unblock};
use crate::sign::SecretKey;
use crate::store::{
    LARGE_DATA_BYTES, Pin, Put, Reader, Reservation, Role, StoreError, Urgency, View, Write,
    references,
};
use crate::wire::{ACTIVE_ROLE, IfTip, Refusal, RefusalKind};

const MAX_EXEMPT_DATA_BYTES: usize = 4 << 10;

/// On what terms a version is stored.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    exemptions: Exemptions,
    urgency: Urgency,
    if_tip: Option<IfTip>,
    quota: Option<u64>,
}

impl From<Exemptions> for Terms {
    fn from(exemptions: Exemptions) -> Self {
        Self { exemptions, urgency: Urgency::Ordinary, if_tip: None, quota: None }
    }
}

impl Terms {
    /// Of a packet with large data, only the head goes into this record.
    fn put(self, head: &Head<'_>, packet: &Bytes) -> Put {
        let is_large = head.frame.data_len > LARGE_DATA_BYTES;
        let body = if is_large { packet.slice(..head.frame.head_len) } else { packet.clone() };
        let mut put = Put::new(head, body);
        (put.may_reindex, put.urgency) = (self.exemptions.is_ring0, self.urgency);
        (put.if_tip, put.quota) = (self.if_tip, self.quota);
        // Any sealed list may be delegated to later.
        if head.seal.is_some() && head.plex.is_some_and(is_config) {
            put.mirror();
        }
        if self.exemptions.tai == TaiSource::Clock {
            put.note_chosen_tai();
        }
        put
    }
}

fn is_config(plex: PlexHead<'_>) -> bool {
    ConfigKind::at(plex.group, plex.api, plex.key).is_some()
}

pub(crate) struct Writer {
    pub(super) repository: Arc<Repository>,
    pub(super) committer: Rc<Committer>,
    reader: Rc<Reader>,
    limits: ShardCopy<Limits>,
    last_tai: Cell<Tai>,
}

impl Writer {
    pub(crate) fn new(
        repository: Arc<Repository>,
        reader: Rc<Reader>,
        committer: Rc<Committer>,
    ) -> Self {
        Self {
            limits: repository.limits.for_shard(),
            last_tai: Cell::default(),
            repository,
            reader,
            committer,
        }
    }

    pub(crate) fn key(&self) -> &SecretKey {
        &self.repository.key
    }

    pub(crate) fn followed(&self) -> &Followed {
        &self.repository.followed
    }

    pub(crate) fn choose_tai(&self) -> Tai {
        self.last_tai.update(|last| self.repository.choose_tai(self.committer.shard, last));
        self.last_tai.get()
    }

    /// Keeps gc away from these packets. Call it before they are looked up.
    pub(crate) fn pin(&self, hashes: Vec<Hash>) -> Option<Pin<'_>> {
        self.repository.store.pin(hashes)
    }

    /// Asked first, since a standby would judge a write by what may be out of date.
    pub(crate) fn check_writable(&self) -> Result<(), Refusal> {
        Ok(self.repository.store.check_writable()?)
    }

    /// For HELLO, on a server that a standby could follow.
    pub(crate) fn role(&self) -> Option<&'static str> {
        self.repository.store.gate().map(|gate| match gate.role() {
            Role::Standby => "standby",
            _ if gate.is_open() => ACTIVE_ROLE,
            _ => "read-only",
        })
    }

    pub(crate) fn has_backlog(&self) -> bool {
        self.committer.waiters.has_backlog()
    }

    /// Whether the caller may write a packet of `len` bytes at `version`, or a Blob without one.
    pub(crate) fn check_write(
        &self,
        grant: Grant<'_>,
        version: Option<&Version>,
        len: usize,
    ) -> Result<(), Refusal> {
        self.followed().check_version_not_cached(version)?;
        let Some(version) = version else { return grant.check_may_store_blobs() };
        if !grant.is_ring0() && !grant.allows(Operation::Write, &version.to_string()) {
            return Err(grant.refusal(format_args!("no write access to {}", version.coordinate)));
        }
        self.followed().check_may_change(version)?;
        check_join_size(grant, version.coordinate.group(), len)
    }

    pub(crate) fn check_content(
        &self,
        head: &Head<'_>,
        exemptions: Exemptions,
    ) -> Result<(), Refusal> {
        check_content(head, exemptions, self.limits.get().max_tai_ahead)
    }

    /// Checks a verified packet's content and the caller's rights, and stores it.
    pub(crate) async fn save_as(
        &self,
        head: &Head<'_>,
        packet: &Bytes,
        grant: Grant<'_>,
        exemptions: Exemptions,
        if_tip: Option<IfTip>,
        peer: Option<SocketAddr>,
    ) -> Result<(), Refusal> {
        self.check_content(head, exemptions)?;
        self.check_write(grant, head.version().as_ref(), packet.len())?;
        let repository = &self.repository;
        if grant.is_anyone()
            && head.plex.is_some_and(|plex| plex.group == "repo")
            && !repository.joins.spend(
                peer.map_or(0, |peer| network_of(peer.ip())),
                1,
                self.limits.get().joins_per_minute,
            )
        {
            return Err(RefusalKind::Busy.because("too many join requests; try again in a minute"));
        }
        self.save(head, packet, exemptions, if_tip).await
    }

    /// Stores a packet that has passed every check. Large data goes first, as a Blob of its own.
    pub(crate) async fn save(
        &self,
        head: &Head<'_>,
        packet: &Bytes,
        exemptions: Exemptions,
        if_tip: Option<IfTip>,
    ) -> Result<(), Refusal> {
        self.check_writable()?;
        // The rarer paths are boxed, since each write's task is copied whole.
        let store = &self.repository.store;
        let _pin = store.pin(if head.plex.is_some() { references(head) } else { vec![head.blob] });
        let Some(plex) = head.plex else {
            let is_new =
                Box::pin(self.save_blob(packet.slice(head.offset_of(Kind::Blob)..))).await?;
            return if is_new { Ok(()) } else { Box::pin(self.renew(head.blob)).await };
        };
        let (urgency, quota) = (self.urgency(head).await?, self.quota_of(plex));
        let (mut terms, mut _reservation) = (Terms { exemptions, urgency, if_tip, quota }, None);
        if head.frame.data_len > LARGE_DATA_BYTES {
            _reservation = Box::pin(self.save_data(head, packet, terms)).await?;
            terms.quota = None;
        }
        self.save_version(head, packet, terms).await
    }

    /// Stores a version's large data, unless the version would be refused. Gives its share of the quota.
    async fn save_data(
        &self,
        head: &Head<'_>,
        packet: &Bytes,
        terms: Terms,
    ) -> Result<Option<Reservation>, Refusal> {
        let mut plan = self.repository.store.plan(&[&Write::Put(terms.put(head, packet))]).await;
        plan.steps.pop().transpose()?;
        self.save_blob(packet.slice(head.offset_of(Kind::Blob)..)).await.map(|_| plan.reservation)
    }

    /// Configuration needs no data, and none of any size is exempt from a limit for it.
    async fn urgency(&self, head: &Head<'_>) -> Result<Urgency, StoreError> {
        let may_be_exempt =
            head.frame.data_len <= MAX_EXEMPT_DATA_BYTES && head.plex.is_some_and(is_config);
        let Some(version) = may_be_exempt.then(|| head.version()).flatten() else {
            return Ok(Urgency::Ordinary);
        };
        let Repository { store, rules, .. } = &*self.repository;
        Box::pin(store.look_up(|view| rules.urgency_of(&version, view))).await
    }

    fn quota_of(&self, plex: PlexHead<'_>) -> Option<u64> {
        let limits = self.limits.get();
        let of_group = limits.quotas.iter().filter(|quota| quota.group == plex.group);
        // An edge must be able to copy its origin.
        let is_followed = || self.followed().covers(&format!("{}/|/", plex.coordinate()));
        of_group.map(|quota| quota.bytes).min().filter(|_| !is_followed())
    }

    /// False if a sound record of it was there already.
    async fn save_blob(&self, blob: Bytes) -> Result<bool, Refusal> {
        let head = Head::parse(&blob)?;
        let is_known = self.repository.store.look_up(|view| view.has_blob(head.blob)).await?;
        if is_known && self.reader.is_intact(head.blob).await? {
            return Ok(false);
        }
        let mut put = Put::new(&head, blob.clone());
        put.is_repair = is_known;
        self.committer.commit(Write::Put(put)).await.map(|_| true)
    }

    /// A Blob that is offered again must outlast the wait for its manifest, as a new one would.
    /// The caller holds a pin on it.
    pub(crate) async fn renew(&self, blob: Hash) -> Result<(), Refusal> {
        if self.repository.store.needs_renewal(blob).await? {
            self.committer.commit(Write::Renew(blob)).await?;
        }
        Ok(())
    }

    /// Stores a Plex or Seal whose large Blob is durable. Of such a one, `packet` may be the head.
    pub(super) async fn save_version(
        &self,
        head: &Head<'_>,
        packet: &Bytes,
        terms: Terms,
    ) -> Result<(), Refusal> {
        if head.plex.is_none() || self.committer.commit(Write::Put(terms.put(head, packet))).await?
        {
            return Ok(());
        }
        Box::pin(self.repair_if_damaged(head, packet, terms)).await
    }

    async fn repair_if_damaged(
        &self,
        head: &Head<'_>,
        packet: &Bytes,
        terms: Terms,
    ) -> Result<(), Refusal> {
        let Some(plex) = head.plex else { return Ok(()) };
        let is_large = head.frame.data_len > LARGE_DATA_BYTES;
        for hash in head.hashes().filter(|hash| !is_large || hash.kind != Kind::Blob) {
            if !self.reader.is_intact(hash).await? {
                tracing::warn!("repairing the damaged record of {hash}");
                let mut repair = terms.put(head, packet);
                (repair.is_repair, repair.if_tip) = (true, None);
                self.committer.commit(Write::Put(repair)).await?;
                self.repository.rules.reload(plex.coordinate()).await;
                break;
            }
        }
        Ok(())
    }

    /// The head of an indexed Seal that the same key has put around the same Plex.
    pub(crate) async fn earlier_seal(&self, head: &Head<'_>) -> Result<Option<Bytes>, Refusal> {
        let Some((Version { coordinate, tai, signer: Some(signer), .. }, plex)) =
            head.version().zip(head.plex)
        else {
            return Ok(None);
        };
        let store = self.repository.store.clone();
        let seals =
            store.look_up(|view| view.seals_around(&coordinate, tai, &plex.hash.digest)).await?;
        let Some(&(digest, _)) = seals.iter().find(|seal| seal.1 == signer) else {
            return Ok(None);
        };
        Ok(Some(
            unblock(move || store.read_blocking(Hash { kind: Kind::Seal, digest })).await?.bytes,
        ))
    }

    /// `plex` is the version's own hash, or that of the Plex inside it.
    pub(crate) async fn detach(&self, version: Version, plex: Hash) -> Result<(), Refusal> {
        self.repository.followed.check_may_change(&version)?;
        let objection = |view: &View<'_>| self.objection_to_detaching(&version, plex, view);
        if let Some(why) = self.repository.store.look_up(objection).await? {
            return Err(RefusalKind::Invalid.because(why));
        }
        self.committer.commit(Write::Detach { version, plex, is_alone: false }).await.map(drop)
    }

    /// Detaching configuration must neither lock ring0 out nor bring an older version into force.
    fn objection_to_detaching(
        &self,
        version: &Version,
        plex: Hash,
        view: &View<'_>,
    ) -> Result<Option<&'static str>, StoreError> {
        let Some(kind) = ConfigKind::of(&version.coordinate) else { return Ok(None) };
        let rules = self.repository.rules.current();
        let mut going = view.seals_around(&version.coordinate, version.tai, &plex.digest)?;
        going.retain(|seal| version.signer.is_none() || seal.0 == version.hash.digest);
        for &(digest, signer) in
            going.iter().filter(|seal| rules.depends_on(&version.coordinate, seal.1))
        {
            let tip = view.tip(&version.coordinate, &Layer::SealBy(signer).into())?;
            if tip.is_none_or(|tip| tip.hash.digest != digest) {
                continue;
            }
            if matches!(
                kind,
                ConfigKind::Identity
                    | ConfigKind::AccountAuth(RING0)
                    | ConfigKind::AccountMembers(RING0)
                    | ConfigKind::AccountPolicy(RING0)
            ) {
                return Ok(Some(
                    "the identity and ring0's configuration in force cannot be detached",
                ));
            }
            if has_other_seal(view, version, signer, &going)? {
                return Ok(Some(
                    "an older version would come into force; detach the older ones first",
                ));
            }
        }
        Ok(None)
    }
}

fn has_other_seal(
    view: &View<'_>,
    version: &Version,
    signer: Verifier,
    going: &[([u8; 32], Verifier)],
) -> Result<bool, StoreError> {
    let (times, mut time) = (format!("{}/|/seal/{signer}/", version.coordinate), String::new());
    let going = Vec::from_iter(
        going.iter().map(|seal| Hash { kind: Kind::Seal, digest: seal.0 }.to_string()),
    );
    while let Some(next) = view.next_child(&times, &time)? {
        let (hashes, mut hash) = ([times.as_str(), &next].concat(), String::new());
        while let Some(found) = view.next_child(&hashes, &hash)? {
            if !going.contains(&found) {
                return Ok(true);
            }
            hash = found;
        }
        time = next;
    }
    Ok(false)
}
