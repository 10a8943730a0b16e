//! INGEST: a Seal is admitted on its own signer's authority.

use super::context::{Context, Need};
pub(super) use super::store::{is_independent, target};
use crate::access::{Grant, Operation, Principal};
use crate::packet::{Head, Opening, Signer, Version};
use crate::repo::engine::Exemptions;
use crate::repo::reply::Reply;
use crate::repo::request::Request;
use crate::repo::source::PacketSource;
use crate::sign::Claim;
use crate::wire::{Refusal, RefusalKind};

fn not_a_seal() -> Refusal {
    RefusalKind::Invalid.because("INGEST takes a full Seal")
}

pub(super) async fn run(
    cx: &Context<'_, impl PacketSource>,
    request: Request<'_>,
) -> Result<Reply, Refusal> {
    cx.writer.check_writable()?;
    cx.rules.grant(request.principal)?;
    let packet = request.owned_argument();
    let head = Head::parse(&packet)?;
    let version =
        head.version().filter(|version| version.signer.is_some()).ok_or_else(not_a_seal)?;
    cx.signatures.check_packet(&head, &packet).await?;
    cx.writer.check_content(&head, Exemptions::default())?;
    check_may_ingest(cx, &version)?;
    cx.writer.save(&head, &packet, Exemptions::default(), None).await?;
    Ok(Reply::hashes(&head))
}

/// The right rests on the head of the Seal inside, which nothing has proven yet.
pub(super) async fn admit<'a>(
    cx: &Context<'a, impl PacketSource>,
    _: Grant<'_>,
    argument: &[u8],
    len: usize,
    _: bool,
) -> Result<Need<'a>, Refusal> {
    let Opening { seal: Some(seal), name: Some((plex, version)) } = Opening::parse(argument)?
    else {
        return Err(not_a_seal());
    };
    let claim = Claim { signer: seal.signer, digest: plex.digest, signature: seal.signature };
    cx.signatures.check(Some(claim)).await?;
    check_may_ingest(cx, &version)?;
    Ok(Need { budget: &cx.memory.buffers.writers, bytes: len, is_held_early: false })
}

fn check_may_ingest(cx: &Context<'_, impl PacketSource>, version: &Version) -> Result<(), Refusal> {
    cx.writer.followed().check_version_not_cached(Some(version))?;
    let (group, signer) = (version.coordinate.group(), version.signer.ok_or_else(not_a_seal)?);
    let author = Principal::Ring2 { group: group.into(), signer: Signer::Hsb3(signer) };
    let is_allowed = cx.rules.grant(&author).is_ok_and(|grant| {
        !grant.is_anyone() && grant.allows(Operation::Write, &version.to_string())
    });
    // One answer for every cause, since whoever sends the Seal may have no rights at all.
    let detail = format_args!(
        "the Seal's signer is not a member of '{group}' who may write {}",
        version.coordinate
    );
    if is_allowed {
        cx.writer.followed().check_may_change(version)
    } else {
        Err(RefusalKind::Forbidden.because(detail))
    }
}
