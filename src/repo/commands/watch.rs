//! WATCH.

use super::argument::Argument;
use super::context::Context;
use super::stream::{Since, Stream};
use crate::access::Operation;
use crate::packet::Prefix;
use crate::repo::cursor::ParsedCursor;
use crate::repo::request::Request;
use crate::repo::source::PacketSource;
use crate::wire::{Refusal, RefusalKind};

pub(super) async fn open(
    cx: &Context<'_, impl PacketSource>,
    request: Request<'_>,
) -> Result<Stream, Refusal> {
    let grant = cx.rules.grant(request.principal)?;
    let argument = Argument::parse(request.text()?, &["Since", "Packets", "Coverage"])?;
    let prefix: Prefix = argument.address.parse()?;
    let cursor = argument.since.filter(|&text| text != "now").map(|text| {
        ParsedCursor::parse(text).ok_or_else(|| {
            RefusalKind::Invalid.because("Since takes 'now', or a cursor from an '@' line")
        })
    });
    let cursor = cursor.transpose()?;
    let extras = argument.extras;
    if argument.since.is_none() && (extras.packets || extras.coverage) {
        return Err(RefusalKind::Invalid.because("Packets and Coverage need a line with Since"));
    }
    grant.check(Operation::List, prefix.as_str())?;
    let resumed = cx.source.check_watch(&prefix, cursor)?.zip(cursor);
    let resumed =
        resumed.map(|(from, cursor)| Since::Cursor { from, told_below: cursor.told_below });
    let since = argument.since.map(|_| resumed.unwrap_or(Since::Now));
    Ok(Stream::Watch { prefix, since, extras })
}
