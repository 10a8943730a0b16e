//! MEMBERS.

use super::context::Context;
use super::find::find;
use crate::access::{ConfigKind, Operation};
use crate::packet::{Layer, Prefix, Urc};
use crate::repo::reply::{Reply, Rows};
use crate::repo::request::Request;
use crate::repo::source::PacketSource;
use crate::wire::{Refusal, RefusalKind};

fn not_a_list() -> Refusal {
    RefusalKind::Invalid.because(
        "MEMBERS takes //<group>, or the address of a packet at //<group>/admin/members//root",
    )
}

pub(super) async fn run(
    cx: &Context<'_, impl PacketSource>,
    request: Request<'_>,
) -> Result<Reply, Refusal> {
    let grant = cx.rules.grant(request.principal)?;
    let (text, repository) = (request.text()?, cx.writer.key().verifier());
    let is_list =
        |coordinate: &_| matches!(ConfigKind::of(coordinate), Some(ConfigKind::GroupMembers(_)));
    let prefix = text.parse::<Prefix>().ok();
    let urc = match prefix
        .as_ref()
        .and_then(|prefix| prefix.group().filter(|group| prefix.as_str().len() == group.len() + 3))
    {
        Some(group) => Urc::Name(
            ConfigKind::GroupMembers(group).coordinate()?,
            Layer::SealBy(repository).into(),
        ),
        None => text.parse()?,
    };
    if matches!(&urc, Urc::Name(coordinate, _) if !is_list(coordinate)) {
        return Err(not_a_list());
    }
    let first = find(&cx.source, &urc, grant).await?;
    let version = first
        .head()
        .version()
        .filter(|version| is_list(&version.coordinate))
        .ok_or_else(not_a_list)?;
    let expansion = cx.source.members(first.bytes).await;

    // Anyone can seal a list that delegates to a private one. Addresses count whether or not
    // a list is there, or the answer would show which exist.
    if version.signer != Some(repository) {
        let named = expansion
            .addresses
            .keys()
            .map(|(coordinate, selector)| format!("{coordinate}{selector}"));
        if !named
            .chain(expansion.lists.iter().map(ToString::to_string))
            .all(|address| grant.allows(Operation::Read, &address))
        {
            return Err(grant.refusal("no read access to a list that this one delegates to"));
        }
    }
    if expansion.has_unreadable_list {
        return Err(RefusalKind::Internal.because("one of the member lists cannot be read"));
    }
    if let Some(failure) = expansion.failure() {
        return Err(RefusalKind::Invalid.because(failure));
    }
    let mut rows = Rows::new(cx.memory, None);
    for (verifier, tags) in &expansion.members {
        rows.push(&tags.iter().fold(verifier.to_string(), |row, tag| row + " " + tag))?;
    }
    Ok(rows.into_reply())
}
