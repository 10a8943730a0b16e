//! STREAM_PUB.

use super::context::Context;
use super::stream::Stream;
use crate::access::{Operation, Principal};
use crate::packet::{Coordinate, Prefix};
use crate::repo::engine::{check_api, check_join_size};
use crate::repo::request::Request;
use crate::repo::source::PacketSource;
use crate::wire::Refusal;

pub(super) async fn open(
    cx: &Context<'_, impl PacketSource>,
    request: Request<'_>,
) -> Result<Stream, Refusal> {
    let grant = cx.rules.grant(request.principal)?;
    let prefix: Prefix = request.text()?.parse()?;
    cx.writer.followed().check_not_cached(Some(prefix.as_str()))?;
    grant.check(Operation::Write, prefix.as_str())?;
    cx.writer.followed().check_not_followed(prefix.as_str())?;
    Ok(Stream::Publish(prefix))
}

pub(crate) fn check_segment(
    cx: &Context<'_, impl PacketSource>,
    principal: &Principal,
    coordinate: &Coordinate,
    address: &str,
    len: usize,
) -> Result<(), Refusal> {
    let grant = cx.rules.grant(principal)?;
    check_api(coordinate.api())?;
    grant.check(Operation::Write, address)?;
    cx.writer.followed().check_not_followed(address)?;
    check_join_size(grant, coordinate.group(), len)
}
