//! STREAM_SUB.

use super::context::Context;
use super::stream::Stream;
use crate::access::Operation;
use crate::packet::Prefix;
use crate::repo::request::Request;
use crate::repo::source::PacketSource;
use crate::wire::Refusal;

pub(super) async fn open(
    cx: &Context<'_, impl PacketSource>,
    request: Request<'_>,
) -> Result<Stream, Refusal> {
    let grant = cx.rules.grant(request.principal)?;
    let prefix: Prefix = request.text()?.parse()?;
    grant.check(Operation::Read, prefix.as_str())?;
    Ok(Stream::Subscribe(prefix))
}
