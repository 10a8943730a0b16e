use std::fmt;
use std::str::FromStr;

use super::coordinate::{check_group, check_path};
use super::{PacketError, Urc};

/// The start of an address, as ACL rules, LIST, TIPS, WATCH and streams take it.
///
/// It is kept with a closing `/` after every part but a final hash or an open last Key segment.
/// In that form, covering part by part is the same as starting with the same bytes, and of two
/// prefixes that cover one address the one with more bytes is the longer.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix(String);

impl Prefix {
    /// `//`, which covers everything.
    pub fn root() -> Self {
        Self("//".into())
    }

    /// Reads `text` as LIST does: a last Key segment is whole, with or without its `/`.
    pub fn folder(text: &str) -> Result<Self, PacketError> {
        let prefix: Self = text.parse()?;
        if prefix.open_segment().is_empty() || prefix.0.contains('|') {
            return Ok(prefix);
        }
        format!("{prefix}/").parse()
    }

    /// The text form.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether `address`, which is a prefix's or a versioned coordinate's text, lies under this.
    pub fn covers(&self, address: &str) -> bool {
        address.starts_with(&self.0)
    }

    /// Whether some address lies under both.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.covers(&other.0) || other.covers(&self.0)
    }

    /// The group, unless this is `//`.
    pub fn group(&self) -> Option<&str> {
        self.0[2..].split_once('/').map(|(group, _)| group)
    }

    /// What follows the last `/`.
    pub(crate) fn open_segment(&self) -> &str {
        self.0.rsplit_once('/').map_or("", |(_, segment)| segment)
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl FromStr for Prefix {
    type Err = PacketError;

    fn from_str(text: &str) -> Result<Self, PacketError> {
        let rest =
            text.strip_prefix("//").filter(|rest| !rest.starts_with('/')).ok_or_else(|| {
                PacketError::not_a("a prefix (//group/api//key, or the start of one)", text)
            })?;
        if rest.is_empty() {
            return Ok(Self::root());
        }
        if rest.contains('|')
            && let Urc::Name(coordinate, selector) = text.parse()?
        {
            return Ok(Self(format!("{coordinate}{selector}")));
        }
        let (group, rest) = rest.split_once('/').unwrap_or((rest, ""));
        check_group(group)?;
        if rest.is_empty() {
            return Ok(Self(format!("//{group}/")));
        }
        let Some((api, key)) = rest.split_once("//") else {
            let api = rest.strip_suffix('/').unwrap_or(rest);
            check_path("API", api)?;
            return Ok(Self(format!("//{group}/{api}/")));
        };
        check_path("API", api)?;
        match key.strip_suffix('/') {
            Some(key) => check_path("Key", key)?,
            None if key.is_empty() => {}
            // An open segment of dots is the start of a name such as `.profile`.
            None if matches!(key.rsplit('/').next(), Some("." | "..")) => {
                check_path("Key", &format!("{key}x"))?
            }
            None => check_path("Key", key)?,
        }
        Ok(Self(text.into()))
    }
}
