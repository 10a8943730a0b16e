//! Reads a release's table and rules, and compiles them off the shard.

use std::ops::Range;

use futures_util::future::try_join_all;

use super::media_type::safe_type;
use crate::access::Principal::Anyone;
use crate::packet::release::{
    HEADERS_FILE, HeaderRules, MAX_RULES_FILE_BYTES, Previous, REDIRECTS_FILE, Redirects, Release,
    Table,
};
use crate::repo::{Content, ShardRepo};
use crate::runtime::{Pace, unblock};
use crate::store::StoreError;
use crate::wire::{Refusal, RefusalKind};

/// So a cache edge waits for a few round trips, and not for one with each piece.
const READS_SIDE_BY_SIDE: u64 = 64;
const MIN_READ_BYTES: u64 = 32 << 10;
/// What a compiled line takes beside its text, with the spare room of its map.
const BYTES_PER_LINE: usize = 320;
const BYTES_PER_RULES_BYTE: usize = 40;

pub(super) struct LoadedRelease {
    /// The release's own packet.
    pub(super) content: Content,
    pub(super) table: Table,
    pub(super) redirects: Redirects,
    pub(super) headers: HeaderRules,
    /// With the text of its address.
    pub(super) previous: Option<(Previous, String)>,
    pub(super) memory_bytes: usize,
}

#[derive(Clone)]
pub(super) enum LoadError {
    /// Another try may succeed.
    Unread(Refusal),
    Unfit(Refusal),
}

impl From<Refusal> for LoadError {
    fn from(refusal: Refusal) -> Self {
        Self::Unread(match refusal.kind {
            RefusalKind::Busy => refusal,
            _ => RefusalKind::Internal
                .because(format_args!("the release cannot be read: {}", refusal.detail)),
        })
    }
}

pub(super) fn unfit(fault: impl std::fmt::Display) -> Refusal {
    RefusalKind::Internal.because(format_args!("the release cannot be served: {fault}"))
}

pub(super) fn too_large() -> Refusal {
    unfit("its table needs more memory than --release-table-bytes")
}

pub(super) async fn load(
    repo: &ShardRepo,
    content: Content,
    release: &Release,
    limit_bytes: usize,
) -> Result<LoadedRelease, LoadError> {
    let len = release.facts.table_len;
    let step = len.div_ceil(READS_SIDE_BY_SIDE).max(MIN_READ_BYTES);
    let starts = (0..len).step_by(step as usize);
    let parts =
        try_join_all(starts.map(|start| read(repo, content.clone(), start..len.min(start + step))))
            .await?;
    let (table, mut memory_bytes) =
        unblock(move || compile(parts.concat(), limit_bytes)).await.map_err(LoadError::Unfit)?;

    let mut read_rules = async |name| {
        let Some(file) = table.file(name) else { return Ok(Vec::new()) };
        let len = file.content.len.min(MAX_RULES_FILE_BYTES + 1);
        memory_bytes += len as usize * BYTES_PER_RULES_BYTE;
        read(repo, repo.form_content(&content, &file.content, &Anyone).await?, 0..len).await
    };
    let (redirects, headers) = (read_rules(REDIRECTS_FILE).await?, read_rules(HEADERS_FILE).await?);
    let rules = unblock(move || {
        Ok::<_, String>((Redirects::parse(&redirects)?, HeaderRules::parse(&headers)?))
    });
    let (redirects, headers) = rules.await.map_err(|fault| LoadError::Unfit(unfit(fault)))?;
    let previous = release.facts.previous.clone().map(|previous| {
        let address = previous.version.to_string();
        (previous, address)
    });
    Ok(LoadedRelease { content, table, redirects, headers, previous, memory_bytes })
}

fn compile(text: Vec<u8>, limit_bytes: usize) -> Result<(Table, usize), Refusal> {
    let memory_bytes = text.len() + memchr::memchr_iter(b'\n', &text).count() * BYTES_PER_LINE;
    if memory_bytes > limit_bytes {
        return Err(too_large());
    }
    let mut table = Table::parse(&text).map_err(unfit)?;
    table.check_media_types(safe_type);
    Ok((table, memory_bytes))
}

async fn read(repo: &ShardRepo, content: Content, range: Range<u64>) -> Result<Vec<u8>, Refusal> {
    let (mut pieces, mut bytes, mut pace) = (content.pieces(range), Vec::new(), Pace::start());
    while let Some(part) = repo.next_piece(&mut pieces, &Anyone).await? {
        bytes.extend_from_slice(&part.body);
        if let Some(span) = &part.file {
            span.read_into(&mut bytes).await.map_err(StoreError::from)?;
        }
        pace.step().await;
    }
    Ok(bytes)
}
