//! Checks the hashes of many small packets in one pass.

use std::ops::Range;

use smallvec::SmallVec;

use super::digests::compare;
use super::lanes::Hashing;
use super::{Hash, Head, PacketError};

/// A request and its argument need no allocation.
type Layers<T> = SmallVec<[T; 6]>;

#[derive(Default)]
pub(crate) struct HashBatch<'a> {
    claims: Layers<Hash>,
    layers: Layers<Hashing<'a>>,
}

/// Where a packet's layers are in their batch.
pub(crate) struct Place(Range<usize>);

/// A batch that has been hashed.
pub(crate) struct HashVerdicts<'a>(HashBatch<'a>);

/// Says that every layer of a packet has its hash. Only hashing that packet makes one.
#[derive(Clone, Copy)]
pub(crate) struct ProvenHashes {
    outermost: Hash,
}

impl ProvenHashes {
    /// Guards against a proof that has strayed to another packet.
    pub(crate) fn is_for(&self, head: &Head<'_>) -> bool {
        self.outermost == head.hash()
    }
}

impl<'a> HashBatch<'a> {
    /// Adds a `packet` that starts with `head`, unless its length is wrong.
    pub(crate) fn push(&mut self, head: &Head<'_>, packet: &'a [u8]) -> Result<Place, PacketError> {
        head.frame.check_len(packet.len())?;
        let start = self.claims.len();
        for hash in head.hashes() {
            self.claims.push(hash);
            self.layers.push(Hashing::of(head.hashed_bytes(hash, packet)));
        }
        Ok(Place(start..self.claims.len()))
    }

    /// `hash_all` must set every digest.
    pub(crate) async fn hash(
        mut self,
        hash_all: impl AsyncFnOnce(&mut [Hashing<'a>]),
    ) -> HashVerdicts<'a> {
        hash_all(&mut self.layers).await;
        HashVerdicts(self)
    }
}

impl HashVerdicts<'_> {
    /// What [`Head::check_hashes`] says of one packet.
    pub(crate) fn of(&self, Place(place): Place) -> Result<ProvenHashes, PacketError> {
        let HashBatch { claims, layers } = &self.0;
        let outermost = claims[place.start];
        place.into_iter().try_for_each(|at| compare(claims[at], layers[at].digest.into()))?;
        Ok(ProvenHashes { outermost })
    }
}
