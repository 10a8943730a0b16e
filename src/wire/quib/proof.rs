//! The HELLO in the handshake, and the signature that ties it to the repository's key.

use super::labels;
use super::schedule::hash_parts;
use crate::packet::{NullPacket, PacketError, Signer, Verifier};
use crate::sign::Claim;
use crate::wire::Hello;

/// What one side put into the handshake: its ephemeral key and its transport parameters.
pub(super) type Offer<'a> = (&'a secp256k1::PublicKey, &'a [u8]);

pub(super) fn digest(client: Offer<'_>, server: Offer<'_>) -> [u8; 32] {
    let parts = [&client.0.serialize()[..], &server.0.serialize(), client.1, server.1];
    hash_parts(labels::PROOF, &parts).finalize().into()
}

pub(super) fn with_header(hello: &[u8], name: &str, value: &str) -> Result<Vec<u8>, PacketError> {
    let hello = NullPacket::parse(hello)?;
    let headers: Vec<_> = hello.headers.iter().chain([(name, value)]).collect();
    NullPacket::encode(&headers, hello.data)
}

/// The server's HELLO.
#[derive(Clone)]
pub(crate) struct HandshakeHello {
    bytes: Vec<u8>,
    /// The key that signed this handshake, if one did.
    pub(crate) signer: Option<Verifier>,
}

impl HandshakeHello {
    /// A HELLO need not be signed, but a signature that is there must be right.
    pub(super) fn check(bytes: Vec<u8>, digest: [u8; 32]) -> Result<Self, &'static str> {
        let hello = NullPacket::parse(&bytes)
            .and_then(|null| Hello::parse(&null))
            .map_err(|_| "the HELLO is malformed")?;
        if hello.session_id().is_some() {
            return Err("the HELLO has a Session-ID");
        }
        let signer = hello.get(labels::PROOF_HEADER).map(|text| {
            let (verifier, signature) = (hello.verifier()?, text.parse().ok()?);
            Claim { signer: Signer::Hsb3(verifier), digest, signature }
                .is_signature_valid()
                .then_some(verifier)
        });
        let signer = signer.map(|signer| signer.ok_or("the handshake's signature is wrong"));
        Ok(Self { bytes, signer: signer.transpose()? })
    }

    /// The HELLO as any other session transport would give it.
    pub(crate) fn hello(&self, session_id: &str) -> Result<Hello, PacketError> {
        Hello::parse(&NullPacket::parse(&with_header(&self.bytes, "Session-ID", session_id)?)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sign::SecretKey;

    #[test]
    fn naming_a_key_proves_nothing_without_its_signature() {
        let (key, digest) = (SecretKey::generate(), [7; 32]);
        let named = NullPacket::encode(&[("Seal-By", &key.verifier().to_string())], &[]).unwrap();
        let signer = |by: &SecretKey| {
            let signed = with_header(&named, labels::PROOF_HEADER, &by.sign(&digest).to_string());
            HandshakeHello::check(signed.unwrap(), digest).map(|server_hello| server_hello.signer)
        };
        assert_eq!(signer(&key), Ok(Some(key.verifier())));
        assert_eq!(signer(&SecretKey::generate()), Err("the handshake's signature is wrong"));
        assert_eq!(HandshakeHello::check(named, digest).unwrap().signer, None);
    }
}
