//! New versions of a key, and what a tip says of them.

use super::read::headers;
use crate::client::channel::Channel;
use crate::client::{Error, PacketHead};
use crate::packet::{Coordinate, Hash, Kind, Packet, PlexBuilder, Tai};
use crate::sign::SecretKey;

pub(in crate::client) async fn next_version(
    channel: &mut impl Channel,
    coordinate: &Coordinate,
) -> Result<PlexBuilder, Error> {
    Ok(version_after(coordinate, readable_tip(channel, coordinate).await?.as_ref()))
}

pub(super) async fn readable_tip(
    channel: &mut impl Channel,
    coordinate: &Coordinate,
) -> Result<Option<PacketHead>, Error> {
    match headers(channel, &coordinate.clone().into()).await {
        Ok(tip) => Ok(Some(tip)),
        Err(error) if error.affects_all_requests() || error.is_unverified() => Err(error),
        // There is no tip, or the caller may write without reading.
        Err(_) => Ok(None),
    }
}

pub(in crate::client) fn layers(packet: &Packet) -> Vec<Hash> {
    packet.head().hashes().collect()
}

/// A Plex, or a Seal if there is a key.
pub(in crate::client) fn build(
    plex: &PlexBuilder,
    data: &[u8],
    key: Option<&SecretKey>,
) -> Result<Packet, Error> {
    key.map_or_else(|| plex.build(data), |key| key.seal_new(plex, data)).map_err(Error::Input)
}

/// The tip's writer may have had a clock that is ahead of ours.
pub(super) fn tai_after(tip: Option<&PacketHead>) -> Tai {
    let earliest = tip.and_then(|tip| tip.head().plex).map(|plex| plex.tai.next());
    Tai::now().max(earliest.unwrap_or_default())
}

fn version_after(coordinate: &Coordinate, tip: Option<&PacketHead>) -> PlexBuilder {
    PlexBuilder::new(coordinate.clone()).tai(tai_after(tip))
}

pub(super) fn deletion_mark(
    coordinate: &Coordinate,
    tip: Option<&PacketHead>,
    key: Option<&SecretKey>,
) -> Result<Packet, Error> {
    build(&version_after(coordinate, tip).header("Deleted", 1), b"", key)
}

/// Without a key any version will do, so that an unsigned copy never replaces a signed one.
pub(in crate::client) fn is_signed_as_asked(tip: &PacketHead, key: Option<&SecretKey>) -> bool {
    let signer = tip.head().seal.and_then(|seal| seal.signer.verifier());
    key.is_none_or(|key| signer == Some(key.verifier()))
}

/// A Plex still counts as the tip when someone has sealed it.
pub(in crate::client) fn is_tip(tip: &PacketHead, stored: Hash) -> bool {
    tip.head().hashes().any(|hash| hash == stored)
}

/// Whether `hashes` are one for each layer, from `outermost` in.
pub(super) fn is_chain(hashes: &[Hash], outermost: Kind) -> bool {
    let kinds = [Kind::Seal, Kind::Plex, Kind::Blob].into_iter().filter(|&kind| kind <= outermost);
    hashes.iter().map(|hash| hash.kind).eq(kinds)
}
