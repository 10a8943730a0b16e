//! Decides what each file of a batch needs, and stores nothing.

use super::compare::has_content;
use super::escape::is_escaped;
use super::pieces::lacking_pieces;
use super::scan::Item;
use crate::client::commands::{Presence, is_damage, is_signed_as_asked};
use crate::client::{Client, Error, PacketHead, content_type};
use crate::packet::{Coordinate, Urc, Version};
use crate::sign::SecretKey;

/// Up to this size, data shares a record with its head, and so its fate.
const SMALL_DATA_BYTES: usize = 64 << 10;

pub(super) enum Plan {
    /// The tip is right, and the server has all of it.
    Keep(PacketHead),
    /// The tip is right, and the server needs it or some of its Blobs again.
    Repair(PacketHead),
    /// A new version or a deletion mark is to follow this tip.
    Replace(Option<Version>),
    /// The tip cannot be read. The file may give that very packet again, and else replaces it.
    Rebuild(Version),
}

impl Plan {
    pub(super) fn into_tip(self) -> Option<Version> {
        match self {
            Self::Keep(tip) | Self::Repair(tip) => tip.head().version(),
            Self::Replace(tip) => tip,
            Self::Rebuild(tip) => Some(tip),
        }
    }
}

pub(super) fn plan(
    client: &mut Client,
    items: &[Item],
    key: Option<&SecretKey>,
) -> Result<Vec<Result<Plan, Error>>, Error> {
    let addresses = items.iter().map(|item| item.coordinate.clone().into());
    let tips: Vec<_> = client.headers_many(addresses).collect();
    let mut plans = Vec::with_capacity(items.len());
    for (item, tip) in items.iter().zip(tips) {
        plans.push(match tip {
            Ok(tip) => compare(item, tip, key),
            Err(error) if error.is_absent() => Ok(Plan::Replace(None)),
            Err(error) if is_damage(&error) => listed_tip(client, &item.coordinate)
                .map(|tip| tip.map_or(Plan::Replace(None), Plan::Rebuild)),
            Err(error) => Err(error),
        });
    }
    mark_damaged(client, &mut plans)?;
    let checked =
        plans.into_iter().map(|plan| match plan.and_then(|it| check_pieces(client, it)) {
            Err(error) if error.affects_all_requests() => Err(error),
            plan => Ok(plan),
        });
    checked.collect()
}

fn compare(item: &Item, tip: PacketHead, key: Option<&SecretKey>) -> Result<Plan, Error> {
    let head = tip.head();
    let is_alike = is_signed_as_asked(&tip, key)
        && head.headers().get("Content-Type") == Some(content_type(&item.name))
        && is_escaped(&head) == item.is_escaped;
    Ok(match &item.path {
        Some(path) if is_alike && has_content(&tip, path)? => Plan::Keep(tip),
        _ => Plan::Replace(head.version()),
    })
}

/// The index knows a tip whose record cannot be read, if the caller may ask it.
fn listed_tip(client: &mut Client, coordinate: &Coordinate) -> Result<Option<Version>, Error> {
    match client.tips(&format!("{coordinate}/|").parse().map_err(Error::Input)?) {
        Ok(mut tips) => Ok(tips.pop()),
        Err(Error::Unsupported(_)) => Ok(None),
        Err(error) if error.refusal_kind().is_some() && !error.affects_all_requests() => Ok(None),
        Err(error) => Err(error),
    }
}

/// A head can be readable when its packet is not.
fn mark_damaged(client: &mut Client, plans: &mut [Result<Plan, Error>]) -> Result<(), Error> {
    let (mut owners, mut addresses) = (Vec::new(), Vec::new());
    for (index, plan) in plans.iter().enumerate() {
        let Ok(Plan::Keep(tip)) = plan else { continue };
        let head = tip.head();
        addresses.extend(head.version().map(Urc::from));
        addresses.extend((head.frame.data_len > SMALL_DATA_BYTES).then(|| head.blob.into()));
        owners.resize(addresses.len(), index);
    }
    for (index, presence) in owners.into_iter().zip(client.presence(&addresses)?) {
        if presence != Presence::Present
            && let Ok(Plan::Keep(tip)) = &plans[index]
        {
            plans[index] = Ok(Plan::Repair(tip.clone()));
        }
    }
    Ok(())
}

fn check_pieces(client: &mut Client, plan: Plan) -> Result<Plan, Error> {
    let (Plan::Keep(tip) | Plan::Repair(tip)) = &plan else { return Ok(plan) };
    match lacking_pieces(client, &tip.head()) {
        Ok(lacking) if lacking.is_empty() => Ok(plan),
        Ok(_) => Ok(Plan::Repair(tip.clone())),
        Err(Error::PieceLost(_)) => Ok(Plan::Replace(tip.head().version())),
        Err(error) => Err(error),
    }
}
