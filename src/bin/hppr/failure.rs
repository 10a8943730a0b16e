//! Why a command failed, and the exit status that says so.

use std::io;
use std::process::ExitCode;

use hppr::client::Error;
use hppr::packet::PacketError;
use hppr::wire::RefusalKind;

use crate::output::note;

/// Scripts rely on these numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Other = 1,
    Usage = 2,
    Absent = 3,
    Refused = 4,
    Network = 5,
    Unverified = 6,
    Conflict = 7,
    /// What a shell reports for a program that SIGPIPE ended.
    ClosedOutput = 141,
}

#[derive(Debug)]
pub struct Failure {
    status: Status,
    message: String,
}

impl Failure {
    pub fn new(status: Status, message: impl ToString) -> Self {
        Self { status, message: message.to_string() }
    }

    pub fn usage(message: impl ToString) -> Self {
        Self::new(Status::Usage, message)
    }

    /// An I/O error at `place`, or the client's error that a content stream has wrapped.
    pub fn at(place: impl ToString) -> impl Fn(io::Error) -> Self {
        move |error| match error.downcast::<Error>() {
            Ok(error) => error.into(),
            Err(error) => Self::new(Status::Other, format!("{}: {error}", place.to_string())),
        }
    }

    /// For an error that may be a second repository's, to which the usual remedies do not apply.
    pub fn after(lead: impl ToString) -> impl Fn(Error) -> Self {
        move |error| {
            let message = format!("{}: {error}", lead.to_string());
            Self { message, ..error.into() }
        }
    }

    pub fn of_output(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::new(Status::ClosedOutput, ""),
            _ => Self::at("standard output")(error),
        }
    }

    /// For an error that names its own place, or else is standard output's.
    pub fn of_writing(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::Other => Self::new(Status::Other, error),
            _ => Self::of_output(error),
        }
    }

    pub fn report(self) -> ExitCode {
        if self.status != Status::ClosedOutput {
            note(&format!("hppr: {}", self.message));
        }
        ExitCode::from(self.status as u8)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match &error {
            _ if error.is_absent() => Status::Absent,
            _ if error.is_network() => Status::Network,
            _ if error.is_unverified() => Status::Unverified,
            _ if error.is_conflict() => Status::Conflict,
            Error::Refused(_) => Status::Refused,
            Error::Unsupported(_) => Status::Usage,
            _ => Status::Other,
        };
        Self::new(status, format!("{error}{}", hint(&error)))
    }
}

impl From<PacketError> for Failure {
    fn from(error: PacketError) -> Self {
        Self::new(Status::Other, error)
    }
}

pub fn hint(error: &Error) -> &'static str {
    match error {
        Error::Connect { cause, .. } if cause.to_string().contains("UnknownIssuer") => {
            " (--ca-file names a private authority)"
        }
        Error::Connect { cause, .. } if cause.kind() == io::ErrorKind::InvalidData => "",
        Error::Connect { .. } => " (is hpprd running? --via or --repo says where)",
        Error::NeedsEscaping(_) => " (--escape-names stores such a name, and --exclude skips it)",
        Error::Fallback(_) => " (--fallback says where)",
        _ if error.refusal_kind() == Some(RefusalKind::Forbidden) => {
            " (--signer or --repo logs in with other rights)"
        }
        _ => "",
    }
}
