//! STORE, of a full or a thin packet.

use std::sync::LazyLock;

use bytes::Bytes;
use memchr::memmem::Finder;

use super::context::{Context, Need};
use super::find::{find_by_hash, load, tip_for_condition};
use crate::access::Grant;
use crate::packet::{Frame, Head, Opening, Thin};
use crate::repo::reply::Reply;
use crate::repo::request::Request;
use crate::repo::source::PacketSource;
use crate::runtime::Lease;
use crate::sign::Claim;
use crate::store::LARGE_DATA_BYTES;
use crate::wire::Refusal;

pub(super) async fn run(
    cx: &Context<'_, impl PacketSource>,
    request: Request<'_>,
) -> Result<Reply, Refusal> {
    cx.writer.check_writable()?;
    let grant = cx.rules.grant(request.principal)?;
    // An argument with proven hashes has been parsed as a full packet already.
    let parsed = request.argument_hashes.is_none().then(|| Head::parse(request.argument));
    let (packet, _room, _pin) = match parsed.and_then(Result::err) {
        None => (request.owned_argument(), None, None),
        Some(error) => {
            let thin = Thin::parse(request.argument).ok_or(error)?;
            let pin = cx.writer.pin(vec![thin.inner]);
            let (packet, room) = Box::pin(complete(cx, thin, grant)).await?;
            (packet, room, pin)
        }
    };
    let head = Head::parse(&packet)?;
    if request.argument_hashes.is_some_and(|proven| proven.is_for(&head)) {
        cx.signatures.check(Claim::of(&head)).await?;
    } else {
        Box::pin(cx.signatures.check_packet(&head, &packet)).await?;
    }
    if request.if_tip.is_some() {
        tip_for_condition(&cx.source, head.plex.map(|plex| plex.coordinate()).as_ref(), grant)
            .await?;
    }
    let Request { if_tip, requester, .. } = request;
    cx.writer.save_as(&head, &packet, grant, grant.into(), if_tip, requester.peer).await?;
    Ok(Reply::hashes(&head))
}

/// The whole of a thin packet, and the room that a large one takes.
async fn complete(
    cx: &Context<'_, impl PacketSource>,
    thin: Thin<'_>,
    grant: Grant<'_>,
) -> Result<(Bytes, Option<Lease>), Refusal> {
    let inner = find_by_hash(&cx.source, thin.inner, grant).await?;
    let (len, mut room) = (thin.outer.len() + inner.total_len(), None);
    if len > LARGE_DATA_BYTES {
        let head = [thin.outer, inner.head_bytes()].concat();
        cx.writer.check_write(grant, Head::parse(&head)?.version().as_ref(), len)?;
        room = Some(cx.memory.room_for(len).await?);
    }
    // The outer hashes cover the inner bytes, so those must be read to check them.
    Ok((load(&cx.source, thin.outer, &inner).await?, room))
}

pub(super) async fn admit<'a>(
    cx: &Context<'a, impl PacketSource>,
    grant: Grant<'_>,
    argument: &[u8],
    len: usize,
    is_proven: bool,
) -> Result<Need<'a>, Refusal> {
    cx.writer.check_write(
        grant,
        Opening::parse(argument)?.name.map(|name| name.1).as_ref(),
        len,
    )?;
    Ok(Need { budget: &cx.memory.buffers.writers, bytes: len, is_held_early: is_proven })
}

pub(super) fn is_independent(argument: &[u8]) -> bool {
    Frame::of(argument).is_ok_and(|frame| is_head_independent(&argument[..frame.head_len]))
}

/// A write is not if it links to pieces, or could change the rules.
pub(super) fn is_head_independent(head: &[u8]) -> bool {
    static SIGNS: LazyLock<[Finder<'_>; 2]> =
        LazyLock::new(|| ["API: admin/", "Chunk+Link: "].map(Finder::new));
    SIGNS.iter().all(|sign| sign.find(head).is_none())
}

pub(super) fn target(argument: &[u8]) -> Option<String> {
    Some(match Opening::parse(argument).ok().and_then(|opening| opening.name) {
        Some((_, version)) => version.to_string(),
        None => format!("////{}", Opening::hash(argument)?),
    })
}
