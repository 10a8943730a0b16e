//! A packet's content: its own data, or the pieces that its manifest links to.

use std::ops::Range;

use smallvec::{SmallVec, smallvec};

use super::context::Context;
use super::find::{find, find_cached, find_for, large_data, not_found};
use crate::access::Principal;
use crate::packet::release::{Form, Piece};
use crate::packet::{ChunkLink, Head, Kind, Manifest, Outline, Urc};
use crate::repo::reply::Reply;
use crate::repo::source::{PacketSource, Purpose};
use crate::store::{FileSpan, Stored};
use crate::wire::{Refusal, RefusalKind};

#[derive(Clone)]
pub(crate) struct Content {
    stored: Stored,
    manifest: Option<Manifest>,
}

impl Content {
    /// The content at an address. A name whose tip is a deletion mark has none.
    pub(in crate::repo) async fn at(
        cx: &Context<'_, impl PacketSource>,
        urc: &Urc,
        principal: &Principal,
    ) -> Result<Self, Refusal> {
        let stored = find(&cx.source, urc, cx.rules.grant(principal)?).await?;
        if matches!(urc, Urc::Name(..)) && stored.head().is_deletion_mark() {
            return Err(not_found(urc));
        }
        Self::of(stored)
    }

    fn of(stored: Stored) -> Result<Self, Refusal> {
        Ok(Self { manifest: Manifest::from_head(&stored.head()).map_err(broken)?, stored })
    }

    /// What [`Self::at`] would give for a hot name. One with data of its own is not even parsed.
    pub(in crate::repo) fn cached_at(
        cx: &Context<'_, impl PacketSource>,
        address: &str,
        principal: &Principal,
    ) -> Option<Self> {
        let stored = find_cached(&cx.source, address, cx.rules.grant(principal).ok()?)?;
        if stored.data_len() > 0 && stored.outline().headers.get("Chunk+Link").is_none() {
            return Some(Self { stored, manifest: None });
        }
        Self::of(stored).ok().filter(|content| !content.head().is_deletion_mark())
    }

    /// That of a file in the table of the release that this is.
    pub(in crate::repo) async fn of_form(
        &self,
        cx: &Context<'_, impl PacketSource>,
        form: &Form,
        principal: &Principal,
    ) -> Result<Self, Refusal> {
        let Some(Piece { len, hash }) = form.pieces().next().filter(|first| first.len == form.len)
        else {
            return Ok(Self {
                stored: self.stored.clone(),
                manifest: Some(Piece::manifest_of(form.pieces())),
            });
        };
        match cx.source.cached_blob(hash).filter(|blob| blob.data_len() as u64 == len) {
            Some(stored) => Ok(Self { stored, manifest: None }),
            None => {
                Box::pin(follow(cx, &self.stored, &ChunkLink { range: 0..len, hash }, principal))
                    .await
            }
        }
    }

    pub(crate) fn outline(&self) -> Outline<'_> {
        self.stored.outline()
    }

    pub(crate) fn head(&self) -> Head<'_> {
        self.stored.head()
    }

    pub(crate) fn len(&self) -> u64 {
        self.manifest.as_ref().map_or(self.stored.data_len() as u64, Manifest::total_len)
    }

    /// All of the content, if it is small and in one packet.
    pub(crate) fn data_in_memory(&self) -> Option<&[u8]> {
        let data = &self.stored.bytes[self.stored.head_bytes().len()..];
        (data.len() as u64 == self.len()).then_some(data)
    }

    /// The part of the content that lies in `range`.
    pub(crate) fn pieces(self, range: Range<u64>) -> Pieces {
        Pieces { left: range.start..range.end.min(self.len()), path: smallvec![(0, self)] }
    }
}

/// Reads a range of a content, holding only the manifests above the present piece.
pub(crate) struct Pieces {
    left: Range<u64>,
    /// Each packet from the outermost down, and where its content starts in the whole.
    path: SmallVec<[(u64, Content); 1]>,
}

impl Pieces {
    pub(crate) fn is_empty(&self) -> bool {
        self.left.is_empty()
    }

    pub(in crate::repo) async fn next(
        &mut self,
        cx: &Context<'_, impl PacketSource>,
        principal: &Principal,
    ) -> Result<Option<Reply>, Refusal> {
        while let Some((start, content)) = self.path.last().filter(|_| !self.left.is_empty()) {
            let offset = self.left.start - start;
            if offset >= content.len() {
                self.path.pop();
                continue;
            }
            let Some(Manifest { links, .. }) = &content.manifest else {
                let end = content.len().min(self.left.end - start);
                let part =
                    data_in(&cx.source, &content.stored, offset as usize..end as usize).await?;
                self.left.start = start + end;
                return Ok(Some(part));
            };
            // The links tile the content, so one of them holds the offset.
            let link = &links[links.partition_point(|link| link.range.end <= offset)];
            if link.hash.kind == Kind::Plex && self.path.len() == Manifest::MAX_DEPTH {
                return Err(broken(format_args!("it is over {} deep", Manifest::MAX_DEPTH)));
            }
            let piece = Box::pin(follow(cx, &self.path[0].1.stored, link, principal)).await?;
            self.path.push((start + link.range.start, piece));
        }
        Ok(None)
    }
}

async fn follow(
    cx: &Context<'_, impl PacketSource>,
    outermost: &Stored,
    link: &ChunkLink,
    principal: &Principal,
) -> Result<Content, Refusal> {
    let ChunkLink { range, hash } = link;
    let purpose = Purpose::Piece { of: outermost, len: range.end - range.start };
    let piece = match find_for(&cx.source, *hash, cx.rules.grant(principal)?, purpose).await {
        Err(refusal) if refusal.kind == RefusalKind::NotFound => {
            return Err(broken(format_args!("the piece {hash} is missing")));
        }
        found => Content::of(found?)?,
    };
    if hash.kind == Kind::Plex && piece.manifest.is_none() {
        return Err(broken(format_args!("the piece {hash} is a Plex that is no manifest")));
    }
    match piece.len() {
        len if len == range.end - range.start => Ok(piece),
        len => Err(broken(format_args!("the piece {hash} has {len} bytes for {range:?}"))),
    }
}

async fn data_in(
    source: &impl PacketSource,
    stored: &Stored,
    range: Range<usize>,
) -> Result<Reply, Refusal> {
    Ok(match large_data(source, stored).await? {
        Some(span) => {
            let offset = span.offset + range.start as u64;
            let file = Some(FileSpan { offset, len: range.len(), ..span });
            Reply { file, ..Reply::default() }
        }
        None => {
            let data = stored.bytes.slice(stored.head_bytes().len()..);
            Reply { body: data.slice(range), ..Reply::default() }
        }
    })
}

fn broken(fault: impl std::fmt::Display) -> Refusal {
    RefusalKind::Internal.because(format_args!("the manifest cannot be followed: {fault}"))
}
