//! Cuts a release into pieces and nested manifests, at places that its content picks. So a change
//! touches only the piece and the manifests around it.

use std::collections::HashMap;

use crate::client::Error;
use crate::client::commands::build;
use crate::client::content::{MAX_LINKS, inner_plex};
use crate::packet::release::{Piece, Table};
use crate::packet::{Coordinate, Hash, Packet, Tai};

const MIN_GROUP_LEN: usize = 16;
/// Below 64 KiB, a server keeps a Blob in memory.
const MAX_TABLE_PIECE_BYTES: usize = 56 << 10;
/// It keeps the release's own packet within a datagram.
const MAX_TOP_LINKS: usize = 200;

/// By their pieces, the nested manifests that a server has.
pub(super) type KnownGroups = HashMap<Vec<Piece>, Hash>;

/// One in 128.
fn ends_group(digest: &[u8; 32]) -> bool {
    digest[0] < 2
}

/// The table's text, in pieces of whole lines.
pub(super) fn table_pieces(table: &Table) -> Vec<String> {
    let mut pieces = vec![String::new()];
    for (path, item) in table.sorted() {
        let Some(piece) = pieces.last_mut() else { break };
        *piece += &Table::line(path, item);
        if piece.len() > MAX_TABLE_PIECE_BYTES
            || ends_group(blake3::hash(path.as_bytes()).as_bytes())
        {
            pieces.push(String::new());
        }
    }
    pieces.retain(|piece| !piece.is_empty());
    pieces
}

/// The release's own links, and the manifests that are new, inner ones first.
///
/// There is always one level, since gc keeps a Blob for certain only once a manifest links to it.
pub(super) fn nest(
    mut pieces: Vec<Piece>,
    known: &KnownGroups,
    (key, tai): (&Coordinate, Tai),
) -> Result<(Vec<Piece>, Vec<Packet>), Error> {
    let mut new = Vec::new();
    loop {
        let (mut outer, mut rest) = (Vec::new(), &pieces[..]);
        while !rest.is_empty() {
            let most = &rest[..rest.len().min(MAX_LINKS)];
            let end = (MIN_GROUP_LEN..most.len()).find(|&it| ends_group(&most[it - 1].hash.digest));
            let group;
            (group, rest) = rest.split_at(end.unwrap_or(most.len()));
            let manifest = Piece::manifest_of(group.iter().copied());
            let hash = match known.get(group) {
                Some(&hash) => hash,
                None => new
                    .push_mut(build(&manifest.apply(inner_plex(key.clone(), tai)), b"", None)?)
                    .hash(),
            };
            outer.push(Piece { len: manifest.total_len(), hash });
        }
        if outer.len() <= MAX_TOP_LINKS {
            return Ok((outer, new));
        }
        pieces = outer;
    }
}
