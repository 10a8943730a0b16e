use super::FEED_OPENING;
use crate::packet::trailer::escape_all;
use crate::packet::{Hash, Kind};

/// A Blob's hash starts with its length, so a part's lines must be kept until it closes.
/// Eight of BLAKE3's chunks fill its vector lanes.
const PART_BYTES: usize = 8 << 10;
/// Room before the lines for that length, so that the whole is hashed in one piece.
const LENGTH_ROOM: usize = 32;

pub(crate) struct FeedWriter {
    part: Vec<u8>,
}

impl FeedWriter {
    pub(crate) fn open(out: &mut Vec<u8>) -> Self {
        out.extend_from_slice(FEED_OPENING.as_bytes());
        Self { part: vec![0; LENGTH_ROOM] }
    }

    /// Appends a line, which ends in LF.
    pub(crate) fn push(&mut self, line: &FeedLine, out: &mut Vec<u8>) {
        out.extend_from_slice(line.escaped.as_deref().unwrap_or(line.text.as_bytes()));
        self.part.extend_from_slice(line.text.as_bytes());
        if self.part.len() >= LENGTH_ROOM + PART_BYTES {
            self.close_part(out);
        }
    }

    pub(crate) fn push_parts(&mut self, parts: &FeedParts, out: &mut Vec<u8>) {
        self.close_part(out);
        out.extend_from_slice(&parts.0);
    }

    fn close_part(&mut self, out: &mut Vec<u8>) {
        if self.part.len() == LENGTH_ROOM {
            return;
        }
        let length = format!("Data-Length: {}\n\n", self.part.len() - LENGTH_ROOM);
        let blob = &mut self.part[LENGTH_ROOM - length.len()..];
        blob[..length.len()].copy_from_slice(length.as_bytes());
        let hash = Hash { kind: Kind::Blob, digest: blake3::hash(blob).into() };
        for piece in ["⋯🖧: ".as_bytes(), &hash.text(), b"\n", FEED_OPENING.as_bytes()] {
            out.extend_from_slice(piece);
        }
        self.part.truncate(LENGTH_ROOM);
    }
}

/// Lines in parts of their own, which are hashed once, however many streams carry them.
pub(crate) struct FeedParts(Vec<u8>);

impl FeedParts {
    pub(crate) fn of<'a>(lines: impl Iterator<Item = &'a FeedLine>) -> Self {
        let (mut writer, mut bytes) = (FeedWriter::open(&mut Vec::new()), Vec::new());
        lines.for_each(|line| writer.push(line, &mut bytes));
        writer.close_part(&mut bytes);
        Self(bytes)
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }
}

/// A line that is encoded once, however many streams carry it.
#[derive(Debug, Clone)]
pub(crate) struct FeedLine {
    text: String,
    /// Only if that differs from the text.
    escaped: Option<Vec<u8>>,
}

impl FeedLine {
    pub(crate) fn new(line: impl std::fmt::Display) -> Self {
        let text = format!("{line}\n");
        let escaped = text.contains("⋯🖧:").then(|| {
            let mut escaped = Vec::new();
            escape_all(text.as_bytes(), &mut escaped);
            escaped
        });
        Self { text, escaped }
    }

    /// Without its LF.
    pub(crate) fn text(&self) -> &str {
        &self.text[..self.text.len() - 1]
    }
}
