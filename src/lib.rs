//! An independent implementation of HPPR, R.A.Sol's protocol for content-addressed, signed packets.
//!
//! [`packet`] builds and parses packets, [`sign`] signs and checks them, and [`wire`] has the
//! messages that carry them. [`client`] talks to a repository.
//!
//! Packets are built, sealed and checked without a server:
//!
//! ```
//! use hppr::packet::{Packet, PlexBuilder};
//! use hppr::sign::{SecretKey, verify_packet};
//!
//! let plex = PlexBuilder::new("//u/notes//hi".parse()?).header("Content-Type", "text/plain");
//! let seal = SecretKey::generate().seal_new(&plex, b"hello")?;
//!
//! let received = Packet::parse(seal.bytes().to_vec())?;
//! verify_packet(&received)?;
//! assert_eq!(received.data(), b"hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! With `hpprd` serving the folder `hppr-data` at `via`, such as `tcp+localhost:4777`, its
//! administrator stores a Seal, and anyone reads it and checks who wrote it:
//!
//! ```
//! # let _server = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/example.rs"));
//! # let via = _server.via();
//! use hppr::client::{Client, Identity, Options};
//! use hppr::packet::PlexBuilder;
//! use hppr::sign::SecretKey;
//!
//! let author = SecretKey::generate();
//! let seal = author.seal_new(&PlexBuilder::new("//u/notes//hi".parse()?), b"hello")?;
//! Client::connect_to_folder("hppr-data".as_ref(), None, Options::default())?.store(&seal)?;
//!
//! let mut reader = Client::connect(&via, Identity::Anyone)?;
//! let packet = reader.resolve(&"//u/notes//hi".parse()?, Some(author.verifier()))?;
//! assert_eq!(packet.data(), b"hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The default features build the programs too. For the library alone, turn them off, and add
//! `tls` for the `wss` and `https` vias, and `tokio` for the async client.
#![warn(missing_docs)]

pub mod client;
#[cfg(feature = "manual")]
#[doc(hidden)]
pub mod manual;
pub mod packet;
pub mod sign;
pub mod wire;

// The client explains decisions with the same engine, and needs only a part of it.
#[cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]
mod access;
#[cfg(feature = "server")]
mod edge;
#[cfg(feature = "server")]
mod fuzz;
#[cfg(feature = "server")]
mod repo;
#[cfg(feature = "server")]
mod runtime;
#[cfg(feature = "server")]
mod server;
#[cfg(feature = "server")]
mod store;

/// For this package's own programs and benchmarks. It may change in any release.
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod internals {
    pub use crate::server::{
        LoadedSettings, LogFormat, Server, ServerError, Settings, SettingsError, backup, check, gc,
        promote, reset_password, restore,
    };
    pub use crate::store::{BackedUp, Collected, Finding, IndexBench, Report, Verdict};

    pub mod fuzz {
        pub use crate::fuzz::*;
    }
}
