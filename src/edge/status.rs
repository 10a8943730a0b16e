//! How an edge stands with one of its origins.

use std::time::Duration;

use crate::packet::Prefix;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OriginState {
    CatchingUp,
    InStep,
    /// It answers, and tells of no changes.
    Unwatched,
    /// It is away, and the edge serves what it has.
    Stale,
    /// It is away, and the edge serves no names of it.
    Away,
    WrongKey,
}

impl OriginState {
    pub(crate) const ALL: [Self; 6] =
        [Self::CatchingUp, Self::InStep, Self::Unwatched, Self::Stale, Self::Away, Self::WrongKey];

    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::CatchingUp => "catching_up",
            Self::InStep => "in_step",
            Self::Unwatched => "unwatched",
            Self::Stale => "stale",
            Self::Away => "away",
            Self::WrongKey => "wrong_key",
        }
    }
}

#[derive(Clone)]
pub(crate) struct OriginStatus {
    pub(crate) prefix: Prefix,
    /// The via in use, or all of them.
    pub(crate) via: String,
    pub(crate) state: OriginState,
    /// The time since all that it had sent was applied.
    pub(crate) lag: Duration,
}
