//! Packets and their addresses: encoding, parsing in place, hashing and building.
//!
//! Nothing here checks a signature. That is [`crate::sign`]'s job.

pub mod b64a;
mod build;
mod coordinate;
mod digests;
mod error;
mod frame;
#[cfg(feature = "server")]
mod hash_batch;
mod head;
mod header;
mod id;
mod kind;
mod lanes;
mod manifest;
mod null;
#[cfg(feature = "server")]
mod outline;
mod owned;
#[cfg(feature = "server")]
mod prefetch;
mod prefix;
// The library alone only fetches releases. `hppr` makes them, and `hpprd` serves them.
#[cfg_attr(not(all(feature = "cli", feature = "server")), allow(dead_code, unused_imports))]
pub(crate) mod release;
mod tai;
pub mod trailer;
mod urc;
mod version;

pub use build::PlexBuilder;
pub use coordinate::Coordinate;
pub(crate) use coordinate::MAX_SEGMENT_BYTES;
#[cfg(feature = "server")]
pub(crate) use digests::DigestCheck;
pub use error::PacketError;
pub use frame::{Frame, Framer};
#[cfg(feature = "server")]
pub(crate) use hash_batch::{HashBatch, ProvenHashes};
pub use head::{Head, PlexHead, SealHead};
#[cfg(feature = "server")]
pub(crate) use head::{Opening, Thin};
pub use header::Headers;
#[cfg(feature = "server")]
pub(crate) use header::split_line;
pub(crate) use header::{checked_text, decimal};
pub use id::{Hash, LoginKey, Signature, Signer, Verifier};
pub(crate) use id::{decode_tagged, encode_tagged};
pub use kind::Kind;
// Public only for `benches/hashing.rs`.
#[doc(hidden)]
pub use lanes::{Hashing, hash_all};
pub use manifest::{ChunkLink, Manifest};
pub use null::NullPacket;
#[cfg(feature = "server")]
pub(crate) use outline::Outline;
pub use owned::Packet;
#[cfg(feature = "server")]
pub(crate) use prefetch::{CACHE_LINE_BYTES, prefetch};
pub use prefix::Prefix;
pub use tai::Tai;
pub use urc::Urc;
pub use version::{Layer, Selector, Version};

/// The most data that a stored packet holds.
pub const MAX_DATA_BYTES: usize = 32 << 20;
/// The most data that a Null packet or a request envelope holds.
pub const MAX_ENVELOPE_DATA_BYTES: usize = 34 << 20;
/// The longest header line, not counting its LF.
pub const MAX_LINE_BYTES: usize = 1024;
/// The most headers that a Plex has beyond its four required ones.
pub const MAX_EXTRA_HEADERS: usize = 512;

/// How every markline starts.
pub(crate) const MARK: &str = "🖧: ";
const NULL_MARKLINE: &str = "🖧: 0.H3\n";
/// A markline with a hash, and its LF.
pub(crate) const MARKLINE_BYTES: usize = MARK.len() + id::TAGGED_BYTES + 1;
