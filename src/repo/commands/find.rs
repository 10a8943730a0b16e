//! Finds a packet for a caller, under the rules for reading.

use bytes::Bytes;
use smallvec::SmallVec;

use crate::access::{Grant, Operation};
use crate::packet::{Coordinate, Hash, Kind, Selector, Urc};
use crate::repo::reply::Reply;
use crate::repo::source::{PacketSource, Purpose};
use crate::store::{FileSpan, FoundTip, StoreError, Stored, Tip};
use crate::wire::{Refusal, RefusalKind};

pub(super) fn not_found(address: impl std::fmt::Display) -> Refusal {
    RefusalKind::NotFound.because(address)
}

/// What [`find`] would give for a hot name, without parsing it or allocating.
pub(super) fn find_cached(
    source: &impl PacketSource,
    address: &str,
    grant: Grant<'_>,
) -> Option<Stored> {
    if address.starts_with("////") || grant.tells_versions_apart() {
        return None;
    }
    let mut versions = SmallVec::<[u8; 256]>::from_slice(address.as_bytes());
    versions.extend_from_slice(b"/|/");
    let is_readable = grant.allows(Operation::Read, str::from_utf8(&versions).ok()?);
    is_readable.then(|| source.cached_tip(address))?
}

/// The packet at an address, if the caller may read it.
pub(super) async fn find(
    source: &impl PacketSource,
    urc: &Urc,
    grant: Grant<'_>,
) -> Result<Stored, Refusal> {
    let (coordinate, selector) = match urc {
        Urc::Hash(hash) => return find_by_hash(source, *hash, grant).await,
        Urc::Name(coordinate, selector) => (coordinate, selector),
    };
    let Some(found) = readable_tip(source, coordinate, selector, grant).await? else {
        source.check_complete(&format!("{coordinate}/|/"))?;
        return Err(not_found(urc));
    };
    let hash = found.tip.hash;
    Ok(source.tip_packet(coordinate, found).await?.ok_or(StoreError::Damaged(hash))?)
}

/// Has the source begin on what [`find`] will be asked for next.
pub(super) fn find_ahead(source: &impl PacketSource, urc: &Urc, grant: Grant<'_>) {
    if !matches!(urc, Urc::Name(name, selector) if check_may_read(name, selector, grant).is_err()) {
        source.read_ahead(urc, grant);
    }
}

fn check_may_read(
    coordinate: &Coordinate,
    selector: &Selector,
    grant: Grant<'_>,
) -> Result<(), Refusal> {
    if *selector == Default::default() {
        grant.check(Operation::Read, &[coordinate.as_str(), "/|/"].concat())
    } else {
        grant.check(Operation::Read, &format!("{coordinate}{selector}"))
    }
}

async fn readable_tip(
    source: &impl PacketSource,
    coordinate: &Coordinate,
    selector: &Selector,
    grant: Grant<'_>,
) -> Result<Option<FoundTip>, Refusal> {
    check_may_read(coordinate, selector, grant)?;
    let found = source.tip(coordinate, selector).await?;
    // The refusal must not name the tip, which the caller may not know.
    if grant.tells_versions_apart()
        && found.as_ref().is_some_and(|found| {
            !grant.allows(Operation::Read, &found.tip.at(coordinate).to_string())
        })
    {
        return Err(grant.refusal(format_args!("no read access to {coordinate}{selector}")));
    }
    Ok(found)
}

/// The tip that a conditional write is about. Its answer tells of that, so it needs the right to read.
pub(super) async fn tip_for_condition(
    source: &impl PacketSource,
    coordinate: Option<&Coordinate>,
    grant: Grant<'_>,
) -> Result<Option<Tip>, Refusal> {
    let no_key = || RefusalKind::Invalid.because("If-Tip needs a key, and a Blob has none");
    let (coordinate, any) = (coordinate.ok_or_else(no_key)?, Selector::default());
    Ok(Box::pin(readable_tip(source, coordinate, &any, grant)).await?.map(|found| found.tip))
}

/// A Plex or Seal that the caller may not read is answered exactly as one that is not there.
pub(super) async fn find_by_hash(
    source: &impl PacketSource,
    hash: Hash,
    grant: Grant<'_>,
) -> Result<Stored, Refusal> {
    find_for(source, hash, grant, Purpose::Read(grant)).await
}

pub(super) async fn find_for(
    source: &impl PacketSource,
    hash: Hash,
    grant: Grant<'_>,
    purpose: Purpose<'_>,
) -> Result<Stored, Refusal> {
    let is_readable = |stored: &Stored| {
        grant.is_ring0()
            || stored
                .head()
                .version()
                .is_none_or(|version| grant.allows(Operation::Read, &version.to_string()))
    };
    let found = match source.packet(hash, purpose).await {
        // Without the packet's coordinate, only ring0 is known to be allowed to hear of it.
        Err(StoreError::Damaged(_)) if hash.kind != Kind::Blob && !grant.is_ring0() => None,
        found => found?.filter(is_readable),
    };
    match found {
        Some(stored) if !source.is_withdrawn(&stored).await? => return Ok(stored),
        // Or the answers during an outage would tell a private packet from one that is not there.
        _ if hash.kind != Kind::Blob && !grant.is_ring0() => source.check_reachable()?,
        _ => {}
    }
    source.check_complete("//")?;
    Err(not_found(Urc::Hash(hash)))
}

/// `None` if the data is small, and so in `stored` itself.
pub(super) async fn large_data(
    source: &impl PacketSource,
    stored: &Stored,
) -> Result<Option<FileSpan>, StoreError> {
    if stored.is_whole() { Ok(None) } else { Box::pin(source.data(stored)).await.map(Some) }
}

pub(super) async fn reply_with(
    source: &impl PacketSource,
    stored: Stored,
) -> Result<Reply, Refusal> {
    let file = large_data(source, &stored).await?;
    Ok(Reply { file, body: stored.bytes, ..Reply::default() })
}

/// `before`, followed by all of a stored packet.
pub(super) async fn load(
    source: &impl PacketSource,
    before: &[u8],
    stored: &Stored,
) -> Result<Bytes, Refusal> {
    let mut bytes = [before, &stored.bytes].concat();
    if let Some(data) = large_data(source, stored).await? {
        data.read_into(&mut bytes).await.map_err(StoreError::from)?;
    }
    Ok(bytes.into())
}
