//! A blocking client, which trusts nothing that it can check. The feature `tokio` adds an async one.
//!
//! Every packet's hashes and signature are checked, and so is its match with the address that was
//! asked for.
//!
//! Content of any size goes in and comes out as a stream:
//!
//! ```
//! # let _server = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/example.rs"));
//! use std::io::{Read, Write};
//!
//! use hppr::client::{Client, ContentOptions, Options};
//! use hppr::packet::Coordinate;
//!
//! let mut client = Client::connect_to_folder("hppr-data".as_ref(), None, Options::default())?;
//! let name: Coordinate = "//u/site//index.html".parse()?;
//! let plex = client.next_version(&name)?.header("Content-Type", "text/html");
//! let mut writer = client.write_content(plex, &ContentOptions::default())?;
//! writer.write_all(b"<h1>Hello</h1>")?;
//! writer.finish()?;
//!
//! let packet = client.resolve(&name.into(), None)?;
//! let mut page = String::new();
//! client.read_content(&packet)?.read_to_string(&mut page)?;
//! assert_eq!(page, "<h1>Hello</h1>");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A watch gives each change under a prefix:
//!
//! ```
//! # let _server = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/example.rs"));
//! # let via = _server.via();
//! use hppr::client::{Client, Event, Identity, Options, WatchOptions};
//! use hppr::packet::PlexBuilder;
//!
//! let reader = Client::connect(&via, Identity::Anyone)?;
//! let watch = reader.watch(&"//u/notes//".parse()?, &WatchOptions::default())?;
//!
//! let mut writer = Client::connect_to_folder("hppr-data".as_ref(), None, Options::default())?;
//! let note = PlexBuilder::new("//u/notes//hi".parse()?).build(b"hello")?;
//! writer.store(&note)?;
//!
//! for event in watch {
//!     if let Event::Added(version) = event? {
//!         assert_eq!(version.hash, note.hash());
//!         break;
//!     }
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[doc(hidden)]
pub mod admin;
mod calls;
mod channel;
mod commands;
mod connection;
mod content;
mod exchange;
mod failover;
mod feed;
mod folder;
mod key_files;
mod link;
mod listing;
mod live;
mod options;
mod pipeline;
mod read;
#[doc(hidden)]
pub mod release;
mod replica;
#[doc(hidden)]
pub mod signer;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod status;
#[cfg(feature = "tokio")]
pub mod tokio;
mod transport;
mod usage;
mod write;

pub use commands::Member;
pub use connection::Client;
#[cfg(feature = "server")]
pub(crate) use content::charset_of;
pub use content::{ContentOptions, ContentReader, ContentWriter, content_type};
#[cfg(feature = "server")]
pub(crate) use failover::find_server;
pub use feed::{Audit, Watch};
#[cfg(feature = "server")]
pub(crate) use folder::escape_name;
pub use folder::{Failure, FetchOptions, Outcome, Progress, PublishOptions, Summary};
pub use key_files::{read_secret, read_ssh_key, read_ssh_public_key};
pub use live::{Publisher, Subscriber};
pub use options::Options;
pub use replica::Direction;
#[cfg(feature = "server")]
pub(crate) use replica::Sink;
#[doc(hidden)]
pub use transport::QuibStream;
#[cfg(feature = "server")]
pub(crate) use transport::{connect_unix, read_ca_file, tls_provider};
pub use usage::Usage;

pub use crate::wire::session::{
    Credential, Cursor, Delivery, Error, Event, ExchangeItem, Identity, PacketHead, Reply,
    StreamOptions, SubscribeOptions, Transfer, WatchOptions,
};

/// Compiles the manual's examples.
#[cfg(doctest)]
#[doc = include_str!("../../docs/library.md")]
struct Manual;
