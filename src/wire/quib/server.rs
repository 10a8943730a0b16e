//! What QUIC asks of a server's cryptography.

use std::sync::Arc;

use quinn_proto::crypto::{
    AeadKey, HandshakeTokenKey, Keys, ServerConfig, Session, UnsupportedVersion,
};
use quinn_proto::transport_parameters::TransportParameters;
use quinn_proto::{ConnectionId, Side};

use super::handshake::{Handshake, Role};
use super::protection::{Cipher, TAG_BYTES};
use super::responder::Responder;
use super::schedule::{Pair, retry_tag};
use super::secret::Secret;
use crate::sign::random_bytes;

impl ServerConfig for Responder {
    fn initial_keys(&self, _version: u32, id: &ConnectionId) -> Result<Keys, UnsupportedVersion> {
        Ok(Pair::initial(id, Side::Server).keys())
    }

    fn retry_tag(&self, _version: u32, first_id: &ConnectionId, packet: &[u8]) -> [u8; TAG_BYTES] {
        retry_tag(first_id, packet)
    }

    fn start_session(self: Arc<Self>, _: u32, own: &TransportParameters) -> Box<dyn Session> {
        Box::new(Handshake::new(Role::Server(self), own))
    }
}

struct TokenKey(Secret);

impl HandshakeTokenKey for TokenKey {
    fn aead_from_hkdf(&self, salt: &[u8]) -> Box<dyn AeadKey> {
        Box::new(Cipher::new(blake3::keyed_hash(&self.0, salt).as_bytes()))
    }
}

/// A new key for the tokens in Retry packets.
pub(crate) fn token_key() -> Arc<dyn HandshakeTokenKey> {
    Arc::new(TokenKey(random_bytes().into()))
}
