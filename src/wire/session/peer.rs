//! What a client knows of an endpoint, and the requests that it may send there.

use super::identity::RequestKey;
use super::{Error, Identity, Reply};
use crate::packet::{NullPacket, PacketError, Tai, Verifier};
use crate::wire::{Command, Envelope, Flow, HELLO_REQUEST, Hello, IfTip, Scheme, Transport, Via};

/// One connection's endpoint, on any flow.
pub(crate) struct Peer {
    via: Via,
    /// The key that the repository must have.
    verifier: Option<Verifier>,
    hello: Option<Hello>,
    login: Option<(Identity, RequestKey)>,
}

impl Peer {
    pub(crate) fn new(via: Via, verifier: Option<Verifier>) -> Self {
        Self { via, verifier, hello: None, login: None }
    }

    #[cfg(feature = "tokio")]
    pub(crate) fn without_login(&self) -> Self {
        Self { hello: self.hello.clone(), ..Self::new(self.via.clone(), self.verifier) }
    }

    /// Refuses an identity or a required key that the flow cannot honour. It needs no connection.
    pub(crate) fn check_flow(&self, identity: &Identity) -> Result<(), Error> {
        let (scheme, flow) = (self.via.scheme(), self.flow());
        if flow != Flow::Session && !matches!(identity, Identity::Anyone) {
            let whom = match flow {
                Flow::Local => "that the server's --local-as names",
                _ => "'anyone'",
            };
            return Err(Error::Unsupported(format!(
                "{scheme} carries only the identity {whom}: log in over tcp or unix"
            )));
        }
        if flow == Flow::Udp && self.verifier.is_some() {
            return Err(Error::Unsupported(format!(
                "{scheme} has no HELLO in which to check the repository's key: use tcp or http"
            )));
        }
        Ok(())
    }

    fn flow(&self) -> Flow {
        self.via.scheme().flow()
    }

    pub(crate) fn hello(&self) -> Option<&Hello> {
        self.hello.as_ref()
    }

    /// Whether each new connection must start with HELLO, even on HTTP.
    pub(crate) fn requires_key(&self) -> bool {
        self.verifier.is_some()
    }

    /// Takes the answer to [`HELLO_REQUEST`].
    pub(crate) fn handle_hello(&mut self, reply: Reply) -> Result<(), Error> {
        let hello = reply.into_hello()?;
        let named = hello.verifier();
        self.handle_handshake(hello, named)
    }

    /// Takes the HELLO in a transport's handshake. Only the key that signed that handshake counts.
    pub(crate) fn handle_handshake(
        &mut self,
        hello: Hello,
        found: Option<Verifier>,
    ) -> Result<(), Error> {
        if let Some(expected) = self.verifier.filter(|&expected| found != Some(expected)) {
            return Err(Error::WrongRepository { expected, found });
        }
        self.hello = Some(hello);
        Ok(())
    }

    /// The endpoints that a bare host's HELLO names and that are better than it, best first.
    pub(crate) fn better_transports(&self, identity: &Identity) -> Vec<Transport> {
        let current = &self.via;
        let (Scheme::Auto, Some(hello)) = (current.scheme(), &self.hello) else {
            return Vec::new();
        };
        let transports = hello.transports(current);
        let with = |flow| transports.iter().filter(move |named| named.via.scheme().flow() == flow);
        if hello.has_session() {
            // The port in use may be forwarded, so its number says nothing.
            let host = |via: &Via| via.host_and_port().map(|(host, _)| host.to_ascii_lowercase());
            let is_in_use = |via: &Via| {
                matches!(via.scheme(), Scheme::Tcp | Scheme::Auto) && host(via) == host(current)
            };
            return with(Flow::Session)
                .take_while(|named| !is_in_use(&named.via))
                .cloned()
                .collect();
        }
        let messages = with(Flow::Http).filter(|_| matches!(identity, Identity::Anyone));
        with(Flow::Session).chain(messages).cloned().collect()
    }

    /// Picks the key for requests, after HELLO on a byte stream. Nothing is sent. A password takes
    /// long to derive, so an async driver calls this where it may block.
    pub(crate) fn log_in(&mut self, identity: &Identity) -> Result<(), Error> {
        let key = match (self.flow(), &self.hello) {
            (Flow::Session, Some(hello)) if hello.has_session() => identity.key(hello)?,
            (Flow::Session, _) => {
                return Err(Error::BadPacket(PacketError::malformed(
                    "HELLO has no Session-ID, or is not of the session flow",
                )));
            }
            (Flow::Local, Some(hello)) if hello.get("Allow-Null-Command") == Some("1") => {
                RequestKey::anonymous()
            }
            (Flow::Local, _) => {
                return Err(Error::Unsupported(format!(
                    "{} does not allow Null commands: a session socket is reached with unix+",
                    self.via
                )));
            }
            (Flow::Http | Flow::Udp, _) => RequestKey::anonymous(),
        };
        self.login = Some((identity.clone(), key));
        Ok(())
    }

    /// Whether a driver has to ask HELLO first. On HTTP a plain read is not worth that round trip.
    pub(crate) fn needs_hello_for(&self, command: Command) -> bool {
        self.hello.is_none()
            && command.is_accepted_on(self.flow())
            && !matches!(command, Command::Hello | Command::Get | Command::Headers)
    }

    /// A server without the extension would ignore the condition, and write.
    pub(crate) fn check_condition(&self, if_tip: IfTip) -> Result<(), Error> {
        if !self.hello().is_some_and(|hello| hello.has_extension(IfTip::EXTENSION)) {
            return Err(Error::Unsupported(format!(
                "{} takes no conditional writes: its HELLO lacks the extension '{}'",
                self.via,
                IfTip::EXTENSION
            )));
        }
        if_tip.to_string().parse::<IfTip>().map(drop).map_err(Error::Input)
    }

    /// The bytes of a request, unless the flow or the endpoint's HELLO rules it out.
    pub(crate) fn encode(
        &self,
        command: Command,
        argument: &[u8],
        if_tip: Option<IfTip>,
        now: Tai,
    ) -> Result<Vec<u8>, Error> {
        let flow = self.flow();
        let is_listed =
            command == Command::Hello || self.hello().is_none_or(|hello| hello.accepts(command));
        if !command.is_accepted_on(flow) || !is_listed {
            return Err(Error::unsupported_command(&self.via, command));
        }
        if_tip.map_or(Ok(()), |if_tip| self.check_condition(if_tip))?;
        let Some((identity, key)) = &self.login else {
            return Err(Error::input(format!("{command} came before the login")));
        };
        let envelope = match (flow, &self.hello) {
            (Flow::Session, Some(hello)) => {
                identity.envelope(hello.repo_name(), hello.session_id().unwrap_or_default())
            }
            _ if command == Command::Hello => return Ok(HELLO_REQUEST.into()),
            (Flow::Local, _) => {
                let (api, if_tip) = (("API", command.api()), if_tip.map(|it| it.to_string()));
                let request = match &if_tip {
                    Some(if_tip) => NullPacket::encode(&[api, (IfTip::HEADER, if_tip)], argument),
                    None => NullPacket::encode(&[api], argument),
                };
                return request.map_err(Error::Input);
            }
            _ => Envelope::Message,
        };
        envelope
            .request_signed_by(command, argument, if_tip, now, |digest| key.sign(digest))
            .map_err(Error::Input)
    }
}
