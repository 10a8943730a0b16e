//! Secret keys. All arithmetic on a secret is libsecp256k1's.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use k256::elliptic_curve::ops::Reduce;
use secp256k1::{Parity, PublicKey, Scalar};
use zeroize::Zeroizing;

use super::verify::{challenge, context_hasher};
use super::{anonymous, random_bytes};
use crate::packet::{
    MAX_DATA_BYTES, Packet, PacketError, PlexBuilder, Signature, Signer, Verifier, decode_tagged,
    encode_tagged,
};

static AUX: LazyLock<blake3::Hasher> = LazyLock::new(|| context_hasher("hppr-🖧/aux"));
static NONCE: LazyLock<blake3::Hasher> = LazyLock::new(|| context_hasher("hppr-🖧/nonce"));

/// Why a key could not be read or derived. It never shows the secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// The text is not a secret key.
    #[error("not a secret key (&.<43 characters>.H3)")]
    Malformed,
    /// A key cannot come from empty text or an empty password.
    #[error("a key cannot be derived from empty text")]
    Empty,
    /// The password parameters are unreadable or past their limits.
    #[error("bad PHC parameters: {0}")]
    Phc(String),
    /// The text is not an Ed25519 key in OpenSSH's format.
    #[error("not a usable SSH key: {0}")]
    Ssh(String),
    /// The SSH key is encrypted.
    #[error("the SSH key needs a passphrase")]
    NeedsPassphrase,
    /// The passphrase does not open the SSH key.
    #[error("the passphrase does not open the SSH key")]
    WrongPassphrase,
}

/// An HSB3 signing key. It is erased when dropped, and has no `Display`.
#[derive(Clone)]
pub struct SecretKey {
    /// The scalar whose point has even y.
    scalar: secp256k1::SecretKey,
    verifier: Verifier,
}

impl SecretKey {
    /// A new random key.
    pub fn generate() -> Self {
        Self::first_valid(|block| *block = random_bytes())
    }

    /// The well-known key for requests as `anyone`, which a server checks fastest. Its secret is
    /// public, so it must never be given a right.
    pub fn anonymous() -> &'static Self {
        static KEY: LazyLock<SecretKey> = LazyLock::new(|| SecretKey::derive("hppr-🖧/anonymous"));
        &KEY
    }

    /// The key that `text` stands for. Anyone who guesses the text has the key.
    pub fn from_text(text: &str) -> Result<Self, KeyError> {
        if text.is_empty() { Err(KeyError::Empty) } else { Ok(Self::derive(text)) }
    }

    fn derive(text: &str) -> Self {
        let mut stream = context_hasher("hppr-🖧/adhoc-key").update(text.as_bytes()).finalize_xof();
        Self::first_valid(|block| stream.fill(block))
    }

    fn first_valid(mut fill: impl FnMut(&mut [u8; 32])) -> Self {
        let mut block = Zeroizing::new([0; 32]);
        loop {
            fill(&mut block);
            if let Some(key) = Self::from_bytes(&block) {
                return key;
            }
        }
    }

    pub(super) fn from_bytes(bytes: &[u8; 32]) -> Option<Self> {
        Self::with_point(bytes, secp256k1::SecretKey::public_key)
    }

    fn with_point(
        bytes: &[u8; 32],
        point_of: fn(&secp256k1::SecretKey) -> PublicKey,
    ) -> Option<Self> {
        let scalar = secp256k1::SecretKey::from_secret_bytes(*bytes).ok()?;
        let (point, parity) = point_of(&scalar).x_only_public_key();
        let scalar = if parity == Parity::Odd { scalar.negate() } else { scalar };
        Some(Self { scalar, verifier: Verifier(point.to_byte_array()) })
    }

    /// The public key.
    pub fn verifier(&self) -> Verifier {
        self.verifier
    }

    /// The secret as text, `&.<scalar>.H3`.
    pub fn reveal(&self) -> Zeroizing<String> {
        let text = Zeroizing::new(encode_tagged(b'&', self.scalar.as_secret_bytes()));
        Zeroizing::new(text.iter().copied().map(char::from).collect())
    }

    /// Signs a digest, with fresh randomness.
    pub fn sign(&self, digest: &[u8; 32]) -> Signature {
        loop {
            if let Some(signature) = self.sign_with_aux(digest, &random_bytes()) {
                return signature;
            }
        }
    }

    /// `None` if `aux` is all zero, or in the 2⁻²⁵⁶ case that a scalar comes out as zero.
    pub(crate) fn sign_with_aux(&self, digest: &[u8; 32], aux: &[u8; 32]) -> Option<Signature> {
        if *aux == [0; 32] {
            return None;
        }
        let mut masked = Zeroizing::new(<[u8; 32]>::from(AUX.clone().update(aux).finalize()));
        for (byte, secret) in masked.iter_mut().zip(self.scalar.as_secret_bytes()) {
            *byte ^= secret;
        }
        let seed =
            NONCE.clone().update(&*masked).update(&self.verifier.0).update(digest).finalize();
        let seed = Zeroizing::new(<[u8; 32]>::from(seed));
        let point_of = if self.verifier == Self::anonymous().verifier {
            anonymous::nonce_point
        } else {
            secp256k1::SecretKey::public_key
        };
        let nonce =
            Self::with_point(&seed, point_of).or_else(|| Self::from_bytes(&reduced(&seed)))?;
        let r = nonce.verifier.0;
        let e =
            Scalar::from_be_bytes(challenge(&r, &self.verifier, digest).to_bytes().into()).ok()?;
        let s = self.scalar.mul_tweak(&e).ok()?.add_tweak(&Scalar::from(nonce.scalar)).ok()?;
        let mut signature = [0; 64];
        signature[..32].copy_from_slice(&r);
        signature[32..].copy_from_slice(s.as_secret_bytes());
        Some(Signature(signature))
    }

    /// A Seal around an existing Plex.
    pub fn seal(&self, plex: &Packet) -> Result<Packet, PacketError> {
        plex.sealed(|digest| self.seal_headers(digest))
    }

    /// A Seal around a new Plex that holds `data`.
    pub fn seal_new(&self, plex: &PlexBuilder, data: &[u8]) -> Result<Packet, PacketError> {
        plex.build_sealed(data, MAX_DATA_BYTES, |digest| self.seal_headers(digest))
    }

    pub(crate) fn seal_headers(&self, digest: &[u8; 32]) -> (Signer, Signature) {
        (Signer::Hsb3(self.verifier), self.sign(digest))
    }
}

/// Reached by one nonce in 2¹²⁸: those at or above the group's order.
fn reduced(bytes: &[u8; 32]) -> [u8; 32] {
    <k256::Scalar as Reduce<k256::FieldBytes>>::reduce(&(*bytes).into()).to_bytes().into()
}

impl Drop for SecretKey {
    fn drop(&mut self) {
        self.scalar.non_secure_erase();
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey(of {})", self.verifier)
    }
}

impl FromStr for SecretKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        match decode_tagged(text.as_bytes()) {
            Some((b'&', bytes)) => {
                Self::from_bytes(&Zeroizing::new(bytes)).ok_or(KeyError::Malformed)
            }
            _ => Err(KeyError::Malformed),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signatures_match_the_vectors() {
        let vectors: serde_json::Value =
            serde_json::from_str(include_str!("../../tests/vectors/vectors.json")).unwrap();
        let cases = vectors["signatures"].as_array().unwrap();
        assert!(!cases.is_empty());
        for case in cases {
            let text = |name: &str| case[name].as_str().unwrap();
            let bytes = |name: &str| *blake3::Hash::from_hex(text(name)).unwrap().as_bytes();
            let key: SecretKey = text("secret").parse().unwrap();
            assert_eq!(key.verifier().to_string(), text("verifier"));
            let signature = key.sign_with_aux(&bytes("message_hex"), &bytes("aux_hex")).unwrap();
            assert_eq!(signature.to_string(), text("signature"));
        }
    }

    #[test]
    fn zero_aux_is_refused() {
        assert_eq!(SecretKey::generate().sign_with_aux(&[1; 32], &[0; 32]), None);
    }
}
