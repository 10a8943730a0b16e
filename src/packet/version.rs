//! One version of a coordinate, and selections among its versions.

use std::fmt;

use super::{Coordinate, Hash, Kind, PacketError, Tai, Verifier};

/// Which versions of a coordinate a [`Selector`] looks among.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Layer {
    /// Plexes and Seals alike.
    #[default]
    Any,
    /// `plex/`
    Plex,
    /// `seal/`
    Seal,
    /// `seal/<verifier>/`
    SealBy(Verifier),
}

/// The part of an address after `/|/`. Each field narrows the one before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Selector {
    pub(crate) layer: Layer,
    pub(crate) tai: Option<Tai>,
    pub(crate) hash: Option<Hash>,
}

impl From<Layer> for Selector {
    fn from(layer: Layer) -> Self {
        Self { layer, tai: None, hash: None }
    }
}

impl Selector {
    /// Reads what follows `/|`: nothing, or parts that each start with `/`.
    pub(super) fn parse(text: &str) -> Result<Self, PacketError> {
        let wrong = || {
            PacketError::not_a(
                "a selector (/|/plex/<tai>/<hash> or /|/seal/<verifier>/<tai>/<hash>)",
                text,
            )
        };
        let mut parts = text.strip_suffix('/').unwrap_or(text).split('/');
        if parts.next() != Some("") {
            return Err(wrong());
        }
        let (layer, kind) = match parts.next() {
            None => return Ok(Self::default()),
            Some("plex") => (Layer::Plex, Kind::Plex),
            Some("seal") => (
                parts.next().map(str::parse).transpose()?.map_or(Layer::Seal, Layer::SealBy),
                Kind::Seal,
            ),
            Some(_) => return Err(wrong()),
        };
        let tai = parts.next().map(str::parse).transpose()?;
        let hash: Option<Hash> = parts.next().map(str::parse).transpose()?;
        if parts.next().is_some() || hash.is_some_and(|hash| hash.kind != kind) {
            return Err(wrong());
        }
        Ok(Self { layer, tai, hash })
    }

    /// Whether `version` is among those selected, whatever its coordinate.
    pub fn matches(&self, version: &Version) -> bool {
        let layer_matches = match self.layer {
            Layer::Any => true,
            Layer::Plex => version.signer.is_none(),
            Layer::Seal => version.signer.is_some(),
            Layer::SealBy(verifier) => version.signer == Some(verifier),
        };
        layer_matches
            && self.tai.is_none_or(|tai| tai == version.tai)
            && self.hash.is_none_or(|hash| hash == version.hash)
    }
}

/// Starts with `/|/`, and ends in `/` unless it ends in a hash.
impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.layer {
            Layer::Any => f.write_str("/|/")?,
            Layer::Plex => f.write_str("/|/plex/")?,
            Layer::Seal => f.write_str("/|/seal/")?,
            Layer::SealBy(verifier) => write!(f, "/|/seal/{verifier}/")?,
        }
        if let Some(tai) = self.tai {
            write!(f, "{tai}/")?;
        }
        self.hash.map_or(Ok(()), |hash| hash.fmt(f))
    }
}

/// A versioned coordinate: the full address of one Plex or Seal.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Version {
    /// The name.
    pub coordinate: Coordinate,
    /// A Seal's signer. A Plex has none.
    pub signer: Option<Verifier>,
    /// The time that the Plex claims.
    pub tai: Tai,
    /// The packet's hash.
    pub hash: Hash,
}

impl Version {
    pub(crate) fn selector(&self) -> Selector {
        Selector {
            layer: self.signer.map_or(Layer::Plex, Layer::SealBy),
            tai: Some(self.tai),
            hash: Some(self.hash),
        }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.coordinate, self.selector())
    }
}
