//! Checks the hashes that a head claims.

use super::lanes::{Hashing, hash_all};
use super::{Hash, Head, MARKLINE_BYTES, PacketError};

/// BLAKE3 uses its widest SIMD on pieces that are aligned to their own size.
#[cfg(feature = "server")]
const STEP_BYTES: usize = 64 << 10;

/// Hashes a large packet in steps while its bytes arrive.
#[cfg(feature = "server")]
pub(crate) struct DigestCheck {
    layers: Vec<LayerDigest>,
}

#[cfg(feature = "server")]
struct LayerDigest {
    claimed: Hash,
    hasher: blake3::Hasher,
    hashed_to: usize,
}

pub(super) fn compare(claimed: Hash, found: blake3::Hash) -> Result<(), PacketError> {
    if found == claimed.digest { Ok(()) } else { Err(PacketError::WrongHash(claimed.kind)) }
}

impl Head<'_> {
    /// Checks that `packet`, which starts with this head, is whole and has the claimed hashes.
    pub fn check_hashes(&self, packet: &[u8]) -> Result<(), PacketError> {
        self.frame.check_len(packet.len())?;
        let mut layers = [Hashing::of(&[]); 3];
        let layers = &mut layers[..self.hashes().count()];
        for (layer, hash) in layers.iter_mut().zip(self.hashes()) {
            layer.input = self.hashed_bytes(hash, packet);
        }
        hash_all(layers);
        self.hashes().zip(layers).try_for_each(|(hash, layer)| compare(hash, layer.digest.into()))
    }

    /// What one of this head's hashes covers in the whole `packet`.
    pub(super) fn hashed_bytes<'p>(&self, hash: Hash, packet: &'p [u8]) -> &'p [u8] {
        &packet[self.offset_of(hash.kind) + MARKLINE_BYTES..]
    }
}

#[cfg(feature = "server")]
impl DigestCheck {
    pub(crate) fn new(head: &Head<'_>) -> Self {
        let layer = |claimed: Hash| LayerDigest {
            claimed,
            hasher: blake3::Hasher::new(),
            hashed_to: head.offset_of(claimed.kind) + MARKLINE_BYTES,
        };
        Self { layers: head.hashes().map(layer).collect() }
    }

    /// Hashes one step of the packet's first bytes. False once less than a step is left.
    pub(crate) fn step(&mut self, arrived: &[u8]) -> bool {
        let mut progressed = false;
        for layer in &mut self.layers {
            if let Some(piece) = arrived.get(layer.hashed_to..layer.hashed_to + STEP_BYTES) {
                layer.hasher.update(piece);
                layer.hashed_to += STEP_BYTES;
                progressed = true;
            }
        }
        progressed
    }

    /// Hashes what is new among the bytes at `offset`. All before them must have been offered.
    pub(crate) fn feed(&mut self, offset: usize, bytes: &[u8]) {
        for layer in &mut self.layers {
            let new = layer.hashed_to.checked_sub(offset).and_then(|known| bytes.get(known..));
            layer.hasher.update(new.unwrap_or_default());
            layer.hashed_to += new.map_or(0, <[u8]>::len);
        }
    }

    /// For a packet that has been fed whole.
    pub(crate) fn conclude(self) -> Result<(), PacketError> {
        self.layers.iter().try_for_each(|layer| compare(layer.claimed, layer.hasher.finalize()))
    }

    pub(crate) fn finish(mut self, packet: &[u8]) -> Result<(), PacketError> {
        if self.layers.iter().any(|layer| layer.hashed_to > packet.len()) {
            return Err(PacketError::Truncated);
        }
        self.feed(0, packet);
        self.conclude()
    }
}
