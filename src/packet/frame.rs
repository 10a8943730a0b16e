//! Finds where a packet ends in a byte stream, without judging the rest of it.

use super::header::{data_length, line_too_long, too_many_headers};
use super::{
    Hash, MARK, MAX_ENVELOPE_DATA_BYTES, MAX_EXTRA_HEADERS, MAX_LINE_BYTES, NULL_MARKLINE,
    PacketError,
};

/// Three marklines, a Seal's two headers, a Plex's four, and `Data-Length`.
const MAX_LINES: usize = MAX_EXTRA_HEADERS + 10;

/// The extent of one packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Frame {
    /// The bytes up to and including the blank line.
    pub head_len: usize,
    /// The bytes after the blank line.
    pub data_len: usize,
}

impl Frame {
    /// The packet's whole length.
    pub fn total_len(self) -> usize {
        self.head_len + self.data_len
    }

    /// The frame of the packet at the start of `bytes`, which must hold all of its head.
    pub(crate) fn of(bytes: &[u8]) -> Result<Self, PacketError> {
        Framer::default().advance(bytes)?.ok_or(PacketError::Truncated)
    }

    /// Refuses a length that is not exactly this packet's.
    pub(crate) fn check_len(self, len: usize) -> Result<(), PacketError> {
        match len.checked_sub(self.total_len()) {
            None => Err(PacketError::Truncated),
            Some(0) => Ok(()),
            Some(extra) => {
                Err(PacketError::malformed(format!("{extra} bytes follow the packet's data")))
            }
        }
    }
}

/// Scans a packet's head as it arrives, looking at each finished line once.
#[derive(Debug, Default, Clone)]
pub struct Framer {
    scanned: usize,
    lines: usize,
    data_len: Option<usize>,
}

impl Framer {
    /// Takes all that has arrived of one packet, from its first byte on each call. Gives the
    /// frame once the head is whole, and is then ready for the next packet.
    pub fn advance(&mut self, bytes: &[u8]) -> Result<Option<Frame>, PacketError> {
        let start = &bytes[..bytes.len().min(MARK.len())];
        if !MARK.as_bytes().starts_with(start) {
            return Err(no_markline());
        }
        loop {
            let rest = bytes.get(self.scanned..).unwrap_or_default();
            if let Some(data_len) = self.data_len {
                return match rest.first() {
                    None => Ok(None),
                    Some(b'\n') => {
                        Ok(Some(Frame { head_len: std::mem::take(self).scanned + 1, data_len }))
                    }
                    Some(_) => Err(PacketError::malformed("no blank line follows Data-Length")),
                };
            }
            let Some(end) = memchr::memchr(b'\n', &rest[..rest.len().min(MAX_LINE_BYTES + 1)])
            else {
                return if rest.len() > MAX_LINE_BYTES { Err(line_too_long()) } else { Ok(None) };
            };
            self.take_line(&rest[..end])?;
            self.scanned += end + 1;
        }
    }

    fn take_line(&mut self, line: &[u8]) -> Result<(), PacketError> {
        self.lines += 1;
        if self.lines == 1 {
            let is_null = NULL_MARKLINE.as_bytes().strip_suffix(b"\n") == Some(line);
            if !is_null && line.get(MARK.len()..).and_then(Hash::from_text).is_none() {
                return Err(no_markline());
            }
        } else if self.lines > MAX_LINES {
            return Err(too_many_headers());
        } else if let Some(digits) = line.strip_prefix(b"Data-Length: ") {
            self.data_len = Some(data_length(digits, MAX_ENVELOPE_DATA_BYTES)?);
        } else if line.is_empty() {
            return Err(PacketError::malformed("the headers end without Data-Length"));
        }
        Ok(())
    }
}

fn no_markline() -> PacketError {
    PacketError::malformed("the bytes do not start with a packet's markline")
}
