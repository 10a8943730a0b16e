//! The errors that a server sends.

use std::fmt;

use crate::packet::PacketError;
use crate::sign::BadSignature;

/// How the details start that tell a client with several vias to try another.
pub(crate) const NOT_ACTIVE: &str = "this server takes no writes";
pub(crate) const OUT_OF_TOUCH: &str = "this standby is out of touch with the active server";

/// The type word of an error line.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RefusalKind {
    /// There is no such thing, or the caller may not know of it.
    NotFound,
    /// The access rules say no.
    Forbidden,
    /// A request or response is past a limit.
    TooLarge,
    /// The request is wrong.
    Invalid,
    /// The server failed.
    Internal,
    /// A session command came before HELLO.
    HelloRequired,
    /// The signer is not who the envelope says.
    Unauthorized,
    /// Try again later.
    Busy,
    /// A word that we do not know. It is the start of the detail.
    Other,
    /// The tip is not the one that a conditional write names.
    Conflict,
}

const WORDS: [(RefusalKind, &str); 9] = [
    (RefusalKind::NotFound, "NOT_FOUND"),
    (RefusalKind::Forbidden, "FORBIDDEN"),
    (RefusalKind::TooLarge, "TOO_LARGE"),
    (RefusalKind::Invalid, "INVALID"),
    (RefusalKind::Internal, "INTERNAL"),
    (RefusalKind::HelloRequired, "HELLO_REQUIRED"),
    (RefusalKind::Unauthorized, "UNAUTHORIZED"),
    (RefusalKind::Busy, "BUSY"),
    (RefusalKind::Conflict, "CONFLICT"),
];

impl RefusalKind {
    /// The word on the wire. It is empty for [`Self::Other`].
    pub fn word(self) -> &'static str {
        WORDS.iter().find(|entry| entry.0 == self).map_or("", |entry| entry.1)
    }

    /// A refusal of this kind that leaves the connection open.
    pub fn because(self, detail: impl ToString) -> Refusal {
        let mut detail = detail.to_string();
        // An error is one line, whatever text it quotes.
        if detail.contains(char::is_control) {
            detail = detail.replace(char::is_control, " ");
        }
        Refusal { kind: self, fatal: false, detail }
    }
}

/// An `ERROR` or `FATAL` answer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    /// What sort of error it is.
    pub kind: RefusalKind,
    /// Whether the server closes the connection after it.
    pub fatal: bool,
    /// The cause, for people.
    pub detail: String,
}

impl Refusal {
    /// Reads `ERROR <TYPE> <detail>` or `FATAL <TYPE> <detail>` from the first line of `data`.
    pub(crate) fn parse(data: &[u8]) -> Option<Self> {
        let fatal = data.starts_with(b"FATAL ");
        if !fatal && !data.starts_with(b"ERROR ") {
            return None;
        }
        let line = data[6..].split(|&byte| byte == b'\n').next()?;
        Some(Self { fatal, ..Self::from_reason(&String::from_utf8_lossy(line)) })
    }

    /// Reads `<TYPE> <detail>`.
    pub(crate) fn from_reason(reason: &str) -> Self {
        let (word, detail) = reason.split_once(' ').unwrap_or((reason, ""));
        match WORDS.iter().find(|entry| entry.1 == word) {
            Some((kind, _)) => kind.because(detail),
            None => RefusalKind::Other.because(reason),
        }
    }

    /// `<TYPE> <detail>`.
    pub(crate) fn reason(&self) -> String {
        format!("{} {}", self.kind.word(), self.detail).trim().into()
    }
}

#[cfg(feature = "server")]
impl Refusal {
    pub(crate) fn into_fatal(self) -> Self {
        Self { fatal: true, ..self }
    }

    /// For a fault in the envelope itself, after which the stream cannot be trusted.
    pub(crate) fn of_envelope(error: PacketError) -> Self {
        let kind = if matches!(error, PacketError::TooLarge(_)) {
            RefusalKind::TooLarge
        } else {
            RefusalKind::Invalid
        };
        kind.because(error).into_fatal()
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", if self.fatal { "FATAL" } else { "ERROR" }, self.reason())
    }
}

impl std::error::Error for Refusal {}

/// A bad argument or payload.
impl From<PacketError> for Refusal {
    fn from(error: PacketError) -> Self {
        RefusalKind::Invalid.because(error)
    }
}

impl From<BadSignature> for Refusal {
    fn from(error: BadSignature) -> Self {
        RefusalKind::Invalid.because(error)
    }
}
