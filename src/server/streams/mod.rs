//! Results that last: WATCH, AUDIT, EXCHANGE and live streams.

mod broadcast;
mod exchange;
mod feed;
mod hub;
mod prefixes;
mod publish;
mod serve;
mod subscribe;

pub(super) use broadcast::Relay;
pub(super) use serve::Streams;
