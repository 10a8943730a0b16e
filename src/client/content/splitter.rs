//! Turns pieces into Blobs and a tree of manifests, without I/O.

use super::ContentOptions;
use crate::client::Error;
use crate::client::commands::build;
use crate::packet::release::Piece;
use crate::packet::{
    Coordinate, Hash, Kind, MAX_DATA_BYTES, MAX_EXTRA_HEADERS, Packet, PlexBuilder, Tai,
};
use crate::sign::SecretKey;

/// What an inner manifest has room for, beside its own few headers.
pub(in crate::client) const MAX_LINKS: usize = 500;

pub(in crate::client) struct Splitter {
    plex: PlexBuilder,
    key: Option<SecretKey>,
    /// What every inner manifest starts from.
    inner_plex: PlexBuilder,
    /// How many links fit in the outermost manifest, beside the caller's headers.
    root_links: usize,
    /// The lengths and hashes that no manifest holds yet. Level 0 has Blobs, and comes last in
    /// the content.
    levels: Vec<Vec<Piece>>,
    length: u64,
    promised: Option<(u64, blake3::Hasher)>,
}

impl Splitter {
    /// Checks the headers and options before any piece is stored.
    pub(in crate::client) fn new(
        plex: PlexBuilder,
        options: &ContentOptions,
    ) -> Result<Self, Error> {
        if !(1..=MAX_DATA_BYTES).contains(&options.piece_bytes) {
            return Err(Error::input("a piece has between 1 byte and 32 MiB"));
        }
        let probe = build(&plex, b"", None)?;
        let head = probe.head();
        let ours = ["Chunk+Link", "Content-Total-Length", "Content-Hash-Full"];
        if let Some((name, _)) = head.headers().iter().find(|header| ours.contains(&header.0)) {
            return Err(Error::input(format!("'{name}' is written from the content")));
        }
        let root_links = (MAX_EXTRA_HEADERS - 2).saturating_sub(head.headers().iter().count());
        let (Some(version), 1..) = (head.version(), root_links) else {
            return Err(Error::input("the headers leave no room for a manifest"));
        };
        Ok(Self {
            plex,
            key: options.key.clone(),
            inner_plex: inner_plex(version.coordinate, version.tai),
            root_links,
            levels: Vec::new(),
            length: 0,
            promised: options.length.map(|length| (length, Hash::blob_hasher(length))),
        })
    }

    pub(in crate::client) fn has_pieces(&self) -> bool {
        !self.levels.is_empty()
    }

    /// The one packet for content that needs no manifest.
    pub(in crate::client) fn whole(mut self, data: &[u8]) -> Result<Packet, Error> {
        self.length = data.len() as u64;
        self.check_length()?;
        build(&self.plex, data, self.key.as_ref())
    }

    /// The packets to store for the next piece: its Blob, and any manifests that it fills.
    pub(in crate::client) fn piece(&mut self, data: &[u8]) -> Result<Vec<Packet>, Error> {
        self.length += data.len() as u64;
        if let Some((length, hasher)) = &mut self.promised {
            hasher.update(data);
            if self.length > *length {
                return Err(wrong_length(*length));
            }
        }
        let blob = Packet::blob(data).map_err(Error::Input)?;
        let link = Piece { len: data.len() as u64, hash: blob.hash() };
        let mut packets = vec![blob];
        self.push(0, link, &mut packets)?;
        Ok(packets)
    }

    /// The last inner manifests, and the packet to store once all others are stored.
    pub(in crate::client) fn finish(mut self) -> Result<(Vec<Packet>, Packet), Error> {
        self.check_length()?;
        let (mut packets, mut level) = (Vec::new(), 0);
        while self.levels.iter().map(Vec::len).sum::<usize>() > self.root_links {
            self.close(level, &mut packets)?;
            level += 1;
        }
        let mut root = Piece::manifest_of(self.levels.iter().rev().flatten().copied());
        root.full_hash = self
            .promised
            .map(|(_, hasher)| Hash { kind: Kind::Blob, digest: hasher.finalize().into() });
        Ok((packets, build(&root.apply(self.plex), b"", self.key.as_ref())?))
    }

    fn check_length(&self) -> Result<(), Error> {
        match self.promised {
            Some((length, _)) if length != self.length => Err(wrong_length(length)),
            _ => Ok(()),
        }
    }

    /// Eight levels hold more than 2⁶⁴ pieces, so the depth limit cannot be reached.
    fn push(&mut self, level: usize, link: Piece, out: &mut Vec<Packet>) -> Result<(), Error> {
        if level == self.levels.len() {
            self.levels.push(Vec::new());
        }
        if self.levels[level].len() == MAX_LINKS {
            self.close(level, out)?;
        }
        self.levels[level].push(link);
        Ok(())
    }

    /// Moves a level's links into an inner manifest.
    fn close(&mut self, level: usize, out: &mut Vec<Packet>) -> Result<(), Error> {
        let inner = Piece::manifest_of(std::mem::take(&mut self.levels[level]));
        let packet = build(&inner.apply(self.inner_plex.clone()), b"", None)?;
        let link = Piece { len: inner.total_len(), hash: packet.hash() };
        out.push(packet);
        self.push(level + 1, link, out)
    }
}

/// Storing a Plex indexes it. At the content's own coordinate it has the same access rules, at time
/// zero it hides no version, and as a deletion mark it never passes for the whole.
///
/// It names its version's time, because trimming detaches it with that version. A later version of
/// the same content would otherwise need that very packet, which only ring0 may store again.
pub(in crate::client) fn inner_plex(coordinate: Coordinate, part_of: Tai) -> PlexBuilder {
    PlexBuilder::new(coordinate).tai(Tai::default()).header("Deleted", 1).header("Part-Of", part_of)
}

fn wrong_length(promised: u64) -> Error {
    Error::input(format!("the content was to have {promised} bytes, and its length changed"))
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::packet::Manifest;

    fn join(packet: &Packet, stored: &HashMap<Hash, Packet>) -> Vec<u8> {
        match Manifest::from_head(&packet.head()).unwrap() {
            Some(manifest) => {
                manifest.links.iter().flat_map(|link| join(&stored[&link.hash], stored)).collect()
            }
            None => packet.data().into(),
        }
    }

    #[test]
    fn pieces_keep_their_order_at_each_edge_of_nesting() {
        for (header_count, length) in
            [(0, 1), (0, 500), (0, 501), (0, 1001), (509, 1), (509, 2), (509, 1001), (0, 250_502)]
        {
            let plex = PlexBuilder::new("//u/a//k".parse().unwrap());
            let plex = (0..header_count).fold(plex, |plex, index| plex.header("Tag", index));
            let content: Vec<u8> = (0..length).map(|index| (index % 251) as u8).collect();
            let options = ContentOptions { length: Some(length), ..ContentOptions::default() };
            let mut splitter = Splitter::new(plex, &options).unwrap();
            let mut stored = HashMap::new();
            let by_hash = |packet: Packet| (packet.hash(), packet);
            for piece in content.chunks(1) {
                stored.extend(splitter.piece(piece).unwrap().into_iter().map(by_hash));
            }
            let (inner, root) = splitter.finish().unwrap();
            stored.extend(inner.into_iter().map(by_hash));
            assert!(join(&root, &stored) == content, "{header_count} headers, {length} pieces");
            let full_hash = Manifest::from_head(&root.head()).unwrap().unwrap().full_hash;
            assert_eq!(full_hash, Some(Hash::of_blob(&content)));
        }
    }
}
