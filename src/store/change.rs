//! What a record does to the index. It is written beside the record's packet, and again in its
//! segment's summary, so that the index can be rebuilt without reading packets.

use bytes::{Buf, BufMut};
use smallvec::SmallVec;

use crate::packet::{Coordinate, Hash, Kind, Tai, Verifier, Version};

const DETACH: u8 = 1;
const MIRRORED: u8 = 2;
const HAS_BLOB: u8 = 4;
const HAS_NAME: u8 = 8;
const WITH_PLEX: u8 = 16;
const CHOSEN_TAI: u8 = 32;
const HAS_OUTSIDE_BYTES: u8 = 64;
const RENEWS_BLOB: u8 = 128;

/// A Seal's own three lines.
pub(super) const SEAL_BYTES: u64 = 210;

/// A version entering or leaving the index.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Event {
    pub(crate) seq: u64,
    pub(crate) detached: bool,
    pub(crate) version: Version,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Change {
    /// Repository-wide. Of two changes to one packet, the higher wins.
    pub(super) seq: u64,
    pub(super) detach: bool,
    /// Written twice, because losing it could give access back.
    pub(super) mirrored: bool,
    /// The server chose the TAI, and must never choose it again.
    pub(super) chosen_tai: bool,
    /// The Blob, if its data is in this record.
    pub(super) blob: Option<[u8; 32]>,
    /// The Plex's content that lies in other records: its large data, or its pieces.
    pub(super) outside_bytes: u64,
    /// A Blob in another record, which a writer has offered again. Only gc reads this.
    pub(super) renewed_blob: Option<[u8; 32]>,
    pub(super) name: Option<Name>,
}

/// The Plex and Seals that a change is about.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Name {
    pub(super) coordinate: Coordinate,
    pub(super) tai: Tai,
    pub(super) plex: [u8; 32],
    /// False when Seals are detached and their Plex stays.
    pub(super) with_plex: bool,
    pub(super) seals: SmallVec<[([u8; 32], Verifier); 1]>,
}

impl Name {
    pub(super) fn plex_hash(&self) -> Hash {
        Hash { kind: Kind::Plex, digest: self.plex }
    }

    /// Each packet's hash and signer, the Plex first.
    pub(super) fn layers(&self) -> impl DoubleEndedIterator<Item = (Hash, Option<Verifier>)> {
        let seals = self
            .seals
            .iter()
            .map(|&(digest, signer)| (Hash { kind: Kind::Seal, digest }, Some(signer)));
        self.with_plex.then_some((self.plex_hash(), None)).into_iter().chain(seals)
    }
}

impl Change {
    /// Every packet that the change is about, outermost first.
    pub(super) fn hashes(&self) -> impl Iterator<Item = Hash> {
        let named = self.name.iter().flat_map(|name| name.layers().rev()).map(|layer| layer.0);
        named.chain(self.blob.map(|digest| Hash { kind: Kind::Blob, digest }))
    }

    /// What one of its named layers adds to its group's usage, in a record with this much body.
    pub(super) fn counted_bytes(&self, layer: Hash, body_len: u64) -> u64 {
        let seal_bytes = SEAL_BYTES * self.name.as_ref().map_or(0, |name| name.seals.len()) as u64;
        match layer.kind {
            Kind::Seal => SEAL_BYTES,
            _ => body_len.saturating_sub(seal_bytes).saturating_add(self.outside_bytes),
        }
    }

    /// The same change, without the layers around `outer`.
    pub(super) fn inner(&self, outer: Kind) -> Self {
        let name = self.name.clone().map(|name| Name { seals: SmallVec::new(), ..name });
        match outer {
            Kind::Seal => self.clone(),
            Kind::Plex => Self { name, ..self.clone() },
            Kind::Blob => Self { seq: self.seq, blob: self.blob, ..Self::default() },
        }
    }

    /// The events for those layers that `is_wanted` picks. A Plex comes in before its Seals,
    /// and leaves after them.
    pub(super) fn events(&self, mut is_wanted: impl FnMut(Hash) -> bool) -> Vec<Event> {
        let Some(name) = &self.name else { return Vec::new() };
        let event = |(hash, signer)| Event {
            seq: self.seq,
            detached: self.detach,
            version: Version { coordinate: name.coordinate.clone(), signer, tai: name.tai, hash },
        };
        let mut events: Vec<_> =
            name.layers().filter(|layer| is_wanted(layer.0)).map(event).collect();
        if self.detach {
            events.reverse();
        }
        events
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let flags = [
            (self.detach, DETACH),
            (self.mirrored, MIRRORED),
            (self.blob.is_some(), HAS_BLOB),
            (self.name.is_some(), HAS_NAME),
            (self.name.as_ref().is_some_and(|name| name.with_plex), WITH_PLEX),
            (self.chosen_tai, CHOSEN_TAI),
            (self.outside_bytes > 0, HAS_OUTSIDE_BYTES),
            (self.renewed_blob.is_some(), RENEWS_BLOB),
        ];
        let mut out = Vec::with_capacity(224);
        out.put_u64_le(self.seq);
        out.put_u8(flags.iter().filter(|flag| flag.0).map(|flag| flag.1).sum());
        if let Some(blob) = &self.blob {
            out.put_slice(blob);
        }
        if self.outside_bytes > 0 {
            out.put_u64_le(self.outside_bytes);
        }
        if let Some(blob) = &self.renewed_blob {
            out.put_slice(blob);
        }
        if let Some(name) = &self.name {
            out.put_u64_le(name.tai.as_nanos());
            out.put_slice(&name.plex);
            out.put_u32_le(name.seals.len() as u32);
            for (digest, signer) in &name.seals {
                out.put_slice(digest);
                out.put_slice(&signer.0);
            }
            out.put_slice(name.coordinate.as_str().as_bytes());
        }
        out
    }

    pub(super) fn decode(mut bytes: &[u8]) -> Option<Self> {
        let (seq, flags) = (bytes.try_get_u64_le().ok()?, bytes.try_get_u8().ok()?);
        let has = |flag: u8| flags & flag != 0;
        let blob = if has(HAS_BLOB) { Some(take_digest(&mut bytes)?) } else { None };
        let outside_bytes = if has(HAS_OUTSIDE_BYTES) { bytes.try_get_u64_le().ok()? } else { 0 };
        let renewed_blob = if has(RENEWS_BLOB) { Some(take_digest(&mut bytes)?) } else { None };
        let mut name = None;
        if has(HAS_NAME) {
            let tai = Tai::from_nanos(bytes.try_get_u64_le().ok()?);
            let plex = take_digest(&mut bytes)?;
            let mut seals = SmallVec::new();
            for _ in 0..bytes.try_get_u32_le().ok()? {
                seals.push((take_digest(&mut bytes)?, Verifier(take_digest(&mut bytes)?)));
            }
            let coordinate = str::from_utf8(bytes).ok()?.parse().ok()?;
            name = Some(Name { coordinate, tai, plex, with_plex: has(WITH_PLEX), seals });
        }
        Some(Self {
            seq,
            detach: has(DETACH),
            mirrored: has(MIRRORED),
            chosen_tai: has(CHOSEN_TAI),
            blob,
            outside_bytes,
            renewed_blob,
            name,
        })
    }
}

pub(super) fn take_digest(bytes: &mut &[u8]) -> Option<[u8; 32]> {
    let (digest, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*digest)
}
