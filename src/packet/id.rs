//! Hashes, public keys and signatures, and their text forms.

use std::fmt;
use std::str::FromStr;

use super::{Kind, PacketError, b64a};

/// The length of `X.<43 characters>.H3`.
pub(super) const TAGGED_BYTES: usize = 48;

pub(crate) fn encode_tagged(tag: u8, bytes: &[u8; 32]) -> [u8; TAGGED_BYTES] {
    let mut text = [b'.'; TAGGED_BYTES];
    text[0] = tag;
    b64a::encode_into(bytes, &mut text[2..45]);
    text[46..].copy_from_slice(b"H3");
    text
}

pub(crate) fn decode_tagged(text: &[u8]) -> Option<(u8, [u8; 32])> {
    match text {
        [tag, b'.', digits @ .., b'.', b'H', b'3'] if text.len() == TAGGED_BYTES => {
            Some((*tag, b64a::decode_array(digits)?))
        }
        _ => None,
    }
}

fn write_tagged(f: &mut fmt::Formatter<'_>, tag: u8, bytes: &[u8; 32]) -> fmt::Result {
    f.pad(str::from_utf8(&encode_tagged(tag, bytes)).map_err(|_| fmt::Error)?)
}

macro_rules! debug_as_display {
    ($($name:ty),*) => {$(
        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    )*};
}
debug_as_display!(Hash, Verifier, LoginKey, Signer, Signature);

/// A packet's name, such as `B.<digest>.H3`. Hashes compare as their text does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hash {
    /// The packet's outermost layer.
    pub kind: Kind,
    /// BLAKE3 of every byte after the markline.
    pub digest: [u8; 32],
}

impl Hash {
    /// The hash of the Blob that holds `data`.
    pub fn of_blob(data: &[u8]) -> Self {
        let mut hasher = Self::blob_hasher(data.len() as u64);
        hasher.update(data);
        Self { kind: Kind::Blob, digest: hasher.finalize().into() }
    }

    /// A hasher that gives a Blob's digest once it has been fed `data_len` bytes.
    pub(crate) fn blob_hasher(data_len: u64) -> blake3::Hasher {
        let mut hasher = blake3::Hasher::new();
        hasher.update(format!("Data-Length: {data_len}\n\n").as_bytes());
        hasher
    }

    pub(crate) fn from_text(text: &[u8]) -> Option<Self> {
        let (letter, digest) = decode_tagged(text)?;
        Some(Self { kind: Kind::from_letter(letter)?, digest })
    }

    pub(crate) fn text(&self) -> [u8; TAGGED_BYTES] {
        encode_tagged(self.kind.letter(), &self.digest)
    }
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_tagged(f, self.kind.letter(), &self.digest)
    }
}

impl FromStr for Hash {
    type Err = PacketError;

    fn from_str(text: &str) -> Result<Self, PacketError> {
        Self::from_text(text.as_bytes())
            .ok_or_else(|| PacketError::not_a("a hash (B., P. or S.<43 characters>.H3)", text))
    }
}

macro_rules! public_key {
    ($(#[$doc:meta])* $name:ident, $tag:literal, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub [u8; 32]);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write_tagged(f, $tag, &self.0)
            }
        }

        impl FromStr for $name {
            type Err = PacketError;

            fn from_str(text: &str) -> Result<Self, PacketError> {
                match decode_tagged(text.as_bytes()) {
                    Some(($tag, bytes)) => Ok(Self(bytes)),
                    _ => Err(PacketError::not_a($what, text)),
                }
            }
        }
    };
}

public_key!(
    /// An HSB3 public key, `V.<x coordinate>.H3`.
    Verifier, b'V', "a verifier (V.<43 characters>.H3)"
);
public_key!(
    /// An Ed25519 public key, `E.<key>.H3`. It signs requests, and never a stored Seal.
    LoginKey, b'E', "an Ed25519 key (E.<43 characters>.H3)"
);

/// The key in a `Seal-By` header.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Signer {
    /// The protocol's own kind of key.
    Hsb3(Verifier),
    /// A key of the `ed25519-login` extension.
    Ed25519(LoginKey),
}

impl Signer {
    /// The key, if it is one that may sign a stored Seal.
    pub fn verifier(self) -> Option<Verifier> {
        match self {
            Self::Hsb3(verifier) => Some(verifier),
            Self::Ed25519(_) => None,
        }
    }
}

impl fmt::Display for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Hsb3(key) => key.fmt(f),
            Self::Ed25519(key) => key.fmt(f),
        }
    }
}

impl FromStr for Signer {
    type Err = PacketError;

    fn from_str(text: &str) -> Result<Self, PacketError> {
        if text.starts_with("E.") {
            text.parse().map(Self::Ed25519)
        } else {
            text.parse().map(Self::Hsb3)
        }
    }
}

/// A signature, written as 86 B64A characters.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Signature(pub [u8; 64]);

impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&b64a::encode(&self.0))
    }
}

impl FromStr for Signature {
    type Err = PacketError;

    fn from_str(text: &str) -> Result<Self, PacketError> {
        b64a::decode_array(text.as_bytes())
            .map(Self)
            .ok_or_else(|| PacketError::not_a("a signature (86 characters)", text))
    }
}
