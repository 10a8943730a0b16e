//! From a request's envelope to its principal, in the protocol's order of checks.

use super::packet::RequestPacket;
use crate::access::{ANYONE, Operation, Principal, Rules};
use crate::packet::{Prefix, Signer, b64a};
use crate::runtime::Snapshot;
use crate::sign::random_bytes;
use crate::wire::RefusalKind::{HelloRequired, Invalid, Unauthorized};
use crate::wire::{Command, Envelope, Flow, Refusal};

/// Whom an endpoint lets its caller act as.
pub(crate) enum SessionAuth {
    /// Whoever a session envelope names. It has the session's id once HELLO has been answered.
    Session(Option<String>),
    /// This account, on the trusted local endpoint.
    Local(String),
    /// `anyone`, on a message flow.
    Message(Flow),
}

impl SessionAuth {
    pub(super) fn flow(&self) -> Flow {
        match self {
            Self::Session(_) => Flow::Session,
            Self::Local(_) => Flow::Local,
            Self::Message(flow) => *flow,
        }
    }

    /// The first HELLO gives a session its id.
    pub(super) fn note_command(&mut self, command: Command) {
        if let (Self::Session(id), Command::Hello) = (self, command) {
            id.get_or_insert_with(|| b64a::encode(&random_bytes::<16>()));
        }
    }

    pub(super) fn session_id(&self) -> Option<&str> {
        if let Self::Session(id) = self { id.as_deref() } else { None }
    }

    /// Only a session proves a signer, since a message can be sent again by anybody.
    pub(super) fn consider_requester(
        &self,
        packet: &RequestPacket<'_>,
        command: Command,
        sender: Principal,
        rules: impl FnOnce() -> Snapshot<Rules>,
    ) -> Principal {
        let operation = match (command, self) {
            _ if !packet.argument.starts_with(b"//repo/") => return sender,
            (Command::Get | Command::Headers, Self::Session(_)) => Operation::Read,
            (Command::Watch | Command::Tips, Self::Session(_)) => Operation::List,
            _ => return sender,
        };
        let signer = packet.head.and_then(|head| head.seal?.signer.verifier());
        let prefix = str::from_utf8(packet.argument)
            .ok()
            .and_then(|it| it.lines().next()?.parse::<Prefix>().ok());
        match signer.zip(prefix) {
            Some((signer, prefix)) => {
                rules().as_requester(sender, signer, operation, prefix.as_str())
            }
            None => sender,
        }
    }

    /// Checks the command, the envelope and the session of a request whose signature is good.
    pub(super) fn identify(
        &self,
        packet: &RequestPacket<'_>,
        is_own_name: impl FnOnce(&str) -> bool,
    ) -> Result<(Command, Principal), Refusal> {
        let command = packet.command().ok_or_else(|| match packet.api {
            Some(api) => Invalid.because(format_args!(
                "unknown command '{}'",
                api.chars().take(40).collect::<String>()
            )),
            None => Invalid.because("the request has no API header to name its command"),
        })?;
        if !command.is_accepted_on(self.flow()) {
            return Err(Invalid.because(format_args!("this endpoint does not take {command}")));
        }
        if let Self::Local(name) = self {
            return match packet.head {
                None => Ok((command, Principal::Trusted { name: name.into() })),
                Some(_) => Err(Invalid.because("this endpoint takes Null requests only")),
            };
        }
        let Some(head) = packet.head else {
            return match command {
                Command::Hello => Ok((command, Principal::Anyone)),
                _ => Err(Invalid.because("this endpoint takes no Null command but HELLO")),
            };
        };
        let (Some(seal), Some(plex)) = (head.seal, head.plex) else {
            return Err(Invalid.because("a request must be a Seal"));
        };
        let envelope = Envelope::parse(plex.group, plex.key)
            .ok_or_else(|| Invalid.because("the request's Group and Key form no envelope"))?;
        let signer = seal.signer;
        let (repo, session, principal) = match (envelope, self) {
            (Envelope::Message, Self::Session(_)) => {
                return Err(Invalid.because("a session takes no message envelope"));
            }
            (Envelope::Message, _) if matches!(signer, Signer::Ed25519(_)) => {
                return Err(Invalid.because("an Ed25519 key signs session requests only"));
            }
            (Envelope::Message, _) => return Ok((command, Principal::Anyone)),
            (Envelope::Ring1 { repo, name: ANYONE, session }, _) => {
                (repo, session, Principal::Anyone)
            }
            (Envelope::Ring1 { repo, name, session }, _) => {
                (repo, session, Principal::Ring1 { name: name.into(), signer })
            }
            (Envelope::Ring2 { repo, group, session }, _) => {
                (repo, session, Principal::Ring2 { group: group.into(), signer })
            }
        };
        match self {
            Self::Session(_) if command == Command::Hello => Ok((command, principal)),
            Self::Session(None) => Err(HelloRequired.because("send HELLO first")),
            Self::Session(Some(id)) if id != session => {
                Err(Unauthorized.because("the request is for another session"))
            }
            Self::Session(_) if !is_own_name(repo) => {
                Err(Unauthorized.because("the request is for another repository"))
            }
            Self::Session(_) => Ok((command, principal)),
            _ => Err(Invalid.because("this endpoint takes no session envelope")),
        }
    }
}
