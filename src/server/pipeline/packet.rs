//! A request's packet, before anything is known of its sender.

use crate::packet::{Frame, Head, Headers, NullPacket, PacketError, ProvenHashes};
use crate::sign::Claim;
use crate::wire::{Command, IfTip, Refusal, RefusalKind};

pub(super) struct RequestPacket<'a> {
    pub(super) api: Option<&'a str>,
    /// `None` for a Null request.
    pub(super) head: Option<Head<'a>>,
    headers: Headers<'a>,
    /// As much of it as has arrived.
    pub(super) argument: &'a [u8],
    pub(super) argument_hashes: Option<ProvenHashes>,
}

impl<'a> RequestPacket<'a> {
    /// Parses a request's head. Its hashes and signature are still to be checked.
    pub(super) fn parse_head(bytes: &'a [u8], frame: Frame) -> Result<Self, PacketError> {
        let argument = &bytes[frame.head_len..bytes.len().min(frame.total_len())];
        if NullPacket::starts(bytes) {
            let headers = NullPacket::parse_head(&bytes[..frame.head_len])?;
            return Ok(Self {
                api: headers.get("API"),
                head: None,
                headers,
                argument,
                argument_hashes: None,
            });
        }
        let head = Head::parse_envelope(bytes, frame)?;
        let api = head.plex.map(|plex| plex.api);
        Ok(Self { api, head: Some(head), headers: head.headers(), argument, argument_hashes: None })
    }

    pub(super) fn claim(&self) -> Option<Claim> {
        Claim::of(self.head.as_ref()?)
    }

    pub(super) fn names_a_command(&self) -> bool {
        self.api.is_some_and(|api| api.starts_with('🖧'))
    }

    pub(super) fn command(&self) -> Option<Command> {
        Command::from_api(self.api?)
    }

    /// A condition that cannot be honoured is refused, since its sender relies on it.
    pub(super) fn if_tip(&self, command: Command) -> Result<Option<IfTip>, Refusal> {
        let mut values = self.headers.all(IfTip::HEADER);
        let Some(value) = values.next() else { return Ok(None) };
        if !matches!(command, Command::Store | Command::Add) {
            return Err(RefusalKind::Invalid.because(format_args!("{command} takes no If-Tip")));
        }
        if values.next().is_some() {
            return Err(RefusalKind::Invalid.because("the request has more than one If-Tip"));
        }
        Ok(Some(value.parse()?))
    }
}
