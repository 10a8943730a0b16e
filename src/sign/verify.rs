//! Checks one signature with libsecp256k1.

use std::sync::LazyLock;

use k256::elliptic_curve::PrimeField;
use k256::elliptic_curve::ops::Reduce;
use k256::{FieldBytes, Scalar};
use secp256k1::Message;
use secp256k1::ecdsa::{RecoverableSignature, RecoveryId};

use crate::packet::{Head, Packet, Signature, Signer, Verifier};

static CHALLENGE: LazyLock<blake3::Hasher> = LazyLock::new(|| context_hasher("hppr-🖧/challenge"));

pub(super) fn context_hasher(context: &str) -> blake3::Hasher {
    blake3::Hasher::new_derive_key(context)
}

pub(super) fn reduce(bytes: [u8; 32]) -> Scalar {
    <Scalar as Reduce<FieldBytes>>::reduce(&bytes.into())
}

pub(super) fn challenge(r: &[u8; 32], signer: &Verifier, digest: &[u8; 32]) -> Scalar {
    reduce(CHALLENGE.clone().update([*r, signer.0, *digest].as_flattened()).finalize().into())
}

/// What an Ed25519 key signs to log in. The start keeps it from meaning anything to SSH.
pub(crate) fn login_message(digest: &[u8; 32]) -> Vec<u8> {
    ["hppr-🖧/login".as_bytes(), digest].concat()
}

/// A Seal's signature is not its signer's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the Seal's signature is wrong")]
pub struct BadSignature;

/// A statement that a key signed a digest.
#[derive(Debug, Clone, Copy)]
pub struct Claim {
    /// Who is said to have signed.
    pub signer: Signer,
    /// What was signed.
    pub digest: [u8; 32],
    /// The proof.
    pub signature: Signature,
}

impl Claim {
    /// What a Seal claims. A Plex or Blob claims nothing.
    pub fn of(head: &Head<'_>) -> Option<Self> {
        let (seal, plex) = (head.seal?, head.plex?);
        Some(Self { signer: seal.signer, digest: plex.hash.digest, signature: seal.signature })
    }

    /// Whether the signature is the signer's, for this digest.
    pub fn is_signature_valid(&self) -> bool {
        match self.signer {
            Signer::Hsb3(verifier) => self.verify_hsb3(&verifier).unwrap_or(false),
            Signer::Ed25519(key) => ed25519_dalek::VerifyingKey::from_bytes(&key.0)
                .and_then(|key| {
                    key.verify_strict(&login_message(&self.digest), &(&self.signature.0).into())
                })
                .is_ok(),
        }
    }

    /// The earlier name of [`Self::is_signature_valid`].
    #[deprecated(note = "use `is_signature_valid`")]
    pub fn holds(&self) -> bool {
        self.is_signature_valid()
    }

    /// The signature's `r`, and its `s` if that is below the group's order.
    pub(super) fn parts(&self) -> Option<([u8; 32], Scalar)> {
        let (r, s) =
            (*self.signature.0.first_chunk::<32>()?, *self.signature.0.last_chunk::<32>()?);
        Some((r, Scalar::from_repr(s.into()).into_option()?))
    }

    /// ECDSA recovery gives `(s'·X − z·G) / x` for the point X at x. With X the signer's point,
    /// `s' = −e·x` and `z = −s·x`, that is Schnorr's `s·G − e·P` in one multiplication.
    fn verify_hsb3(&self, signer: &Verifier) -> Option<bool> {
        let (r, s) = self.parts()?;
        let e = challenge(&r, signer, &self.digest);
        let x = reduce(signer.0);
        let x_bytes: [u8; 32] = x.to_bytes().into();
        // Recovery adds the order back to an x that lay above it, and refuses one past the field.
        let id = if x_bytes == signer.0 { RecoveryId::Zero } else { RecoveryId::Two };
        let compact = [x_bytes, (-(e * x)).to_bytes().into()];
        let point = RecoverableSignature::from_compact(compact.as_flattened(), id)
            .and_then(|recovery| {
                recovery.recover(Message::from_digest((-(s * x)).to_bytes().into()))
            })
            .ok()?
            .serialize();
        const EVEN_Y: u8 = 2;
        Some(point[0] == EVEN_Y && point[1..] == r)
    }
}

/// Checks a Seal's signature. A Plex or Blob has none, and passes.
pub fn verify_packet(packet: &Packet) -> Result<(), BadSignature> {
    if Claim::of(&packet.head()).is_none_or(|claim| claim.is_signature_valid()) {
        Ok(())
    } else {
        Err(BadSignature)
    }
}
