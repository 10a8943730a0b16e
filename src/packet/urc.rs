//! Addresses: a hash, or a coordinate with a selector.

use std::fmt;
use std::str::FromStr;

use super::{Coordinate, Hash, Head, Layer, PacketError, Selector, Version};

/// What GET and HEADERS take.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Urc {
    /// `////<hash>`: one packet.
    Hash(Hash),
    /// The tip among a coordinate's selected versions.
    Name(Coordinate, Selector),
}

impl Urc {
    /// Whether a packet with this head is an answer to this address.
    pub fn matches(&self, head: &Head<'_>) -> bool {
        match self {
            Self::Hash(hash) => head.hash() == *hash,
            Self::Name(coordinate, selector) => head.version().is_some_and(|version| {
                version.coordinate == *coordinate && selector.matches(&version)
            }),
        }
    }
}

impl From<Hash> for Urc {
    fn from(hash: Hash) -> Self {
        Self::Hash(hash)
    }
}

impl From<Coordinate> for Urc {
    fn from(coordinate: Coordinate) -> Self {
        Self::Name(coordinate, Selector::default())
    }
}

impl From<Version> for Urc {
    fn from(version: Version) -> Self {
        let selector = version.selector();
        Self::Name(version.coordinate, selector)
    }
}

impl fmt::Display for Urc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Hash(hash) => write!(f, "////{hash}"),
            Self::Name(coordinate, selector) if selector.layer == Layer::Any => coordinate.fmt(f),
            Self::Name(coordinate, selector) => write!(f, "{coordinate}{selector}"),
        }
    }
}

impl FromStr for Urc {
    type Err = PacketError;

    fn from_str(text: &str) -> Result<Self, PacketError> {
        if let Some(hash) = text.strip_prefix("////") {
            return hash.parse().map(Self::Hash);
        }
        let bar = text.find('|').filter(|&bar| text[..bar].ends_with('/'));
        match bar {
            Some(bar) => {
                Ok(Self::Name(text[..bar - 1].parse()?, Selector::parse(&text[bar + 1..])?))
            }
            None => text.strip_suffix('/').unwrap_or(text).parse::<Coordinate>().map(Self::from),
        }
    }
}

impl FromStr for Version {
    type Err = PacketError;

    fn from_str(text: &str) -> Result<Self, PacketError> {
        match text.parse()? {
            Urc::Name(coordinate, Selector { layer, tai: Some(tai), hash: Some(hash) }) => {
                let signer =
                    if let Layer::SealBy(verifier) = layer { Some(verifier) } else { None };
                Ok(Self { coordinate, signer, tai, hash })
            }
            _ => Err(PacketError::not_a("a versioned coordinate, which ends in a hash", text)),
        }
    }
}
