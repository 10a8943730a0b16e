//! Asks the server whether it still has what was stored.

use crate::client::{Client, Error, Transfer};
use crate::packet::Urc;
use crate::wire::{Flow, RefusalKind};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::client) enum Presence {
    Present,
    /// It is not there, or is known to be damaged.
    Lacking,
    /// The caller may not read it, or it is lacking and the caller may not write it.
    Denied,
}

impl Client {
    /// Takes versioned coordinates and Blobs' hashes. An offer also renews a Blob's grace in gc.
    pub(in crate::client) fn presence(
        &mut self,
        addresses: &[Urc],
    ) -> Result<Vec<Presence>, Error> {
        if self.flow() == Flow::Session {
            match self.probe(addresses) {
                Err(Error::Unsupported(_)) => {}
                verdicts => return Ok(verdicts?.iter().map(presence_of).collect()),
            }
        }
        let presence = |head: Result<_, Error>| match head {
            Ok(_) => Ok(Presence::Present),
            Err(error) if is_lacking(&error) => Ok(Presence::Lacking),
            Err(error) if error.refusal_kind() == Some(RefusalKind::Forbidden) => {
                Ok(Presence::Denied)
            }
            Err(error) => Err(error),
        };
        self.headers_many(addresses.iter().cloned()).map(presence).collect()
    }
}

fn presence_of(verdict: &Transfer) -> Presence {
    match verdict {
        Transfer::Present => Presence::Present,
        Transfer::Denied => Presence::Denied,
        _ => Presence::Lacking,
    }
}

/// Whether a read failed in the way that it does for a damaged record.
pub(in crate::client) fn is_damage(error: &Error) -> bool {
    error.refusal_kind() == Some(RefusalKind::Internal) && !error.affects_all_requests()
}

/// Whether storing the packet could cure a failure to read it.
pub(in crate::client) fn is_lacking(error: &Error) -> bool {
    error.is_absent() || is_damage(error)
}
