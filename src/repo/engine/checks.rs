//! What a packet may say, whoever sends it and however it arrives.

use std::time::Duration;

use crate::access::{ConfigKind, Grant, check_config};
use crate::packet::{Head, Tai};
use crate::wire::{Refusal, RefusalKind};

const MAX_JOIN_BYTES: usize = 16 << 10;

/// Where a packet's TAI comes from.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum TaiSource {
    #[default]
    Sender,
    /// The server chose it, and must never choose it again.
    Clock,
    /// The server put it just after the key's tip, which is ahead of the clock.
    Tip,
}

/// Which of the usual limits on a write are lifted.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Exemptions {
    pub(crate) is_ring0: bool,
    pub(crate) tai: TaiSource,
}

impl From<Grant<'_>> for Exemptions {
    fn from(grant: Grant<'_>) -> Self {
        Self { is_ring0: grant.is_ring0(), tai: TaiSource::Sender }
    }
}

/// A captured request must not be storable as its signer's content.
pub(crate) fn check_api(api: &str) -> Result<(), Refusal> {
    if api.starts_with('🖧') {
        Err(RefusalKind::Invalid.because("a stored packet's API cannot begin with 🖧"))
    } else {
        Ok(())
    }
}

pub(crate) fn check_join_size(grant: Grant<'_>, group: &str, len: usize) -> Result<(), Refusal> {
    if grant.is_anyone() && group == "repo" && len > MAX_JOIN_BYTES {
        return Err(
            RefusalKind::TooLarge.because("anyone may write at most 16 KiB in group 'repo'")
        );
    }
    Ok(())
}

pub(super) fn check_content(
    head: &Head<'_>,
    exemptions: Exemptions,
    ahead: Duration,
) -> Result<(), Refusal> {
    let Some(plex) = head.plex else { return Ok(()) };
    check_api(plex.api)?;
    if !exemptions.is_ring0
        && exemptions.tai == TaiSource::Sender
        && plex.tai > Tai::now().after(ahead)
    {
        let detail = format_args!(
            "the TAI is more than {} seconds ahead of the server's clock",
            ahead.as_secs()
        );
        return Err(RefusalKind::Invalid.because(detail));
    }
    Ok(ConfigKind::at(plex.group, plex.api, plex.key)
        .map_or(Ok(()), |kind| check_config(kind, plex.headers))?)
}
