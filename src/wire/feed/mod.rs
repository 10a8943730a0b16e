//! The line stream that WATCH and AUDIT answer with.

mod reader;
#[cfg(feature = "server")]
mod writer;

pub(crate) use reader::FeedReader;
#[cfg(feature = "server")]
pub(crate) use writer::{FeedLine, FeedParts, FeedWriter};

/// Acknowledges the request, and opens each part of the stream.
pub(crate) const FEED_OPENING: &str = "⋯🖧: B\n";

/// The detail of `NOT_FOUND` for a cursor of this history whose changes are no longer kept.
#[cfg(feature = "server")]
pub(crate) const OLD_CURSOR: &str = "the cursor is too old";

/// What a watcher with cursors may ask for besides, each under an extension of its own.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct WatchExtras {
    /// Small packets along with their events.
    pub(crate) packets: bool,
    /// The line that says that no change to anything readable is left out.
    pub(crate) coverage: bool,
}

impl WatchExtras {
    pub(crate) const PACKETS_EXTENSION: &str = "watch-packets";
    pub(crate) const COVERAGE_EXTENSION: &str = "watch-coverage";
    pub(crate) const COMPLETE_LINE: &str = "! complete";
}
