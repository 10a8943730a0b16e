//! Null packets: unhashed messages that are never stored.

use super::header::{checked_text, data_too_large, push_line, split_line, too_many_headers};
use super::{
    Frame, Headers, MAX_ENVELOPE_DATA_BYTES, MAX_EXTRA_HEADERS, NULL_MARKLINE, PacketError,
};

/// A Null packet, as slices of the bytes that hold it.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct NullPacket<'a> {
    /// Every header but `Data-Length`.
    pub headers: Headers<'a>,
    /// The data.
    pub data: &'a [u8],
}

impl<'a> NullPacket<'a> {
    /// Whether the packet at the start of `bytes` is a Null packet.
    pub fn starts(bytes: &[u8]) -> bool {
        bytes.starts_with(NULL_MARKLINE.as_bytes())
    }

    /// Parses bytes that are exactly one Null packet.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, PacketError> {
        let frame = Frame::of(bytes)?;
        frame.check_len(bytes.len())?;
        Ok(Self {
            headers: Self::parse_head(&bytes[..frame.head_len])?,
            data: &bytes[frame.head_len..],
        })
    }

    /// The headers in a head that a [`super::Framer`] has measured.
    pub(crate) fn parse_head(head: &'a [u8]) -> Result<Headers<'a>, PacketError> {
        let text = checked_text(head)?
            .strip_prefix(NULL_MARKLINE)
            .ok_or_else(|| PacketError::malformed("not a Null packet"))?;
        let lines = &text[..text.trim_end_matches('\n').rfind('\n').map_or(0, |end| end + 1)];
        for (index, line) in lines.split_terminator('\n').enumerate() {
            if index == MAX_EXTRA_HEADERS {
                return Err(too_many_headers());
            }
            split_line(line)?;
        }
        Ok(Headers(lines))
    }

    /// The bytes of a Null packet.
    pub fn encode(headers: &[(&str, &str)], data: &[u8]) -> Result<Vec<u8>, PacketError> {
        if headers.len() > MAX_EXTRA_HEADERS {
            return Err(too_many_headers());
        }
        if data.len() > MAX_ENVELOPE_DATA_BYTES {
            return Err(data_too_large(MAX_ENVELOPE_DATA_BYTES));
        }
        let mut lines = String::new();
        for (name, value) in headers {
            if *name == "Data-Length" {
                return Err(PacketError::malformed("Data-Length is written from the data"));
            }
            push_line(&mut lines, name, value)?;
        }
        let mut bytes = Vec::new();
        Self::push_head(&mut bytes, &lines, data.len());
        bytes.extend_from_slice(data);
        Ok(bytes)
    }

    /// Appends a head whose header `lines` are known to be valid.
    pub(crate) fn push_head(out: &mut Vec<u8>, lines: &str, data_len: usize) {
        for part in [NULL_MARKLINE, lines, "Data-Length: ", &data_len.to_string(), "\n\n"] {
            out.extend_from_slice(part.as_bytes());
        }
    }
}
