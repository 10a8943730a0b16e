//! One side of a handshake, as QUIC drives it.

use std::any::Any;
use std::sync::Arc;

use quinn_proto::crypto::{
    AeadKey, ClientConfig, ExportKeyingMaterialError, HeaderKey, KeyPair, Keys, PacketKey, Session,
};
use quinn_proto::transport_parameters::TransportParameters;
use quinn_proto::{ConnectError, ConnectionId, Side, TransportError, TransportErrorCode};

use super::labels;
use super::message::{Message, encode_parameters, parse_message};
use super::proof::{self, HandshakeHello};
use super::protection::TAG_BYTES;
use super::schedule::{Ephemeral, Pair, Secrets, hash_parts, retry_tag};

const CONFIRMATION: [u8; 1] = [0];
/// The number that TLS gives a failed handshake.
const HANDSHAKE_FAILURE: u8 = 40;

pub(super) enum Role {
    /// The key is given up once it has been used.
    Client(Option<Ephemeral>),
    #[cfg(feature = "server")]
    Server(Arc<super::Responder>),
}

/// The level at which this side writes.
#[derive(PartialEq)]
enum Level {
    Initial,
    Handshake,
    Data,
}

pub(super) struct Handshake {
    role: Role,
    level: Level,
    parameters: Vec<u8>,
    unsent: Vec<u8>,
    /// The start of the peer's message. The parser bounds it.
    received: Vec<u8>,
    agreed: Option<(Secrets, TransportParameters)>,
    server_hello: Option<HandshakeHello>,
    is_confirmed: bool,
}

pub(super) struct Initiator;

impl ClientConfig for Initiator {
    fn start_session(
        self: Arc<Self>,
        _version: u32,
        _server_name: &str,
        parameters: &TransportParameters,
    ) -> Result<Box<dyn Session>, ConnectError> {
        let key = Ephemeral::generate();
        let public = key.public.serialize();
        let mut handshake = Handshake::new(Role::Client(Some(key)), parameters);
        handshake.unsent = [&public[..], &handshake.parameters].concat();
        Ok(Box::new(handshake))
    }
}

impl Handshake {
    pub(super) fn new(role: Role, parameters: &TransportParameters) -> Self {
        Self {
            role,
            level: Level::Initial,
            parameters: encode_parameters(parameters),
            unsent: Vec::new(),
            received: Vec::new(),
            agreed: None,
            server_hello: None,
            is_confirmed: false,
        }
    }

    fn side(&self) -> Side {
        if matches!(self.role, Role::Client(_)) { Side::Client } else { Side::Server }
    }

    /// True when the peer's message has just become whole.
    fn read(&mut self, bytes: &[u8]) -> Result<bool, &'static str> {
        if self.agreed.is_some() {
            if self.level == Level::Initial || self.is_confirmed || bytes != CONFIRMATION {
                return Err("the confirmation is not one zero byte");
            }
            self.is_confirmed = true;
            return Ok(false);
        }
        self.received.extend_from_slice(bytes);
        let Some(message) = parse_message(&self.received, !self.side())? else { return Ok(false) };
        let secrets = match &mut self.role {
            Role::Client(key) => {
                let key = key.take().ok_or("the handshake has already failed")?;
                let (secrets, server_hello) = read_answer(key, &self.parameters, &message)?;
                self.server_hello = Some(server_hello);
                secrets
            }
            #[cfg(feature = "server")]
            Role::Server(responder) => {
                responder.answer(&message, &self.parameters, &mut self.unsent)?
            }
        };
        self.agreed = Some((secrets, message.parameters));
        self.received = Vec::new();
        Ok(true)
    }
}

fn read_answer(
    key: Ephemeral,
    parameters: &[u8],
    answer: &Message<'_>,
) -> Result<(Secrets, HandshakeHello), &'static str> {
    let digest = proof::digest((&key.public, parameters), (&answer.key, answer.parameter_bytes));
    let (secrets, cipher) = key.agree(&answer.key, Side::Client);
    let mut sealed = answer.sealed_hello.to_vec();
    let hello = cipher.open(&mut sealed, &[]).map_err(|_| "the HELLO does not decrypt")?;
    Ok((secrets, HandshakeHello::check(hello.to_vec(), digest)?))
}

impl Session for Handshake {
    fn initial_keys(&self, id: &ConnectionId, side: Side) -> Keys {
        Pair::initial(id, side).keys()
    }

    fn handshake_data(&self) -> Option<Box<dyn Any>> {
        Some(Box::new(self.server_hello.clone()?))
    }

    fn peer_identity(&self) -> Option<Box<dyn Any>> {
        None
    }

    fn early_crypto(&self) -> Option<(Box<dyn HeaderKey>, Box<dyn PacketKey>)> {
        None
    }

    fn early_data_accepted(&self) -> Option<bool> {
        Some(false)
    }

    fn is_handshaking(&self) -> bool {
        !self.is_confirmed
    }

    fn read_handshake(&mut self, bytes: &[u8]) -> Result<bool, TransportError> {
        self.read(bytes).map_err(|reason| TransportError {
            code: TransportErrorCode::crypto(HANDSHAKE_FAILURE),
            frame: None,
            reason: reason.into(),
        })
    }

    fn transport_parameters(&self) -> Result<Option<TransportParameters>, TransportError> {
        Ok(self.agreed.as_ref().map(|(_, parameters)| *parameters))
    }

    fn write_handshake(&mut self, out: &mut Vec<u8>) -> Option<Keys> {
        out.extend(std::mem::take(&mut self.unsent));
        let (secrets, _) = self.agreed.as_ref()?;
        match self.level {
            Level::Initial => {
                self.level = Level::Handshake;
                Some(secrets.handshake.keys())
            }
            // The server confirms first.
            Level::Handshake if self.is_confirmed || self.side().is_server() => {
                self.level = Level::Data;
                out.extend(CONFIRMATION);
                Some(secrets.data.keys())
            }
            _ => None,
        }
    }

    fn next_1rtt_keys(&mut self) -> Option<KeyPair<Box<dyn PacketKey>>> {
        Some(self.agreed.as_mut()?.0.data.advance())
    }

    fn is_valid_retry(&self, first_id: &ConnectionId, header: &[u8], payload: &[u8]) -> bool {
        payload
            .split_last_chunk::<TAG_BYTES>()
            .is_some_and(|(token, tag)| retry_tag(first_id, &[header, token].concat()) == *tag)
    }

    fn export_keying_material(
        &self,
        out: &mut [u8],
        label: &[u8],
        context: &[u8],
    ) -> Result<(), ExportKeyingMaterialError> {
        let (secrets, _) = self.agreed.as_ref().ok_or(ExportKeyingMaterialError)?;
        hash_parts(labels::EXPORT, &[&*secrets.export, label, context]).finalize_xof().fill(out);
        Ok(())
    }
}
