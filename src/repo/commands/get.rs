//! GET and HEADERS.

use super::context::Context;
use super::find::{find, find_ahead, find_cached, reply_with};
use crate::repo::reply::Reply;
use crate::repo::request::Request;
use crate::repo::source::PacketSource;
use crate::wire::{Command, Refusal, RefusalKind};

pub(super) async fn run(
    cx: &Context<'_, impl PacketSource>,
    request: Request<'_>,
) -> Result<Reply, Refusal> {
    let grant = cx.rules.grant(request.principal)?;
    let limit = request.requester.max_reply_bytes;
    let address = request.text()?;
    let stored = match find_cached(&cx.source, address, grant) {
        Some(stored) => stored,
        None => find(&cx.source, &address.parse()?, grant).await?,
    };
    let headers = (request.command == Command::Headers)
        .then(|| Reply::ok(stored.bytes.slice_ref(stored.head_bytes())));
    let len = headers.as_ref().map_or(stored.total_len(), Reply::len);
    if len > limit {
        return Err(RefusalKind::TooLarge
            .because(format_args!("the response has {len} bytes, and the limit here is {limit}")));
    }
    match headers {
        Some(headers) => Ok(headers),
        None => reply_with(&cx.source, stored).await,
    }
}

/// For a request that is waiting its turn in a pipeline.
pub(crate) fn read_ahead(
    cx: &Context<'_, impl PacketSource>,
    request: Request<'_>,
) -> Result<(), Refusal> {
    find_ahead(&cx.source, &request.text()?.parse()?, cx.rules.grant(request.principal)?);
    Ok(())
}
