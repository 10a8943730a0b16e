//! Asks the server whether it still has what was stored.

use crate::client::channel::Channel;
use crate::client::pipeline::{Answer, Pipeline};
use crate::client::{Error, Transfer};
use crate::packet::Urc;
use crate::wire::{Command, Flow, RefusalKind};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::client) enum Presence {
    Present,
    /// It is not there, or is known to be damaged.
    Lacking,
    /// The caller may not read it, or it is lacking and the caller may not write it.
    Denied,
}

/// Takes versioned coordinates and Blobs' hashes. An offer also renews a Blob's grace in gc.
pub(in crate::client) async fn presence(
    channel: &mut impl Channel,
    addresses: &[Urc],
) -> Result<Vec<Presence>, Error> {
    if channel.flow() == Flow::Session {
        match channel.probe(addresses).await {
            Err(Error::Unsupported(_)) => {}
            verdicts => return Ok(verdicts?.iter().map(presence_of).collect()),
        }
    }
    let (mut pipeline, mut found) = (Pipeline::new(channel), Vec::new());
    for (place, address) in addresses.iter().enumerate() {
        pipeline.send(place, Command::Headers, address.to_string().as_bytes(), None).await;
        while let Some(answer) = pipeline.make_room().await {
            found.push(presence_by_head(addresses, answer)?);
        }
    }
    while let Some(answer) = pipeline.receive().await {
        found.push(presence_by_head(addresses, answer)?);
    }
    Ok(found)
}

fn presence_by_head(addresses: &[Urc], (place, reply): Answer<usize>) -> Result<Presence, Error> {
    match reply.and_then(|reply| reply.into_head(&addresses[place])) {
        Ok(_) => Ok(Presence::Present),
        Err(error) if is_lacking(&error) => Ok(Presence::Lacking),
        Err(error) if error.refusal_kind() == Some(RefusalKind::Forbidden) => Ok(Presence::Denied),
        Err(error) => Err(error),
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
