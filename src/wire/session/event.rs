//! What a watcher is told.

use std::fmt;
use std::str::FromStr;

use super::{Error, version_under};
use crate::packet::{PacketError, Prefix, Version};

const MAX_CURSOR_BYTES: usize = 256;

/// A place in one repository's history. Keep its text to resume there later.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cursor(String);

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl FromStr for Cursor {
    type Err = PacketError;

    fn from_str(text: &str) -> Result<Self, PacketError> {
        let is_word = (1..=MAX_CURSOR_BYTES).contains(&text.len())
            && text.bytes().all(|byte| byte.is_ascii_graphic());
        // Resuming from `now` would skip changes.
        if !is_word || text == "now" {
            return Err(PacketError::not_a("a cursor", text));
        }
        Ok(Self(text.into()))
    }
}

/// One line of a watch. `Display` gives it as the server sent it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A version was stored. A new Seal gives two of these, its Plex first.
    Added(Version),
    /// A version was detached.
    Removed(Version),
    /// Every change before this place has been told.
    Cursor(Cursor),
    /// What the watcher may see has changed, or may have. List the prefix again to learn how.
    RulesChanged,
}

impl Event {
    pub(super) fn parse(line: &str, prefix: &Prefix) -> Result<Self, Error> {
        match line.split_once(' ') {
            Some(("+", row)) => version_under(prefix, row).map(Self::Added),
            Some(("-", row)) => version_under(prefix, row).map(Self::Removed),
            Some(("@", cursor)) => cursor.parse().map(Self::Cursor).map_err(Error::BadPacket),
            Some(("!", "rules")) => Ok(Self::RulesChanged),
            _ => Err(Error::BadPacket(PacketError::not_a("an event", line))),
        }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Added(version) => write!(f, "+ {version}"),
            Self::Removed(version) => write!(f, "- {version}"),
            Self::Cursor(cursor) => write!(f, "@ {cursor}"),
            Self::RulesChanged => f.write_str("! rules"),
        }
    }
}
