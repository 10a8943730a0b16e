//! Reads what a release links to: its nested manifests, and its table.

use crate::client::{Client, Error};
use crate::packet::release::{Piece, Release, Table};
use crate::packet::{Hash, Kind, Manifest, Packet};

/// A manifest may link to another many times, and so stand for any number of pieces.
const MAX_PIECES: usize = 16 << 20;

impl Client {
    /// The Blobs that hold the first `len` bytes of a release. `visit` gets each manifest on the way.
    pub(super) fn release_blobs(
        &mut self,
        release: &Release,
        len: u64,
        mut visit: impl FnMut(Hash, &[Piece]),
    ) -> Result<Vec<Piece>, Error> {
        let is_nested = |piece: &&Piece| piece.hash.kind == Kind::Plex;
        let mut pieces = Vec::from_iter(release.manifest.links.iter().map(Piece::of_link));
        for _ in 0..Manifest::MAX_DEPTH {
            let mut end = 0;
            pieces.retain(|piece| {
                end += piece.len;
                piece.len > 0 && end - piece.len < len
            });
            if !pieces.iter().any(|piece| is_nested(&piece)) {
                return Ok(pieces);
            }
            let mut inner = Vec::new();
            let mut nested =
                self.get_many(pieces.iter().filter(is_nested).map(|it| it.hash.into()));
            for piece in &pieces {
                let Some(packet) = is_nested(&piece).then(|| nested.next()).flatten() else {
                    inner.push(*piece);
                    continue;
                };
                let manifest = Manifest::from_head(&packet?.head()).ok().flatten();
                let manifest =
                    manifest.filter(|it| it.total_len() == piece.len).ok_or_else(|| {
                        Error::BadManifest(format!("{} is no manifest of its length", piece.hash))
                    })?;
                let start = inner.len();
                inner.extend(manifest.links.iter().map(Piece::of_link));
                visit(piece.hash, &inner[start..]);
                if inner.len() > MAX_PIECES {
                    return Err(Error::BadManifest("the release has too many pieces".into()));
                }
            }
            drop(nested);
            pieces = inner;
        }
        Err(Error::BadManifest(format!("it is nested more than {} deep", Manifest::MAX_DEPTH)))
    }

    pub(super) fn release_table(&mut self, release: &Release) -> Result<Table, Error> {
        let len = release.facts.table_len;
        let (pieces, mut bytes) = (self.release_blobs(release, len, |_, _| {})?, Vec::new());
        for (piece, blob) in
            pieces.iter().zip(self.get_many(pieces.iter().map(|it| it.hash.into())))
        {
            bytes.extend_from_slice(data_of(piece, &blob?)?);
        }
        bytes.truncate(len as usize);
        Table::parse(&bytes).map_err(|error| Error::BadManifest(error.to_string()))
    }
}

pub(super) fn data_of<'b>(piece: &Piece, blob: &'b Packet) -> Result<&'b [u8], Error> {
    let wrong = || Error::BadManifest(format!("the piece {} has another length", piece.hash));
    Some(blob.data()).filter(|data| data.len() as u64 == piece.len).ok_or_else(wrong)
}
