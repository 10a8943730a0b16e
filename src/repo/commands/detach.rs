//! DETACH.

use super::context::Context;
use crate::packet::{Hash, Kind};
use crate::repo::reply::Reply;
use crate::repo::request::Request;
use crate::repo::source::{PacketSource, Purpose};
use crate::store::StoreError;
use crate::wire::{Refusal, RefusalKind};

pub(super) async fn run(
    cx: &Context<'_, impl PacketSource>,
    request: Request<'_>,
) -> Result<Reply, Refusal> {
    cx.writer.check_writable()?;
    let grant = cx.rules.grant(request.principal)?;
    let text = request.text()?;
    let hash: Hash = text.strip_prefix("////").unwrap_or(text).parse()?;
    if hash.kind == Kind::Blob {
        return Err(RefusalKind::Invalid.because("a Blob is not indexed, and cannot be detached"));
    }
    if !grant.is_ring0() {
        cx.writer.followed().check_not_cached(None)?;
    }
    grant.check_ring0("detach")?;
    let stored =
        cx.source.packet(hash, Purpose::Read(grant)).await?.ok_or(StoreError::NotIndexed(hash))?;
    let head = stored.head();
    let (version, plex) = head.version().zip(head.plex).ok_or(StoreError::NotIndexed(hash))?;
    cx.writer.detach(version, plex.hash).await?;
    Ok(Reply::ok("OK"))
}
