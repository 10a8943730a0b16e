//! Short hashes of names and digests. A secret keeps writers from choosing ones that collide.

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;
use siphasher::sip128::SipHasher24;

use super::keys::{self, Key, NAMES};
use crate::packet::Hash;
use crate::sign::random_bytes;
use crate::store::change::Change;

/// The rest of a fingerprint's 64 bits are left for the packet's kind and for flags.
const FINGERPRINT_BITS: u32 = 54;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ids {
    pub(in crate::store) secret: [u8; 16],
    /// Fewer make collisions common, for tests.
    pub(in crate::store) fingerprint_bits: u32,
}

/// Maps a uniform hash onto `0..count`, keeping its order.
pub(super) fn scale(hash: u64, count: usize) -> usize {
    ((u128::from(hash) * count as u128) >> 64) as usize
}

impl Ids {
    pub(super) fn random() -> Self {
        Self { secret: random_bytes(), fingerprint_bits: FINGERPRINT_BITS }
    }

    /// Its high bits pick the coordinate's partition.
    pub(in crate::store) fn of_name(&self, coordinate: &str) -> u64 {
        SipHasher13::new_with_key(&self.secret).hash(coordinate.as_bytes())
    }

    pub(in crate::store) fn of_digest(&self, digest: &[u8; 32]) -> u64 {
        SipHasher13::new_with_key(&self.secret).hash(digest)
    }

    /// Of a change's coordinate, or without one of its Blob.
    pub(in crate::store) fn of_change(&self, change: &Change) -> u64 {
        match &change.name {
            Some(name) => self.of_name(name.coordinate.as_str()),
            None => self.of_digest(&change.blob.or(change.renewed_blob).unwrap_or_default()),
        }
    }

    /// What a run keeps of a hash. Its low byte is zero. The layers of one record never share one.
    pub(super) fn fingerprint(&self, hash: Hash) -> u64 {
        let unused_bits = 64 - self.fingerprint_bits.clamp(1, FINGERPRINT_BITS);
        self.of_digest(&hash.digest) >> unused_bits << unused_bits | (hash.kind as u64) << 8
    }

    /// What the keys of a path's children start with.
    pub(super) fn children(&self, path: &str) -> Key {
        let id = SipHasher24::new_with_key(&self.secret).hash(path.as_bytes());
        keys::join(&[&[NAMES], &id.as_bytes()])
    }

    /// What a path's own keys start with. Its closing `/` may be left out.
    pub(super) fn node(&self, path: &str) -> Key {
        let (parent, row) = keys::split_row(path);
        let mut key = self.children(parent);
        key.extend_from_slice(row.trim_end_matches('/').as_bytes());
        key.push(b'/');
        key
    }
}
