//! What can be asked of a log.

use bytes::Bytes;

use super::LARGE_DATA_BYTES;
use super::change::{Change, Name};
use crate::packet::{Coordinate, Hash, Head, Kind, MAX_DATA_BYTES, Manifest, Version};
use crate::wire::IfTip;

fn piece_bytes(head: &Head<'_>) -> u64 {
    let links = Manifest::from_head(head).ok().flatten().unwrap_or_default().links;
    // A nested manifest is a version too, and counts for its own pieces.
    let blobs = links.iter().filter(|link| link.hash.kind == Kind::Blob);
    blobs.map(|link| (link.range.end - link.range.start).min(MAX_DATA_BYTES as u64)).sum()
}

/// How much of a nearly full disk a write may use.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urgency {
    Ordinary,
    /// A member list that the rules delegate to. It can take a right away, but ring0 did not write it.
    Delegated,
    /// A detachment, or the repository's own configuration.
    Essential,
}

/// A record to be stored.
#[derive(Debug, Clone)]
pub(crate) struct Put {
    pub(super) body: Bytes,
    pub(super) change: Change,
    /// A detached layer is indexed again, and does not refuse the write.
    pub(crate) may_reindex: bool,
    /// The record is written even if the index has it, because the old one is damaged.
    pub(crate) is_repair: bool,
    pub(crate) urgency: Urgency,
    pub(crate) if_tip: Option<IfTip>,
    /// The bytes that its group may come to.
    pub(crate) quota: Option<u64>,
}

impl Put {
    /// `body` is the checked packet that starts with `head`, or that head alone once its large
    /// Blob is durable.
    pub(crate) fn new(head: &Head<'_>, body: Bytes) -> Self {
        let seal = head.seal.and_then(|seal| Some((seal.hash.digest, seal.signer.verifier()?)));
        let name = head.plex.map(|plex| Name {
            coordinate: plex.coordinate(),
            tai: plex.tai,
            plex: plex.hash.digest,
            with_plex: true,
            seals: seal.into_iter().collect(),
        });
        let blob = (body.len() == head.frame.total_len()).then_some(head.blob.digest);
        let outside_bytes = match head.frame.data_len {
            0 => piece_bytes(head),
            len if len > LARGE_DATA_BYTES && blob.is_none() => len as u64,
            _ => 0,
        };
        Self {
            body,
            change: Change { blob, outside_bytes, name, ..Change::default() },
            may_reindex: false,
            is_repair: false,
            urgency: Urgency::Ordinary,
            if_tip: None,
            quota: None,
        }
    }

    /// Has the record written twice.
    pub(crate) fn mirror(&mut self) {
        self.change.mirrored = true;
    }

    pub(crate) fn note_chosen_tai(&mut self) {
        self.change.chosen_tai = true;
    }
}

#[derive(Debug, Clone)]
pub(crate) enum Write {
    Put(Put),
    /// Starts gc's grace period anew for a Blob that is stored already.
    Renew(Hash),
    /// Takes `version` out of the index. `plex` is its own hash, or that of the Plex inside it.
    /// With `is_alone` a Seal leaves its Plex, and a Plex stays while a Seal is around it.
    Detach {
        version: Version,
        plex: Hash,
        is_alone: bool,
    },
}

impl Write {
    /// Of its Plex, or of its bare Blob. Two writes with the same one must not be in flight together.
    pub(crate) fn digest(&self) -> [u8; 32] {
        match self {
            Self::Put(put) => put
                .change
                .name
                .as_ref()
                .map(|name| name.plex)
                .or(put.change.blob)
                .unwrap_or_default(),
            Self::Renew(hash) | Self::Detach { plex: hash, .. } => hash.digest,
        }
    }

    /// `None` if it is about a bare Blob.
    pub(crate) fn coordinate(&self) -> Option<&Coordinate> {
        match self {
            Self::Put(put) => put.change.name.as_ref().map(|name| &name.coordinate),
            Self::Renew(_) => None,
            Self::Detach { version, .. } => Some(&version.coordinate),
        }
    }

    /// Such a write must not begin while another to its coordinate is in flight.
    pub(crate) fn is_conditional(&self) -> bool {
        matches!(self, Self::Put(Put { if_tip: Some(_), .. }))
    }

    pub(super) fn urgency(&self) -> Urgency {
        match self {
            Self::Put(put) => put.urgency,
            Self::Renew(_) => Urgency::Ordinary,
            Self::Detach { .. } => Urgency::Essential,
        }
    }

    pub(crate) fn body(&self) -> &[u8] {
        match self {
            Self::Put(put) => &put.body,
            Self::Renew(_) | Self::Detach { .. } => &[],
        }
    }
}
