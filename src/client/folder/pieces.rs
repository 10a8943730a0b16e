//! Finds the pieces of a manifest that the server lacks, and stores them again from their file.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use super::report::Report;
use crate::client::commands::{Presence, is_lacking};
use crate::client::{Client, Error};
use crate::packet::{ChunkLink, Hash, Head, Kind, MAX_DATA_BYTES, Manifest, Packet, Urc};

/// Beyond this, the file is better stored anew.
const MAX_LACKING: usize = 1 << 16;
/// gc may take further pieces while some are stored again.
const MAX_ROUNDS: usize = 3;

/// The Blobs that are missing or damaged, with their places in the whole content. It is
/// [`Error::PieceLost`] if storing Blobs would not make the content whole.
pub(super) fn lacking_pieces(
    client: &mut Client,
    head: &Head<'_>,
) -> Result<Vec<ChunkLink>, Error> {
    let mut lacking = Vec::new();
    if let Ok(Some(manifest)) = Manifest::from_head(head) {
        find_lacking(client, manifest, 0, 1, &mut lacking)?;
    }
    Ok(lacking)
}

fn find_lacking(
    client: &mut Client,
    manifest: Manifest,
    start: u64,
    depth: usize,
    lacking: &mut Vec<ChunkLink>,
) -> Result<(), Error> {
    let (mut links, mut addresses) = (Vec::new(), Vec::new());
    for ChunkLink { range, hash } in manifest.links {
        let (range, length) = (start + range.start..start + range.end, range.end - range.start);
        addresses.push(match hash.kind {
            _ if length == 0 => continue,
            Kind::Blob if length <= MAX_DATA_BYTES as u64 => hash.into(),
            Kind::Plex if depth < Manifest::MAX_DEPTH => {
                let (address, inner) = inner_manifest(client, hash, length)?;
                find_lacking(client, inner, range.start, depth + 1, lacking)?;
                address
            }
            _ => return Err(Error::PieceLost(hash)),
        });
        links.push(ChunkLink { range, hash });
    }
    for (link, presence) in links.into_iter().zip(client.presence(&addresses)?) {
        match (presence, link.hash.kind) {
            (Presence::Present, _) => {}
            (_, Kind::Blob) if lacking.len() < MAX_LACKING => lacking.push(link),
            _ => return Err(Error::PieceLost(link.hash)),
        }
    }
    Ok(())
}

/// Also gives its versioned coordinate, where it is absent once it is detached.
fn inner_manifest(client: &mut Client, hash: Hash, length: u64) -> Result<(Urc, Manifest), Error> {
    let found = match client.headers(&hash.into()) {
        Err(error) if is_lacking(&error) => return Err(Error::PieceLost(hash)),
        found => found?,
    };
    match (found.head().version(), Manifest::from_head(&found.head())) {
        (Some(version), Ok(Some(inner))) if inner.total_len() == length => {
            Ok((version.into(), inner))
        }
        _ => Err(Error::PieceLost(hash)),
    }
}

/// Succeeds once the server has said that it holds every piece that `head` links to.
pub(super) fn complete(
    client: &mut Client,
    head: &Head<'_>,
    path: &Path,
    report: &mut Report<'_>,
) -> Result<(), Error> {
    let mut lacking = lacking_pieces(client, head)?;
    for _ in 0..MAX_ROUNDS {
        if lacking.is_empty() {
            break;
        }
        // Equal pieces are one Blob.
        lacking.sort_by_key(|link| link.hash);
        lacking.dedup_by_key(|link| link.hash);
        for link in &lacking {
            let piece = read_piece(path, link)?;
            client.store(&piece)?;
            report.bytes(piece.data().len() as u64);
        }
        lacking = lacking_pieces(client, head)?;
    }
    lacking.first().map_or(Ok(()), |link| Err(Error::PieceLost(link.hash)))
}

fn read_piece(path: &Path, ChunkLink { range, hash }: &ChunkLink) -> Result<Packet, Error> {
    let mut data = Vec::new();
    let mut read = || {
        let mut file = File::open(path)?;
        file.seek(SeekFrom::Start(range.start))?;
        file.take(range.end - range.start).read_to_end(&mut data)
    };
    read().map_err(Error::file(path))?;
    Packet::blob(&data).ok().filter(|piece| piece.hash() == *hash).ok_or(Error::PieceLost(*hash))
}
