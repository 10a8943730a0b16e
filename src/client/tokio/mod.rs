//! An async client for tokio, with the commands and the checks of the blocking one.
//!
//! ```
//! # let _server = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/example.rs"));
//! # let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
//! # runtime.block_on(async {
//! use futures_util::StreamExt;
//! use hppr::client::tokio::Client;
//! use hppr::client::{Event, Options, WatchOptions};
//! use hppr::packet::PlexBuilder;
//!
//! let client = Client::connect_to_folder("hppr-data".as_ref(), None, Options::default()).await?;
//! let mut watch = client.watch(&"//u/notes//".parse()?, &WatchOptions::default()).await?;
//!
//! let (writer, note) = (client.clone(), PlexBuilder::new("//u/notes//hi".parse()?).build(b"hello")?);
//! tokio::spawn(async move { writer.store(&note).await }).await??;
//!
//! while let Some(event) = watch.next().await {
//!     if let Event::Added(version) = event? {
//!         assert_eq!(client.get(&version.into()).await?.data(), b"hello");
//!         break;
//!     }
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! # })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod caller;
mod calls;
mod client;
mod connect;
mod content;
mod driver;
mod exchange;
mod feed;
mod live;
mod shared_session;
mod socket;
mod steps;
mod udp;

pub use client::Client;
pub use content::{ContentReader, ContentWriter};
pub use feed::{Audit, Watch};
pub use live::{Publisher, Subscriber};
