//! A connection's bytes, whichever transport carries them.

mod input;
mod link;
mod open;
mod output;
mod permit;
mod time_limit;

pub(super) use input::{End, Input, SMALL_REQUEST_BYTES};
pub(super) use link::{ByteSource, Link, Socket};
pub(super) use open::{Connection, LINGER_TIME, close};
pub(super) use output::{BUFFER_BYTES, Output};
pub(super) use permit::{ConnectionCounts, ConnectionPermit};
pub(super) use time_limit::TimeLimit;
