//! Checks that a reader of a join request's reply has made that request.

use super::context::Context;
use crate::access::{Principal, join};
use crate::packet::Layer;
use crate::repo::source::PacketSource;
use crate::wire::Refusal;

/// It passes any other principal.
pub(super) async fn check(
    cx: &Context<'_, impl PacketSource>,
    principal: &Principal,
) -> Result<(), Refusal> {
    let Principal::Requester(claim) = principal else { return Ok(()) };
    let (request, reply) =
        (join::request_coordinate(&claim.name)?, join::reply_coordinate(&claim.name)?);
    if cx.source.tip(&request, &Layer::SealBy(claim.signer).into()).await?.is_some() {
        return Ok(());
    }
    let by_repository = Layer::SealBy(cx.writer.key().verifier()).into();
    if let Some(tip) = cx.source.tip(&reply, &by_repository).await?
        && let Some(answer) = cx.source.tip_packet(&reply, tip).await?
        && answer
            .head()
            .headers()
            .all(join::REQUESTER_HEADER)
            .any(|it| it.parse().ok() == Some(claim.signer))
    {
        return Ok(());
    }
    let detail = format!("{} has not asked to join as '{}'", claim.signer, claim.name);
    Err(cx.rules.grant(&claim.sender)?.refusal(detail))
}
