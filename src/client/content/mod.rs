//! Content of any size, as streams over pieces and manifests.

#[cfg(any(feature = "cli", feature = "server"))]
mod charset;
mod media_type;
mod options;
mod reader;
mod splitter;
mod streams;
mod writer;

#[cfg(any(feature = "cli", feature = "server"))]
pub(crate) use charset::charset_of;
pub use media_type::content_type;
pub use options::ContentOptions;
#[cfg(feature = "tokio")]
pub(super) use reader::PieceReader;
pub(super) use splitter::Splitter;
#[cfg(feature = "cli")]
pub(super) use splitter::{MAX_LINKS, inner_plex};
pub use streams::{ContentReader, ContentWriter};
#[cfg(feature = "tokio")]
pub(super) use writer::PieceWriter;
