use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::packet::{Coordinate, Hash, PacketError, Prefix, Urc, Verifier};
use crate::sign::{BadSignature, KeyError};
use crate::wire::{Command, NOT_ACTIVE, OUT_OF_TOUCH, Refusal, RefusalKind, Via};

/// Why a call failed. The message includes the cause.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No connection could be made.
    #[error("cannot connect to {via}: {cause}")]
    Connect {
        /// The endpoint.
        via: Via,
        /// What the operating system said.
        cause: io::Error,
    },
    /// The connection failed or closed before the answer was whole.
    #[error("the connection was lost: {0}")]
    Disconnected(io::Error),
    /// Nothing moved for this long.
    #[error("the server did not answer for {0:?}")]
    Timeout(Duration),
    /// An answer did not fit in a datagram, and the fall-back endpoint could not be used.
    #[error("the answer is TOO_LARGE for UDP, and the fall-back failed: {0}")]
    Fallback(Box<Error>),
    /// An HTTP endpoint answered with a status other than 200.
    #[error("the server answered with HTTP status {0}")]
    HttpStatus(u16),
    /// The server said no.
    #[error("{0}")]
    Refused(Refusal),
    /// The answer is not well formed, or does not have the hashes that it claims.
    #[error("bad answer from the server: {0}")]
    BadPacket(PacketError),
    /// The answer is a Seal with a wrong signature.
    #[error("bad answer from the server: {}", BadSignature)]
    BadSignature,
    /// The answer is well formed, and is not an answer to the request.
    #[error("wrong answer from the server: {0}")]
    WrongAnswer(String),
    /// A manifest's pieces are not the content that it describes.
    #[error("bad manifest: {0}")]
    BadManifest(String),
    /// A stream ended inside this segment.
    #[error("the segment {0} was cut short: its publisher failed, or this subscriber was dropped")]
    CutShort(Coordinate),
    /// The required key has signed nothing at this address.
    #[error("{address} has no version signed by {signer}")]
    NotSignedBy {
        /// What was asked for.
        address: Box<Urc>,
        /// The required key.
        signer: Verifier,
    },
    /// HELLO names another key than [`crate::client::Options::verifier`].
    #[error(
        "the repository's key is {}, and not {expected}",
        found.map_or("missing".into(), |key| key.to_string())
    )]
    WrongRepository {
        /// The key that was asked for.
        expected: Verifier,
        /// The key in HELLO, if it has one.
        found: Option<Verifier>,
    },
    /// The source of a copy denied a packet.
    #[error("the source lacks it, or does not let this identity read it")]
    NotOffered,
    /// The target of a copy denied a packet.
    #[error("the target does not let this identity read and write it")]
    NotTaken,
    /// A manifest was not copied, because one of its pieces was not.
    #[error("the piece {hash}: {cause}")]
    MissingPiece {
        /// The first such piece.
        hash: Hash,
        /// What went wrong with it.
        cause: Arc<Error>,
    },
    /// The input of an import is damaged, is cut short or cannot be read.
    #[error("at byte {offset}: {cause}")]
    BadStream {
        /// Where the first such packet starts.
        offset: u64,
        /// What is wrong with it.
        cause: io::Error,
    },
    /// The output of an export could not be written.
    #[error("cannot write the packets: {0}")]
    Output(io::Error),
    /// The tip is a deletion mark.
    #[error("{0} was deleted")]
    Deleted(Coordinate),
    /// No key lies under a prefix.
    #[error("there is nothing under {0}")]
    EmptyPrefix(Prefix),
    /// A version was stored, and another one hides it.
    #[error("the new version of {0} was stored, but is not the tip")]
    NotTip(Coordinate),
    /// The endpoint cannot carry this command or identity.
    #[error("{0}")]
    Unsupported(String),
    /// The caller's input cannot be made into a packet or an address.
    #[error("{0}")]
    Input(PacketError),
    /// A key could not be read or derived.
    #[error("{0}")]
    Key(KeyError),
    /// A local file or folder could not be used.
    #[error("{}: {cause}", path.display())]
    File {
        /// The file or folder.
        path: PathBuf,
        /// What went wrong.
        cause: io::Error,
    },
    /// A piece or an inner manifest was stored, and the server no longer has it.
    #[error("the server has lost the piece {0}, perhaps to a gc: store the content again")]
    PieceLost(Hash),
    /// A file's name can be a key only with [`crate::client::PublishOptions::escape_names`].
    #[error("{0}")]
    NeedsEscaping(PacketError),
}

impl Error {
    /// The kind of refusal, if the server said no.
    pub fn refusal_kind(&self) -> Option<RefusalKind> {
        match self {
            Self::Refused(refusal) => Some(refusal.kind),
            _ => None,
        }
    }

    /// Whether the thing asked for is missing or deleted.
    pub fn is_absent(&self) -> bool {
        matches!(self, Self::Deleted(_) | Self::EmptyPrefix(_))
            || self.refusal_kind() == Some(RefusalKind::NotFound)
    }

    /// Whether a conditional write met another tip, and so stored nothing.
    pub fn is_conflict(&self) -> bool {
        self.refusal_kind() == Some(RefusalKind::Conflict)
    }

    /// Whether the server could not be reached, or stopped answering.
    pub fn is_network(&self) -> bool {
        match self {
            Self::Connect { .. }
            | Self::Disconnected(_)
            | Self::Timeout(_)
            | Self::HttpStatus(_) => true,
            Self::Fallback(cause) => cause.is_network(),
            _ => false,
        }
    }

    /// Whether an answer failed a check.
    pub fn is_unverified(&self) -> bool {
        matches!(
            self,
            Self::BadPacket(_)
                | Self::BadSignature
                | Self::WrongAnswer(_)
                | Self::BadManifest(_)
                | Self::CutShort(_)
                | Self::NotSignedBy { .. }
                | Self::WrongRepository { .. }
        )
    }

    /// Whether the server lacks the thing or will not give it, as opposed to having failed.
    pub(crate) fn is_denial(&self) -> bool {
        matches!(self.refusal_kind(), Some(RefusalKind::NotFound | RefusalKind::Forbidden))
    }

    /// Whether another server of the repository, or this one a little later, may do better.
    pub(crate) fn calls_for_failover(&self) -> bool {
        match self {
            Self::Refused(Refusal { kind: RefusalKind::Busy, fatal, detail }) => {
                *fatal || [NOT_ACTIVE, OUT_OF_TOUCH].iter().any(|start| detail.starts_with(start))
            }
            _ => self.is_network(),
        }
    }

    /// Whether the server closes the connection after it.
    pub(super) fn is_fatal(&self) -> bool {
        matches!(self, Self::Refused(refusal) if refusal.fatal)
    }

    /// Whether further requests would fail in the same way.
    pub(crate) fn affects_all_requests(&self) -> bool {
        match self {
            Self::Refused(refusal) => refusal.fatal || refusal.kind == RefusalKind::Unauthorized,
            Self::Unsupported(_) | Self::Key(_) | Self::WrongRepository { .. } => true,
            _ => self.is_network(),
        }
    }

    pub(crate) fn closed() -> Self {
        Self::Disconnected(io::Error::new(io::ErrorKind::UnexpectedEof, "the server closed it"))
    }

    /// For a request that lost its connection to another one's failure.
    pub(crate) fn abandoned() -> Self {
        Self::Disconnected(io::Error::other("it failed during an earlier request"))
    }

    pub(crate) fn unsupported_command(via: &Via, command: Command) -> Self {
        Self::Unsupported(format!("{via} does not take {command}"))
    }

    pub(crate) fn input(fault: impl Into<String>) -> Self {
        Self::Input(PacketError::malformed(fault))
    }

    pub(crate) fn file(path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::File { path: path.into(), cause }
    }
}

/// For the content streams. [`io::Error::downcast`] gives the [`Error`] back.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match &error {
            Error::Timeout(_) => io::ErrorKind::TimedOut,
            _ if error.is_absent() => io::ErrorKind::NotFound,
            _ if error.is_unverified() => io::ErrorKind::InvalidData,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}
