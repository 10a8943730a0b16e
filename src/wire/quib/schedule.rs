//! From the key exchange to every secret of a connection.

use quinn_proto::crypto::{KeyPair, Keys, PacketKey};
use quinn_proto::{ConnectionId, Side};
use secp256k1::PublicKey;
use secp256k1::ecdh::SharedSecret;

use super::labels;
use super::protection::{Cipher, HeaderMask, PacketCipher, TAG_BYTES};
use super::secret::{Secret, derive};
use crate::sign::random_bytes;

/// Each part goes in after its length, so that no two lists hash alike.
pub(super) fn hash_parts(label: &str, parts: &[&[u8]]) -> blake3::Hasher {
    let mut hasher = blake3::Hasher::new_derive_key(label);
    for part in parts {
        hasher.update(&(part.len() as u64).to_be_bytes()).update(part);
    }
    hasher
}

pub(super) fn retry_tag(first_id: &ConnectionId, packet: &[u8]) -> [u8; TAG_BYTES] {
    let mut tag = [0; TAG_BYTES];
    hash_parts(labels::RETRY_TAG, &[first_id, packet]).finalize_xof().fill(&mut tag);
    tag
}

fn secret_at(stream: &mut blake3::OutputReader, offset: u64) -> Secret {
    let mut secret = Secret::default();
    stream.set_position(offset);
    stream.fill(&mut *secret);
    secret
}

/// The secrets of both directions at one level.
pub(super) struct Pair(KeyPair<Secret>);

impl Pair {
    fn at(stream: &mut blake3::OutputReader, offset: u64, side: Side) -> Self {
        let (client, server) = (secret_at(stream, offset), secret_at(stream, offset + 32));
        let (local, remote) = if side.is_client() { (client, server) } else { (server, client) };
        Self(KeyPair { local, remote })
    }

    /// Anyone who sees the connection id can derive these.
    pub(super) fn initial(id: &ConnectionId, side: Side) -> Self {
        let mut hasher = blake3::Hasher::new_derive_key(labels::INITIAL_PAIR);
        Self::at(&mut hasher.update(id).finalize_xof(), 0, side)
    }

    fn map<T>(&self, make: impl Fn(&Secret) -> T) -> KeyPair<T> {
        KeyPair { local: make(&self.0.local), remote: make(&self.0.remote) }
    }

    pub(super) fn keys(&self) -> Keys {
        let header = self.map(|secret| Box::new(HeaderMask::new(secret)) as _);
        Keys { header, packet: self.packet_keys() }
    }

    fn packet_keys(&self) -> KeyPair<Box<dyn PacketKey>> {
        self.map(|secret| Box::new(PacketCipher::new(secret)) as _)
    }

    /// Moves on to the next generation of packet keys.
    pub(super) fn advance(&mut self) -> KeyPair<Box<dyn PacketKey>> {
        self.0 = self.map(|secret| derive(labels::NEXT_SECRET, &**secret));
        self.packet_keys()
    }
}

/// A key for one handshake.
pub(super) struct Ephemeral {
    secret: secp256k1::SecretKey,
    pub(super) public: PublicKey,
}

pub(super) struct Secrets {
    pub(super) handshake: Pair,
    pub(super) data: Pair,
    pub(super) export: Secret,
}

impl Ephemeral {
    pub(super) fn generate() -> Self {
        loop {
            if let Ok(secret) = secp256k1::SecretKey::from_secret_bytes(random_bytes()) {
                return Self { public: secret.public_key(), secret };
            }
        }
    }

    /// The connection's secrets, and the cipher for its one HELLO.
    pub(super) fn agree(self, peer: &PublicKey, side: Side) -> (Secrets, Cipher) {
        let mut shared = SharedSecret::new(peer, &self.secret);
        let keys = if side.is_client() { [&self.public, peer] } else { [peer, &self.public] };
        let [client, server] = keys.map(PublicKey::serialize);
        let parts = [&shared.as_secret_bytes()[..], &client, &server];
        let stream = &mut hash_parts(labels::KEY_STREAM, &parts).finalize_xof();
        shared.non_secure_erase();
        let secrets = Secrets {
            handshake: Pair::at(stream, labels::HANDSHAKE_PAIR_AT, side),
            data: Pair::at(stream, labels::DATA_PAIR_AT, side),
            export: secret_at(stream, labels::EXPORT_SECRET_AT),
        };
        (secrets, Cipher::new(&secret_at(stream, labels::HELLO_KEY_AT)))
    }
}

impl Drop for Ephemeral {
    fn drop(&mut self) {
        self.secret.non_secure_erase();
    }
}
