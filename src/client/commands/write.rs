//! STORE, INGEST and DETACH, and what is built on them.

use super::call::call;
use super::listing::versions;
use super::read::headers;
use super::versions::{deletion_mark, is_chain, is_signed_as_asked, is_tip, layers};
use crate::client::Error;
use crate::client::channel::Channel;
use crate::client::pipeline::Pipeline;
use crate::packet::{Coordinate, Hash, MARK, Packet, PacketError, Urc, Version, checked_text};
use crate::sign::SecretKey;
use crate::wire::session::wrong_hashes;
use crate::wire::{Command, IfTip};

pub(in crate::client) async fn store(
    channel: &mut impl Channel,
    packet: &Packet,
    if_tip: Option<IfTip>,
) -> Result<Vec<Hash>, Error> {
    call(channel, Command::Store, packet.bytes(), if_tip).await?.confirm(layers(packet))
}

pub(in crate::client) async fn store_thin(
    channel: &mut impl Channel,
    thin: &[u8],
    if_tip: Option<IfTip>,
) -> Result<Vec<Hash>, Error> {
    let text = checked_text(thin).map_err(Error::Input)?;
    let marked = |line: &str| line.strip_prefix(MARK)?.parse::<Hash>().ok();
    let sent: Vec<_> = text.lines().filter_map(marked).collect();
    if sent.len() != 2 || text.lines().last().and_then(marked).is_none() {
        return Err(Error::Input(PacketError::Truncated));
    }
    let stored = call(channel, Command::Store, thin, if_tip).await?.hashes()?;
    if stored.starts_with(&sent) && is_chain(&stored, sent[0].kind) {
        Ok(stored)
    } else {
        Err(wrong_hashes(&stored))
    }
}

pub(in crate::client) async fn ingest(
    channel: &mut impl Channel,
    seal: &Packet,
) -> Result<Vec<Hash>, Error> {
    call(channel, Command::Ingest, seal.bytes(), None).await?.confirm(layers(seal))
}

pub(in crate::client) async fn delete(
    channel: &mut impl Channel,
    coordinate: &Coordinate,
    key: Option<&SecretKey>,
) -> Result<Vec<Hash>, Error> {
    let address = coordinate.clone().into();
    let tip = headers(channel, &address).await?;
    if tip.head().is_deletion_mark() && is_signed_as_asked(&tip, key) {
        return Err(Error::Deleted(coordinate.clone()));
    }
    let mark = deletion_mark(coordinate, Some(&tip), key)?;
    let stored = store(channel, &mark, None).await?;
    if is_tip(&headers(channel, &address).await?, mark.hash()) {
        Ok(stored)
    } else {
        Err(Error::NotTip(coordinate.clone()))
    }
}

pub(in crate::client) async fn delete_if(
    channel: &mut impl Channel,
    coordinate: &Coordinate,
    key: Option<&SecretKey>,
    if_tip: IfTip,
) -> Result<Vec<Hash>, Error> {
    channel.check_condition(if_tip).await?;
    let tip = match headers(channel, &coordinate.clone().into()).await {
        Err(error) if error.is_absent() => None,
        tip => Some(tip?),
    };
    if let Some(tip) = &tip
        && if_tip.holds_for(Some(&tip.head()))
        && tip.head().is_deletion_mark()
        && is_signed_as_asked(tip, key)
    {
        return Err(Error::Deleted(coordinate.clone()));
    }
    // The server has made the mark the tip, so a version that follows it is no failure.
    store(channel, &deletion_mark(coordinate, tip.as_ref(), key)?, Some(if_tip)).await
}

pub(in crate::client) async fn detach(channel: &mut impl Channel, hash: Hash) -> Result<(), Error> {
    let mut pipeline = Pipeline::new(channel);
    let reply = match pipeline.call((), Command::Detach, hash.to_string().as_bytes(), None).await {
        // The try whose answer was lost has done it.
        Err(error) if error.is_absent() && pipeline.has_repeated => return Ok(()),
        reply => reply?,
    };
    match reply.data().trim_ascii_end() {
        b"OK" => Ok(()),
        _ => Err(Error::WrongAnswer("DETACH was not answered by OK".into())),
    }
}

pub(in crate::client) async fn detach_all_versions(
    channel: &mut impl Channel,
    coordinate: &Coordinate,
) -> Result<Vec<Version>, Error> {
    let prefix = format!("{coordinate}/|/").parse().map_err(Error::Input)?;
    let mut versions = versions(channel, &prefix).await?;
    versions.retain(|version| version.coordinate == *coordinate);
    // A Plex would take its Seals along, out of their own order.
    versions.sort_by_key(|version| (version.tai, version.signer.is_none(), version.hash));
    for version in &versions {
        match detach(channel, version.hash).await {
            // A Plex goes with its last Seal.
            Err(error) if error.is_absent() => {}
            result => result?,
        }
    }
    Ok(versions)
}

/// For a server that closes a live stream without a second OK. It stores segments in their order.
pub(in crate::client) async fn confirm_stream_end(
    channel: &mut impl Channel,
    last_segment: &Urc,
) -> Result<(), Error> {
    match headers(channel, last_segment).await {
        Err(error) if error.is_absent() => {
            let cause =
                format!("the server closed the stream, and lacks its last segment {last_segment}");
            Err(Error::Disconnected(std::io::Error::other(cause)))
        }
        found => found.map(drop),
    }
}
