//! The `conditional-write` extension's header.

use std::fmt;
use std::str::FromStr;

use crate::packet::{Hash, Head, Kind, PacketError};

/// What a key's tip must be for a STORE or ADD to happen. Its text is `none` or the hash.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum IfTip {
    /// The key has no version. A deletion mark is a version.
    None,
    /// The tip is this Plex or Seal, or a Seal around this Plex.
    Is(Hash),
}

impl IfTip {
    /// The token with which HELLO announces conditional writes.
    pub const EXTENSION: &str = "conditional-write";
    /// The envelope's extra header.
    pub const HEADER: &str = "If-Tip";

    /// Whether a key with this tip, or with none, meets the condition.
    pub fn holds_for(self, tip: Option<&Head<'_>>) -> bool {
        match (self, tip) {
            (Self::Is(hash), Some(tip)) => {
                hash.kind != Kind::Blob && tip.hashes().any(|layer| layer == hash)
            }
            (condition, tip) => condition == Self::None && tip.is_none(),
        }
    }
}

impl fmt::Display for IfTip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => f.pad("none"),
            Self::Is(hash) => hash.fmt(f),
        }
    }
}

impl FromStr for IfTip {
    type Err = PacketError;

    fn from_str(text: &str) -> Result<Self, PacketError> {
        match text.parse::<Hash>() {
            Ok(hash) if hash.kind != Kind::Blob => Ok(Self::Is(hash)),
            _ if text == "none" => Ok(Self::None),
            _ => Err(PacketError::not_a("an If-Tip ('none', or a Plex's or Seal's hash)", text)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::PlexBuilder;
    use crate::sign::SecretKey;

    #[test]
    fn it_names_a_seal_its_plex_or_nothing() {
        let plex = PlexBuilder::new("//u/a//k".parse().unwrap());
        let seal = SecretKey::generate().seal_new(&plex, b"").unwrap();
        let (tip, other) = (seal.head(), plex.build(b"other").unwrap().hash());
        for (condition, holds) in [
            (IfTip::Is(seal.hash()), [true, false]),
            (IfTip::Is(tip.plex.unwrap().hash), [true, false]),
            (IfTip::Is(other), [false, false]),
            (IfTip::None, [false, true]),
        ] {
            assert_eq!([Some(&tip), None].map(|tip| condition.holds_for(tip)), holds);
            assert_eq!(condition.to_string().parse::<IfTip>().unwrap(), condition);
        }
        assert!(!IfTip::Is(tip.blob).holds_for(Some(&tip)));
        for text in ["", "None", "none ", &tip.blob.to_string(), &format!("////{other}")] {
            assert!(text.parse::<IfTip>().is_err(), "{text}");
        }
    }
}
