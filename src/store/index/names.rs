//! Tips and versions. Each answer costs a seek or two, however much lies around it.

use bytes::Buf;

use super::View;
use super::keys::{self, Indexed, Key, PLEXES, SEALS, SEALS_BY};
use super::table::Table;
use crate::packet::{Coordinate, Hash, Head, Kind, Layer, Selector, Tai, Verifier, Version};
use crate::store::StoreError;
use crate::store::change::take_digest;
use crate::store::record::Place;

/// A version without its coordinate.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Tip {
    pub(crate) tai: Tai,
    pub(crate) hash: Hash,
    pub(crate) signer: Option<Verifier>,
    /// A record that held it. See [`View::tip`] for when that is sure to be so still.
    pub(in crate::store) place: Place,
    /// Its coordinate's key among the generations, and the generation before the look-up.
    pub(in crate::store) generation: (u64, u64),
}

impl Tip {
    /// `None` for a Blob.
    pub(in crate::store) fn of(
        head: &Head<'_>,
        place: Place,
        generation: (u64, u64),
    ) -> Option<Self> {
        let signer = head.seal.and_then(|seal| seal.signer.verifier());
        Some(Self { tai: head.plex?.tai, hash: head.hash(), signer, place, generation })
    }

    /// The newer version has the higher one.
    pub(crate) fn rank(&self) -> (Tai, Hash) {
        (self.tai, self.hash)
    }

    pub(crate) fn at(&self, coordinate: &Coordinate) -> Version {
        let Self { tai, hash, signer, .. } = *self;
        Version { coordinate: coordinate.clone(), signer, tai, hash }
    }
}

/// What the keys of the versions that `selector` picks start with.
fn versions_prefix(node: &[u8], selector: &Selector) -> Key {
    let mut prefix = match selector.layer {
        Layer::Any | Layer::Plex => keys::join(&[node, &[PLEXES]]),
        Layer::Seal => keys::join(&[node, &[SEALS]]),
        Layer::SealBy(signer) => keys::join(&[node, &[SEALS_BY], &signer.0]),
    };
    prefix.extend(selector.tai.into_iter().flat_map(keys::of_tai));
    prefix.extend(selector.hash.into_iter().flat_map(|hash| hash.digest));
    prefix
}

fn digest_at(mut bytes: &[u8]) -> Result<[u8; 32], StoreError> {
    take_digest(&mut bytes).ok_or(StoreError::IndexDamaged)
}

/// The TAI and digest that end a version's key.
fn version_of(key: &[u8]) -> Result<(Tai, [u8; 32]), StoreError> {
    let mut end = &key.last_chunk::<40>().ok_or(StoreError::IndexDamaged)?[..];
    Ok((Tai::from_nanos(end.get_u64()), digest_at(end)?))
}

fn indexed(value: &[u8]) -> Result<(Indexed, &[u8]), StoreError> {
    Indexed::decode(value).ok_or(StoreError::IndexDamaged)
}

impl View<'_> {
    /// The newest version that `selector` picks. If this is the view's first look-up, the answer
    /// holds for as long as its generation does.
    pub(crate) fn tip(
        &self,
        coordinate: &Coordinate,
        selector: &Selector,
    ) -> Result<Option<Tip>, StoreError> {
        let (index, coordinate) = (self.index, coordinate.as_str());
        let (id, node) = (index.ids.of_name(coordinate), index.ids.node(coordinate));
        let generation = (id, index.name_generations.of(id));
        let tip_of = |layer, (key, value): (Key, keys::Value)| -> Result<_, StoreError> {
            let ((tai, digest), (Indexed { place, .. }, rest)) =
                (version_of(&key)?, indexed(&value)?);
            let (kind, signer) = match layer {
                Layer::Any | Layer::Plex => (Kind::Plex, None),
                Layer::Seal => (Kind::Seal, Some(Verifier(digest_at(rest)?))),
                Layer::SealBy(signer) => (Kind::Seal, Some(signer)),
            };
            Ok(Tip { tai, hash: Hash { kind, digest }, signer, place, generation })
        };
        self.in_partition(index.partition_of(id), |table| {
            let newest = || {
                let last = table.last(&versions_prefix(&node, selector))?;
                last.map(|entry| tip_of(selector.layer, entry)).transpose()
            };
            if selector.layer != Layer::Any {
                return newest();
            }
            // The Seals follow the Plexes, so a key without any needs one seek.
            let Some(last) = table.last_before(&node, &[SEALS_BY])? else { return Ok(None) };
            match last.0.get(node.len()) {
                Some(&PLEXES) => tip_of(Layer::Plex, last).map(Some),
                Some(&SEALS) => {
                    let seal = tip_of(Layer::Seal, last)?;
                    Ok(newest()?.map(|plex| if seal.rank() > plex.rank() { seal } else { plex }))
                }
                _ => Ok(None),
            }
        })
    }

    /// Whether exactly this version is indexed.
    pub(crate) fn has(&self, version: &Version) -> Result<bool, StoreError> {
        let Version { coordinate, signer, tai, hash } = version;
        self.at_coordinate(coordinate.as_str(), |table, node| {
            Ok(table.get_version(&keys::of_version(node, *signer, *tai, *hash), *tai)?.is_some())
        })
    }

    /// The hash of an indexed Plex, or of the Plex inside an indexed Seal.
    pub(crate) fn plex_of(&self, version: &Version) -> Result<Option<Hash>, StoreError> {
        let &Version { ref coordinate, tai, hash, .. } = version;
        let inner = |value: &[u8]| match value.last_chunk() {
            Some(&digest) if hash.kind == Kind::Seal => Hash { kind: Kind::Plex, digest },
            _ => hash,
        };
        self.at_coordinate(coordinate.as_str(), |table, node| {
            Ok(table
                .get_version(&keys::of_version(node, None, tai, hash), tai)?
                .map(|value| inner(&value)))
        })
    }

    /// The digest and signer of each indexed Seal around a Plex.
    pub(crate) fn seals_around(
        &self,
        coordinate: &Coordinate,
        tai: Tai,
        plex: &[u8; 32],
    ) -> Result<Vec<([u8; 32], Verifier)>, StoreError> {
        let selector = Selector { layer: Layer::Seal, tai: Some(tai), hash: None };
        self.at_coordinate(coordinate.as_str(), |table, node| {
            let at_that_time = table.all(&versions_prefix(node, &selector))?;
            let around = at_that_time.iter().filter(|(_, value)| value.ends_with(plex));
            let seal = |(key, value): &(Key, keys::Value)| {
                Ok((version_of(key)?.1, Verifier(digest_at(indexed(value)?.1)?)))
            };
            around.map(seal).collect()
        })
    }
}

impl Table {
    /// The first row after `after` among a key's versions that `selector` picks.
    pub(super) fn next_selector(
        &self,
        node: &[u8],
        selector: &Selector,
        after: &str,
    ) -> Result<Option<String>, StoreError> {
        if selector.layer == Layer::Any {
            for (row, list) in [("plex/", PLEXES), ("seal/", SEALS)] {
                if after < row && self.first(&keys::join(&[node, &[list]]), &[])?.is_some() {
                    return Ok(Some(row.into()));
                }
            }
        }
        if selector.layer == Layer::Any || selector.hash.is_some() {
            return Ok(None);
        }
        // Each level's text sorts as its bytes in the key do.
        let named = after.trim_end_matches('/');
        let (prefix, from) = match (selector.layer, selector.tai) {
            (Layer::Seal, _) => (
                keys::join(&[node, &[SEALS_BY]]),
                named.parse().map(|signer: Verifier| signer.0.to_vec()),
            ),
            (_, None) => (
                versions_prefix(node, selector),
                named.parse().map(|tai| keys::of_tai(tai).to_vec()),
            ),
            (_, Some(_)) => (
                versions_prefix(node, selector),
                named.parse().map(|hash: Hash| hash.digest.to_vec()),
            ),
        };
        let from = match from {
            Ok(part) => keys::join(&[&part, &[0xff; 41]]),
            Err(_) if after.is_empty() => Key::new(),
            Err(_) => return Ok(None),
        };
        let Some((key, _)) = self.first(&prefix, &from)? else { return Ok(None) };
        let (tai, digest) = version_of(&key)?;
        Ok(Some(match (selector.layer, selector.tai) {
            (Layer::Seal, _) => format!("{}/", Verifier(digest_at(&key[prefix.len()..])?)),
            (_, None) => format!("{tai}/"),
            (Layer::Plex, _) => Hash { kind: Kind::Plex, digest }.to_string(),
            _ => Hash { kind: Kind::Seal, digest }.to_string(),
        }))
    }
}
