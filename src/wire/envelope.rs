use crate::packet::{
    Coordinate, MAX_ENVELOPE_DATA_BYTES, PacketError, PlexBuilder, Signature, Signer, Tai,
};
use crate::sign::SecretKey;

use super::{Command, IfTip};

/// Whom a request's Seal acts as, which its `Group` and `Key` say.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Envelope<'a> {
    /// A named account on a session. The name `anyone` takes any key.
    Ring1 {
        /// HELLO's `Repo-Name`.
        repo: &'a str,
        /// The account.
        name: &'a str,
        /// HELLO's `Session-ID`.
        session: &'a str,
    },
    /// A member of a group, on a session.
    Ring2 {
        /// HELLO's `Repo-Name`.
        repo: &'a str,
        /// The group.
        group: &'a str,
        /// HELLO's `Session-ID`.
        session: &'a str,
    },
    /// Anyone, without a session.
    Message,
}

const MESSAGE_KEY: &str = "message/anyone";

impl<'a> Envelope<'a> {
    /// Reads a request's `Group` and `Key`.
    #[cfg(feature = "server")]
    pub(crate) fn parse(group: &'a str, key: &'a str) -> Option<Self> {
        let mut parts = key.split('/');
        match (group, parts.next()?, parts.next()?, parts.next(), parts.next()) {
            ("repo", ..) if key == MESSAGE_KEY => Some(Self::Message),
            ("repo", repo, name, Some(session), None) => Some(Self::Ring1 { repo, name, session }),
            ("repo", ..) => None,
            (group, repo, session, None, _) => Some(Self::Ring2 { repo, group, session }),
            _ => None,
        }
    }

    /// The bytes of a request, dated now and signed by `key`.
    pub fn request(
        &self,
        command: Command,
        argument: &[u8],
        key: &SecretKey,
    ) -> Result<Vec<u8>, PacketError> {
        self.request_signed_by(command, argument, None, Tai::now(), |it| key.seal_headers(it))
    }

    /// As [`Self::request`], for a conditional STORE or ADD. Send it only if HELLO has
    /// [`IfTip::EXTENSION`]: any other server would write whatever the tip is.
    pub fn request_if(
        &self,
        command: Command,
        argument: &[u8],
        if_tip: IfTip,
        key: &SecretKey,
    ) -> Result<Vec<u8>, PacketError> {
        let sign = |digest: &[u8; 32]| key.seal_headers(digest);
        self.request_signed_by(command, argument, Some(if_tip), Tai::now(), sign)
    }

    pub(crate) fn request_signed_by(
        &self,
        command: Command,
        argument: &[u8],
        if_tip: Option<IfTip>,
        tai: Tai,
        sign: impl FnOnce(&[u8; 32]) -> (Signer, Signature),
    ) -> Result<Vec<u8>, PacketError> {
        let (group, key) = match *self {
            Self::Ring1 { repo, name, session } => ("repo", format!("{repo}/{name}/{session}")),
            Self::Ring2 { repo, group, session } => (group, format!("{repo}/{session}")),
            Self::Message => ("repo", MESSAGE_KEY.into()),
        };
        let mut plex = PlexBuilder::new(Coordinate::new(group, command.api(), &key)?).tai(tai);
        if let Some(if_tip) = if_tip {
            plex = plex.header(IfTip::HEADER, if_tip);
        }
        let bytes = plex.build_sealed(argument, MAX_ENVELOPE_DATA_BYTES, sign)?.bytes().clone();
        Ok(bytes.into())
    }
}
