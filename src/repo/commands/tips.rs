//! TIPS.

use super::argument::Argument;
use super::context::Context;
use super::list::check_may_list;
use crate::access::Operation;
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
    let argument = Argument::parse(request.text()?, &["Limit", "After", "Versions"])?;
    let prefix: Prefix = argument.address.parse()?;
    let after = argument.after.map(str::parse).transpose()?;
    check_may_list(&cx.source, grant, &prefix)?;
    let mut rows = Rows::new(cx.memory, argument.limit);
    let visit = |row: &str| {
        if grant.allows(Operation::List, row) {
            rows.push(row)?;
        }
        Ok(!rows.is_full())
    };
    cx.source.versions(prefix, argument.all_versions, after.as_ref(), visit).await?;
    Ok(rows.into_reply())
}
