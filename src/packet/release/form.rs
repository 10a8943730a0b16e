//! One form of a file: its own bytes, or those bytes compressed.

use std::fmt;

use crate::packet::{ChunkLink, Hash, Kind, MAX_DATA_BYTES, Manifest, decimal};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encoding {
    Identity,
    Brotli,
    Gzip,
}

impl Encoding {
    /// As HTTP has it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Identity => "identity",
            Self::Brotli => "br",
            Self::Gzip => "gzip",
        }
    }
}

/// A Blob, or a manifest of such.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Piece {
    pub(crate) len: u64,
    pub(crate) hash: Hash,
}

impl Piece {
    pub(crate) fn of_link(link: &ChunkLink) -> Self {
        Self { len: link.range.end - link.range.start, hash: link.hash }
    }

    pub(crate) fn manifest_of(pieces: impl IntoIterator<Item = Self>) -> Manifest {
        let mut end = 0;
        let links = pieces.into_iter().map(|Self { len, hash }| {
            end += len;
            ChunkLink { range: end - len..end, hash }
        });
        Manifest { links: links.collect(), full_hash: None }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Form {
    pub(crate) encoding: Encoding,
    pub(crate) len: u64,
    /// The hash of its one piece, or else one of its pieces' hashes.
    pub(crate) id: Hash,
    /// Empty unless there are several, so that most forms need no allocation.
    parts: Box<[Piece]>,
}

impl Form {
    pub(crate) fn new(encoding: Encoding, pieces: Vec<Piece>) -> Self {
        let len = pieces.iter().map(|piece| piece.len).sum();
        match pieces[..] {
            [] => Self { encoding, len, id: Hash::of_blob(b""), parts: Box::default() },
            [only] => Self { encoding, len, id: only.hash, parts: Box::default() },
            _ => {
                // Not a Blob's hash, which a file that lists these pieces would have too.
                let mut hasher = blake3::Hasher::new_derive_key("hppr release form");
                pieces.iter().for_each(|piece| _ = hasher.update(&piece.hash.digest));
                let id = Hash { kind: Kind::Blob, digest: hasher.finalize().into() };
                Self { encoding, len, id, parts: pieces.into() }
            }
        }
    }

    pub(crate) fn pieces(&self) -> impl Iterator<Item = Piece> {
        let is_single = self.parts.is_empty() && self.len > 0;
        let only = is_single.then_some(Piece { len: self.len, hash: self.id });
        only.into_iter().chain(self.parts.iter().copied())
    }

    /// The inner `None` is for an encoding that a later version has added.
    pub(super) fn parse(text: &str) -> Option<Option<Self>> {
        let mut words = text.split(' ');
        let (name, mut pieces) = (words.next()?, Vec::new());
        while let Some(len) = words.next() {
            let len =
                decimal(len.as_bytes()).filter(|it| (1..=MAX_DATA_BYTES as u64).contains(it))?;
            let hash =
                Hash::from_text(words.next()?.as_bytes()).filter(|it| it.kind == Kind::Blob)?;
            pieces.push(Piece { len, hash });
        }
        let mut known = [Encoding::Identity, Encoding::Brotli, Encoding::Gzip].into_iter();
        Some(known.find(|it| it.name() == name).map(|encoding| Self::new(encoding, pieces)))
    }
}

impl fmt::Display for Form {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.encoding.name())?;
        self.pieces().try_for_each(|Piece { len, hash }| write!(f, " {len} {hash}"))
    }
}
