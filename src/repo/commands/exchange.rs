//! EXCHANGE: which packets move, and the checks on those that arrive.

use futures_util::future::try_join_all;

use super::context::{Context, Need};
use super::find::{find, find_ahead};
use super::stream::{Stream, Transfer};
use crate::access::{Grant, Operation, Principal};
use crate::packet::{Hash, Head, Kind, PacketError, Urc, Version};
use crate::repo::memory::Memory;
use crate::repo::reply::{Reply, Rows};
use crate::repo::request::Request;
use crate::repo::source::PacketSource;
use crate::runtime::{Lease, Pace};
use crate::wire::{Refusal, RefusalKind};

const MAX_ITEMS: usize = 1024;
/// How many items a cache edge fetches side by side.
const READ_AHEAD_ITEMS: usize = 32;
/// How much large data one request reads to find damage. What has been checked once is free.
const CHECKED_BYTES: usize = 256 << 20;

struct Line<'a> {
    is_need: bool,
    item: &'a str,
    hash: Hash,
    version: Option<Version>,
}

impl Line<'_> {
    fn address(&self) -> Urc {
        self.version.clone().map_or(Urc::Hash(self.hash), Urc::from)
    }
}

fn parse_line(line: &str) -> Result<Line<'_>, PacketError> {
    let wrong =
        || PacketError::not_a("NEED or HAVE with a versioned coordinate or a Blob's address", line);
    let (is_need, item) = match line.split_once(' ') {
        Some(("NEED", item)) => (true, item),
        Some(("HAVE", item)) => (false, item),
        _ => return Err(wrong()),
    };
    match item.strip_prefix("////").map(str::parse::<Hash>).transpose()? {
        Some(hash) if is_need || hash.kind == Kind::Blob => {
            Ok(Line { is_need, item, hash, version: None })
        }
        Some(_) => Err(wrong()),
        None => item.parse().map(|version: Version| Line {
            is_need,
            item,
            hash: version.hash,
            version: Some(version),
        }),
    }
}

pub(super) async fn open(
    cx: &Context<'_, impl PacketSource>,
    request: Request<'_>,
) -> Result<Stream, Refusal> {
    let grant = cx.rules.grant(request.principal)?;
    let buffer = request.owned_argument();
    let text = Request { argument: &buffer, ..request }.text().map_err(Refusal::into_fatal)?;
    if text.split_terminator('\n').nth(MAX_ITEMS).is_some() {
        return Err(RefusalKind::Invalid.because("EXCHANGE takes at most 1024 lines"));
    }
    let (mut verdicts, mut transfers, mut pace) = (Vec::new(), Vec::new(), Pace::start());
    let (mut budget, mut offered_blobs) = (CHECKED_BYTES, Vec::new());
    let mut coming = text.split_terminator('\n').filter(|_| cx.source.is_remote());
    coming.by_ref().take(READ_AHEAD_ITEMS).for_each(|line| read_ahead(cx, line, grant));
    for line in text.split_terminator('\n') {
        coming.next().inspect(|line| read_ahead(cx, line, grant));
        let line = parse_line(line).map_err(|error| Refusal::from(error).into_fatal())?;
        let verdict = if line.is_need {
            judge_need(cx, &line, grant, &mut budget).await?
        } else {
            if line.version.is_none() && grant.check_may_store_blobs().is_ok() {
                offered_blobs.push((line.hash, cx.writer.pin(vec![line.hash])));
            }
            judge_have(cx, &line, grant, &mut budget).await?
        };
        if matches!(verdict, "SEND" | "RECV") {
            transfers.push(Transfer {
                item: buffer.slice_ref(line.item.as_bytes()),
                hash: line.hash,
                is_incoming: !line.is_need,
            });
        }
        verdicts.push((verdict, line.item));
        pace.step().await;
    }
    // Side by side, so that they share a sync.
    try_join_all(offered_blobs.iter().map(|(blob, _pin)| cx.writer.renew(*blob))).await?;
    let mut rows = Rows::new(cx.memory, None);
    rows.push(if transfers.is_empty() { "FIN" } else { "PENDING" })?;
    verdicts.iter().try_for_each(|(verdict, item)| rows.push(&[verdict, " ", item].concat()))?;
    Ok(Stream::Exchange { verdicts: rows.into_reply(), transfers })
}

fn read_ahead(cx: &Context<'_, impl PacketSource>, line: &str, grant: Grant<'_>) {
    if let Ok(line) = parse_line(line) {
        find_ahead(&cx.source, &line.address(), grant);
    }
}

/// A damaged packet is denied, so that the others can move. A GET then names the cause.
async fn judge_need(
    cx: &Context<'_, impl PacketSource>,
    line: &Line<'_>,
    grant: Grant<'_>,
    budget: &mut usize,
) -> Result<&'static str, Refusal> {
    match find(&cx.source, &line.address(), grant).await {
        Ok(stored) if cx.source.has_intact_data(&stored, budget).await? => Ok("SEND"),
        // DENY would tell a copier that the packet is gone.
        Err(refusal)
            if matches!(refusal.kind, RefusalKind::Busy | RefusalKind::Internal)
                && !cx.source.is_known_damaged(line.hash) =>
        {
            Err(refusal)
        }
        _ => Ok("DENY"),
    }
}

/// A damaged packet is asked of whoever may write it, since storing it again repairs it.
async fn judge_have(
    cx: &Context<'_, impl PacketSource>,
    line: &Line<'_>,
    grant: Grant<'_>,
    budget: &mut usize,
) -> Result<&'static str, Refusal> {
    if line.version.as_ref().is_some_and(|it| !grant.allows(Operation::Read, &it.to_string())) {
        return Ok("DENY");
    }
    let is_present = cx.source.has(line.hash, line.version.as_ref()).await?;
    if cx.writer.check_write(grant, line.version.as_ref(), 0).is_err() {
        return Ok(if is_present { "HAVE" } else { "DENY" });
    }
    let is_sound = is_present && cx.source.seems_intact(line.hash, budget).await?;
    Ok(if is_sound { "HAVE" } else { "RECV" })
}

/// Whoever may read can send a list, so it is not held in the room of those who may write.
pub(super) async fn admit<'a>(
    cx: &Context<'a, impl PacketSource>,
    _: Grant<'_>,
    _: &[u8],
    len: usize,
    _: bool,
) -> Result<Need<'a>, Refusal> {
    Ok(Need { budget: &cx.memory.buffers.guests, bytes: len, is_held_early: true })
}

pub(crate) async fn admit_offered(
    cx: &Context<'_, impl PacketSource>,
    principal: &Principal,
    head: &Head<'_>,
) -> Result<Lease, Refusal> {
    let len = head.frame.total_len();
    cx.writer.check_write(cx.rules.grant(principal)?, head.version().as_ref(), len)?;
    cx.memory.room_for(len).await
}

/// The last response, from the outcome of each packet that was received.
pub(crate) fn report(
    memory: &Memory,
    transfers: &[Transfer],
    received: Vec<Result<(), Refusal>>,
) -> Result<Reply, Refusal> {
    let (mut rows, mut received) = (Rows::new(memory, None), received.into_iter());
    rows.push("FIN")?;
    for transfer in transfers {
        let item = transfer.item();
        match transfer.is_incoming.then(|| received.next()).flatten() {
            Some(Err(refusal)) => rows.push(&format!("FAIL {item} {}", refusal.reason()))?,
            _ => rows.push(&format!("OK {item}"))?,
        }
    }
    Ok(rows.into_reply())
}
