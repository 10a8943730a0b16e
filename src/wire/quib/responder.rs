//! The server's message in a handshake.

use quinn_proto::Side;
use quinn_proto::crypto::AeadKey;

use super::message::Message;
use super::schedule::{Ephemeral, Secrets};
use super::{labels, proof};
use crate::sign::SecretKey;

pub(crate) struct Responder {
    /// The repository's key.
    pub(crate) key: SecretKey,
    /// A HELLO without a `Session-ID`.
    pub(crate) hello: Vec<u8>,
}

impl Responder {
    /// Appends the server's message to `out`.
    pub(super) fn answer(
        &self,
        client: &Message<'_>,
        parameters: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<Secrets, &'static str> {
        const HELLO_TOO_LARGE: &str = "the server's HELLO does not fit in a handshake";
        let key = Ephemeral::generate();
        let public = key.public;
        let digest = proof::digest((&client.key, client.parameter_bytes), (&public, parameters));
        let signature = self.key.sign(&digest).to_string();
        let mut hello = proof::with_header(&self.hello, labels::PROOF_HEADER, &signature)
            .map_err(|_| HELLO_TOO_LARGE)?;
        let (secrets, cipher) = key.agree(&client.key, Side::Server);
        cipher.seal(&mut hello, &[]).map_err(|_| HELLO_TOO_LARGE)?;
        let len = u16::try_from(hello.len()).map_err(|_| HELLO_TOO_LARGE)?;
        out.extend([&public.serialize()[..], &len.to_be_bytes(), &hello, parameters].concat());
        Ok(secrets)
    }
}
