//! LIST.

use super::argument::Argument;
use super::context::Context;
use super::find::not_found;
use crate::access::{Grant, Operation};
use crate::packet::Prefix;
use crate::repo::reply::{Reply, Rows};
use crate::repo::request::Request;
use crate::repo::source::PacketSource;
use crate::wire::Refusal;

pub(super) async fn run(
    cx: &Context<'_, impl PacketSource>,
    request: Request<'_>,
) -> Result<Reply, Refusal> {
    let grant = cx.rules.grant(request.principal)?;
    let argument = Argument::parse(request.text()?, &["Limit", "After"])?;
    let folder = Prefix::folder(argument.address)?;
    check_may_list(&cx.source, grant, &folder)?;
    let mut rows = Rows::new(cx.memory, argument.limit);
    let after = argument.after.map_or("", |row| if row == "//" { "/" } else { row });
    let visit = |child: &str| {
        if grant.allows(Operation::List, &[folder.as_str(), child].concat()) {
            rows.push(if child == "/" { "//" } else { child })?;
        }
        Ok(!rows.is_full())
    };
    cx.source.children(&folder, after, visit).await?;
    // Also when every child is hidden, or the answer would show that there are some.
    if rows.is_empty() && argument.after.is_none() {
        Err(not_found(folder))
    } else {
        Ok(rows.into_reply())
    }
}

/// Part of a listing would pass for all of it, so only ring0 may look at a first copy's progress.
pub(super) fn check_may_list(
    source: &impl PacketSource,
    grant: Grant<'_>,
    prefix: &Prefix,
) -> Result<(), Refusal> {
    grant.check(Operation::List, prefix.as_str())?;
    if grant.is_ring0() { Ok(()) } else { source.check_complete(prefix.as_str()) }
}
