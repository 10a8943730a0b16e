//! What the shards count.

mod counters;
mod heartbeat;

pub(super) use counters::{
    Arrival, BOUNDS_MICROS, Distribution, Dropped, Meters, RequestCount, ShardMeters, Transport,
};
pub(super) use heartbeat::Heartbeat;
