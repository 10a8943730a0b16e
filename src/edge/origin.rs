//! Where an edge gets a prefix from, and as whom.

use std::path::PathBuf;
use std::time::Duration;

use super::error::EdgeError;
use super::flags::{OriginFlags, OriginVias, values_for};
use crate::access::{Operation, Principal, Rules};
use crate::client::signer::Unattended;
use crate::client::{
    self, Client, Cursor, Identity, Options, Watch, WatchOptions, find_server, read_ca_file,
};
use crate::packet::{Prefix, Verifier};
use crate::repo::Route;
use crate::wire::feed::WatchExtras;
use crate::wire::{Flow, Hello, RefusalKind, Via};

/// How long a via has to show that it is there, before the next is tried.
const MEETING_TIME: Duration = Duration::from_secs(5);
/// How long an origin may send nothing although it owes an answer.
const SILENT_TIME: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(crate) struct Origin {
    pub(super) route: Route,
    pub(super) vias: Vec<Via>,
    /// The keys that it may have. Without any, it must keep the first that it shows.
    pub(super) verifiers: Vec<Verifier>,
    identity: Identity,
    ca_file: Option<PathBuf>,
}

/// The server that has answered at one via. Each further connection insists on its key.
#[derive(Clone, PartialEq)]
pub(super) struct Contact {
    pub(super) via: Via,
    pub(super) key: Option<Verifier>,
}

/// The number that ends a cursor of ours. It only tells how far a replay has come.
pub(super) fn position(cursor: &Cursor) -> Option<u64> {
    cursor.to_string().rsplit(|letter: char| !letter.is_ascii_digit()).next()?.parse().ok()
}

impl Origin {
    /// In the order of the flags' routes. It reads the files that they name.
    pub(crate) fn all(flags: &OriginFlags<'_>) -> Result<Vec<Self>, EdgeError> {
        let kind = flags.kind;
        let origin = |(route, (prefix, OriginVias(vias))): (Route, &(Prefix, OriginVias))| {
            if let Some(via) = vias.iter().find(|via| via.scheme().flow() != Flow::Session) {
                return Err(EdgeError::NoSessions(kind, via.clone()));
            }
            let signer = values_for(flags.signers, prefix).pop().map_or("anyone", String::as_str);
            let identity = Identity::parse(signer, &Unattended)
                .map_err(|error| EdgeError::Signer(kind, error.to_string()))?;
            let ca_file = values_for(flags.ca_files, prefix).pop().cloned();
            let certificates = ca_file.as_deref().map(read_ca_file).transpose();
            certificates.map_err(|error| EdgeError::CaFile(kind, error.to_string()))?;
            let verifiers = values_for(flags.verifiers, prefix).into_iter().copied().collect();
            Ok(Self { route, vias: vias.clone(), verifiers, identity, ca_file })
        };
        flags.routes().into_iter().zip(&flags.origins).map(origin).collect()
    }

    pub(super) fn prefix(&self) -> &Prefix {
        &self.route.prefix
    }

    /// Sees who answers at `via`. It must have one of the given keys, or else of the `remembered`.
    pub(super) fn meet(
        &self,
        via: &Via,
        remembered: Vec<Verifier>,
    ) -> Result<Contact, client::Error> {
        let accepted = if self.verifiers.is_empty() { &remembered } else { &self.verifiers };
        let options =
            Options { timeout: MEETING_TIME, ca_file: self.ca_file.clone(), ..Options::default() };
        let hello = Client::connect_with(via, Identity::Anyone, options.clone())?.hello()?;
        let found = hello.verifier();
        // A standby is followed only while the active server cannot be.
        if !hello.is_active()
            && let Ok((active, true)) =
                find_server(&self.vias, &Options { verifier: found, ..options })
            && active != *via
        {
            return Err(client::Error::Refused(
                RefusalKind::Busy.because(format_args!("the active server is at {active}")),
            ));
        }
        match accepted.first() {
            Some(&expected) if found.is_none_or(|key| !accepted.contains(&key)) => {
                Err(client::Error::WrongRepository { expected, found })
            }
            _ => Ok(Contact { via: via.clone(), key: found }),
        }
    }

    pub(super) fn connect(&self, Contact { via, key }: &Contact) -> Result<Client, client::Error> {
        let (verifier, ca_file) = (*key, self.ca_file.clone());
        let options = Options { timeout: SILENT_TIME, verifier, ca_file, ..Options::default() };
        Client::connect_with(via, self.identity.clone(), options)
    }

    /// It ends with its connection.
    pub(super) fn watch(
        &self,
        contact: &Contact,
        since: Option<Cursor>,
        extras: WatchExtras,
    ) -> Result<Watch, client::Error> {
        let options = WatchOptions { since, resume_for: None, ..WatchOptions::default() };
        self.connect(contact)?.watch_with(self.prefix(), &options, extras)
    }

    /// A pause in a replay looks like its end, so this is asked first.
    pub(super) fn present_position(&self, contact: &Contact) -> Result<Option<u64>, client::Error> {
        Ok(self.watch(contact, None, WatchExtras::default())?.cursor().and_then(position))
    }

    pub(super) fn warn_if_public(&self, rules: &Rules) {
        let prefix = self.prefix();
        let is_public = rules
            .grant(&Principal::Anyone)
            .is_ok_and(|it| it.allows(Operation::Read, prefix.as_str()));
        if is_public && !self.is_anonymous() {
            tracing::warn!(
                "anyone may read {prefix} here, and it is copied with the rights of {}",
                self.reader()
            );
        }
    }

    fn is_anonymous(&self) -> bool {
        matches!(self.identity, Identity::Anyone)
    }

    /// Tells one credential of a reader from another, without its secret.
    pub(super) fn login(&self, hello: &Hello) -> Result<String, client::Error> {
        match self.identity {
            Identity::Anyone => Ok(self.reader()),
            _ => Ok(format!("{} {}", self.reader(), self.identity.signer(hello)?)),
        }
    }

    /// Names the reader without its secret. Another reader may see other packets.
    pub(super) fn reader(&self) -> String {
        match &self.identity {
            Identity::Anyone => "anyone".into(),
            Identity::Ring1 { name, .. } => format!("ring1:{name}"),
            Identity::Ring2 { group, key } => format!("ring2:{group}|{}", key.verifier()),
        }
    }
}
