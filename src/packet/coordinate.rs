//! Names, and the rules for their parts.

use std::fmt;
use std::str::FromStr;

use super::header::is_nfc;
use super::{MAX_LINE_BYTES, PacketError};

const MAX_GROUP_BYTES: usize = 56;
pub(crate) const MAX_SEGMENT_BYTES: usize = 128;
/// What a header line has left after `API: ` or `Key: `.
const MAX_PATH_BYTES: usize = MAX_LINE_BYTES - 5;

pub(super) fn check_group(group: &str) -> Result<(), PacketError> {
    let fault = if group.len() > MAX_GROUP_BYTES {
        Some("is longer than 56 bytes")
    } else if group.bytes().any(|byte| matches!(byte, b'/' | b'#')) {
        Some("holds '/' or '#'")
    } else {
        segment_fault(group)
    };
    fault.map_or(Ok(()), |fault| Err(PacketError::not_a(&format!("a Group: it {fault}"), group)))
}

/// Checks an API or a Key, which `part` names.
pub(super) fn check_path(part: &str, path: &str) -> Result<(), PacketError> {
    if path.len() > MAX_PATH_BYTES {
        return Err(PacketError::malformed(format!(
            "the {part} is longer than {MAX_PATH_BYTES} bytes"
        )));
    }
    if is_plain_path(path) {
        return Ok(());
    }
    match path.split('/').find_map(segment_fault) {
        Some(fault) => Err(PacketError::not_a(&format!("a valid {part}: a segment {fault}"), path)),
        None => Ok(()),
    }
}

/// Passes most paths in one go. The others need a look at each segment.
fn is_plain_path(path: &str) -> bool {
    let (mut previous, mut is_plain) = (b'/', path.len() <= MAX_SEGMENT_BYTES);
    for byte in path.strip_prefix('🖧').unwrap_or(path).bytes() {
        let starts_badly = (previous == b'/') & ((byte == b'/') | (byte == b'.'));
        is_plain &= (b' '..b'{').contains(&byte) & !starts_badly;
        previous = byte;
    }
    is_plain && previous != b'/'
}

fn segment_fault(segment: &str) -> Option<&'static str> {
    match segment {
        "" => Some("is empty"),
        "." | ".." => Some("is '.' or '..'"),
        _ if segment.len() > MAX_SEGMENT_BYTES => Some("is longer than 128 bytes"),
        _ if segment.bytes().any(|byte| matches!(byte, b'{' | b'}' | b'|')) => {
            Some("holds '{', '}' or '|'")
        }
        _ if segment.bytes().any(|byte| byte.is_ascii_control()) => {
            Some("holds a control character")
        }
        _ if !is_nfc(segment) => Some("is not in Unicode NFC"),
        _ => None,
    }
}

/// A name that versions are stored under: `//<group>/<api>//<key>`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Coordinate {
    text: String,
    api_start: u16,
    key_start: u16,
}

impl Coordinate {
    /// Checks the three parts and joins them.
    pub fn new(group: &str, api: &str, key: &str) -> Result<Self, PacketError> {
        check_group(group)?;
        check_path("API", api)?;
        check_path("Key", key)?;
        Ok(Self::from_checked(group, api, key))
    }

    pub(super) fn from_checked(group: &str, api: &str, key: &str) -> Self {
        let api_start = group.len() + 3;
        Self {
            text: ["//", group, "/", api, "//", key].concat(),
            api_start: api_start as u16,
            key_start: (api_start + api.len() + 2) as u16,
        }
    }

    /// The group.
    pub fn group(&self) -> &str {
        &self.text[2..usize::from(self.api_start) - 1]
    }

    /// The API.
    pub fn api(&self) -> &str {
        &self.text[usize::from(self.api_start)..usize::from(self.key_start) - 2]
    }

    /// The key.
    pub fn key(&self) -> &str {
        &self.text[usize::from(self.key_start)..]
    }

    /// The text form.
    pub fn as_str(&self) -> &str {
        &self.text
    }
}

impl fmt::Display for Coordinate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl FromStr for Coordinate {
    type Err = PacketError;

    fn from_str(text: &str) -> Result<Self, PacketError> {
        let parts = || {
            let (group, rest) = text.strip_prefix("//")?.split_once('/')?;
            let split = rest.as_bytes().windows(2).position(|pair| pair == b"//")?;
            Some((group, &rest[..split], &rest[split + 2..]))
        };
        let (group, api, key) =
            parts().ok_or_else(|| PacketError::not_a("a coordinate (//group/api//key)", text))?;
        Self::new(group, api, key)
    }
}
