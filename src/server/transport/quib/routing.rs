//! Which shard owns a datagram.
//!
//! The kernel picks a shard by the sender's address, so a connection is born on the shard that
//! gets its datagrams. Its ids name that shard, for when the address changes.

use std::time::Duration;

use bytes::BytesMut;
use quinn_proto::{ConnectionId, ConnectionIdGenerator};

use crate::runtime::Route;
use crate::sign::random_bytes;

/// Two bytes for the shard, and eight at random.
const ID_BYTES: usize = 10;

pub(super) type Forwarded = (Route, BytesMut);

pub(super) struct ShardIds(pub(super) u16);

impl ConnectionIdGenerator for ShardIds {
    fn generate_cid(&mut self) -> ConnectionId {
        let mut id = random_bytes::<ID_BYTES>();
        id[..2].copy_from_slice(&self.0.to_be_bytes());
        ConnectionId::new(&id)
    }

    fn cid_len(&self) -> usize {
        ID_BYTES
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}

/// The shard that a datagram's id names. `None` for an id that a client made up.
pub(super) fn owner(datagram: &[u8], shard_count: usize) -> Option<usize> {
    let id = match datagram {
        [0..0x80, id @ ..] => id,
        [_, _, _, _, _, len, id @ ..] if usize::from(*len) == ID_BYTES => id,
        _ => return None,
    };
    Some(usize::from(u16::from_be_bytes(*id.first_chunk()?)) % shard_count)
}
