//! ADD: the server builds the packet.

use bytes::Bytes;
use memchr::memmem;

use super::context::{Context, Need};
use super::find::{find_by_hash, load, tip_for_condition};
use super::store::is_head_independent;
use crate::access::{Grant, Operation};
use crate::packet::{Coordinate, Head, Kind, Packet, PacketError, PlexBuilder, PlexHead};
use crate::repo::engine::{Exemptions, TaiSource, check_join_size};
use crate::repo::reply::Reply;
use crate::repo::request::Request;
use crate::repo::source::PacketSource;
use crate::runtime::unblock;
use crate::sign::SecretKey;
use crate::store::{LARGE_DATA_BYTES, Stored};
use crate::wire::add::{AddInput, SealBy};
use crate::wire::{Refusal, RefusalKind};

/// The packet is built beside the request, so the data is held this often.
pub(super) const COPIES: usize = 2;

/// The coordinate of the Plex that `input` makes from `base`, or `None` if it makes a Blob.
fn coordinate_of(
    input: &AddInput<'_>,
    base: Option<&PlexHead<'_>>,
) -> Result<Option<Coordinate>, PacketError> {
    if input.seal_by.is_none() && !input.has_plex_headers() && input.reference.is_none() {
        return Ok(None);
    }
    let (group, api, key) =
        base.map_or(("u", "index", "root"), |base| (base.group, base.api, base.key));
    Coordinate::new(
        input.group.unwrap_or(group),
        input.api.unwrap_or(api),
        input.key.unwrap_or(key),
    )
    .map(Some)
}

/// Refuses a caller who could write no version at `coordinate`, before any large data is held.
fn check_may_add(
    cx: &Context<'_, impl PacketSource>,
    grant: Grant<'_>,
    coordinate: Option<&Coordinate>,
    len: usize,
) -> Result<(), Refusal> {
    let versions = coordinate.map(|coordinate| format!("{coordinate}/|/"));
    cx.writer.followed().check_not_cached(versions.as_deref())?;
    let Some(coordinate) = coordinate else { return grant.check_may_store_blobs() };
    if !grant.allows_some_version(Operation::Write, coordinate) {
        return Err(grant.refusal(format_args!("no write access to {coordinate}")));
    }
    check_join_size(grant, coordinate.group(), len)
}

fn build(
    plex: Option<&PlexBuilder>,
    key: Option<&SecretKey>,
    data: &[u8],
) -> Result<Packet, PacketError> {
    match (plex, key) {
        (None, _) => Packet::blob(data),
        (Some(plex), None) => plex.build(data),
        (Some(plex), Some(key)) => key.seal_new(plex, data),
    }
}

pub(super) async fn run(
    cx: &Context<'_, impl PacketSource>,
    request: Request<'_>,
) -> Result<Reply, Refusal> {
    cx.writer.check_writable()?;
    let grant = cx.rules.grant(request.principal)?;
    let argument = request.owned_argument();
    let input = AddInput::parse(&argument)?;
    coordinate_of(&input, None)?;
    let _pin = cx.writer.pin(Vec::from_iter(input.reference));
    let referred = match input.reference {
        Some(hash) => Some(find_by_hash(&cx.source, hash, grant).await?),
        None => None,
    };
    let referred_head = referred.as_ref().map(Stored::head);
    let base = referred_head.and_then(|head| head.plex);
    let replaces_data = !input.data.is_empty() || (base.is_some() && input.data_length == Some(0));
    let kept_len = referred_head.filter(|_| !replaces_data).map(|head| head.frame.data_len);
    let data_len = kept_len.unwrap_or(input.data.len());
    if let Some(claimed) = input.data_length.filter(|&claimed| claimed != data_len as u64) {
        return Err(RefusalKind::Invalid
            .because(format_args!("Data-Length is {claimed}, but the data has {data_len} bytes")));
    }

    let coordinate = coordinate_of(&input, base.as_ref())?;
    let tip = match request.if_tip {
        Some(_) => tip_for_condition(&cx.source, coordinate.as_ref(), grant).await?,
        None => None,
    };
    let (tai, tai_source) = match (input.tai.or(base.map(|base| base.tai)), tip) {
        (Some(given), _) => (given, TaiSource::Sender),
        (None, tip) => match (cx.writer.choose_tai(), tip) {
            (chosen, Some(tip)) if chosen <= tip.tai => (tip.tai.next(), TaiSource::Tip),
            (chosen, _) => (chosen, TaiSource::Clock),
        },
    };
    let plex = coordinate.clone().map(|coordinate| {
        let plex = PlexBuilder::new(coordinate).tai(tai);
        let inherited = base.into_iter().flat_map(|base| base.headers.iter());
        let (before, after) = input.headers.split_at(input.before_reference);
        (before.iter().copied().chain(inherited).chain(after.iter().copied()))
            .fold(plex, |plex, (name, value)| plex.header(name, value))
    });
    plex.as_ref().map(PlexBuilder::header_lines).transpose()?;
    let key = match &input.seal_by {
        Some(SealBy::Repository) => grant
            .check_ring0("seal with the repository's key")
            .map(|()| Some(cx.writer.key().clone()))?,
        Some(SealBy::Key(key)) => Some(key.clone()),
        None => None,
    };

    let mut _room = None;
    let data: Bytes = match referred.as_ref().filter(|_| kept_len.is_some()) {
        Some(referred) => {
            if data_len > LARGE_DATA_BYTES {
                check_may_add(cx, grant, coordinate.as_ref(), data_len)?;
                _room = Some(cx.memory.room_for(COPIES * data_len).await?);
            }
            load(&cx.source, &[], referred).await?.slice(referred.head_bytes().len()..)
        }
        None => argument.slice_ref(input.data),
    };
    let build = move || build(plex.as_ref(), key.as_ref(), &data);
    let packet = if data_len > LARGE_DATA_BYTES { unblock(build).await? } else { build()? };
    let (head, exemptions) = (packet.head(), Exemptions { tai: tai_source, ..grant.into() });
    let Request { if_tip, requester, .. } = request;
    // Each signature differs, so an ADD that is sent again after a failover would not be a duplicate.
    let may_be_repeat = tai_source == TaiSource::Sender && cx.writer.role().is_some();
    if may_be_repeat && let Some(earlier) = cx.writer.earlier_seal(&head).await? {
        cx.writer.check_write(grant, head.version().as_ref(), packet.bytes().len())?;
        return Ok(Reply::hashes(&Head::parse(&earlier)?));
    }
    match cx.writer.save_as(&head, packet.bytes(), grant, exemptions, if_tip, requester.peer).await
    {
        // The first try may still have been on its way.
        Err(refusal) if may_be_repeat && refusal.kind == RefusalKind::Conflict => {
            Ok(Reply::hashes(&Head::parse(&cx.writer.earlier_seal(&head).await?.ok_or(refusal)?)?))
        }
        saved => saved.map(|()| Reply::hashes(&head)),
    }
}

pub(super) async fn admit<'a>(
    cx: &Context<'a, impl PacketSource>,
    grant: Grant<'_>,
    argument: &[u8],
    len: usize,
    is_proven: bool,
) -> Result<Need<'a>, Refusal> {
    let input = AddInput::split(argument).map(|_| AddInput::parse_start(argument)).transpose()?;
    match input.filter(|input| input.reference.is_none_or(|hash| hash.kind == Kind::Blob)) {
        Some(input) => check_may_add(cx, grant, coordinate_of(&input, None)?.as_ref(), len)?,
        None => grant.check_may_store_blobs()?,
    }
    Ok(Need { budget: &cx.memory.buffers.writers, bytes: COPIES * len, is_held_early: is_proven })
}

/// One that refers to another packet is not.
pub(super) fn is_independent(argument: &[u8]) -> bool {
    AddInput::split(argument).is_some_and(|(head, _)| {
        is_head_independent(head) && memmem::find(head, "🖧: ".as_bytes()).is_none()
    })
}

/// It never quotes the headers, which may hold a secret.
pub(super) fn target(argument: &[u8]) -> Option<String> {
    Some(coordinate_of(&AddInput::parse_start(argument).ok()?, None).ok()??.to_string())
}
