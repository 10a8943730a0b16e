//! A client's side of the protocol, as state machines with no I/O and no clock.
//!
//! A *driver* owns the socket and the time, and nothing else. For each connection it makes a
//! [`Session`], and moves bytes between the socket and that session's [`Buffers`].
//!
//! 1. [`Session::poll_hello`] waits for HELLO, and checks the repository's key.
//! 2. [`Peer::log_in`] picks the key that signs requests.
//! 3. [`Session::send`] and [`Session::poll`] pipeline the commands that have one response.
//! 4. A command with another result mode needs the session to itself, and has a machine of its
//!    own: [`Feed`] (with a [`Watcher`] for WATCH), [`Exchange`], [`StreamWriter`] and
//!    [`StreamReader`].
//!
//! HTTP and UDP frame their own messages, so their drivers use only a [`Peer`] and
//! [`Reply::check`].
//!
//! # Contract
//!
//! - No call waits. A `poll` method gives `None` when it needs bytes to move, and changes nothing
//!   that a later call would miss. So a driver may stop between any two calls.
//! - How the input is cut makes no difference.
//! - A driver reads only after a `poll` has given `None`, and sends only while there is room.
//!   Memory then stays within about one request and one response.
//! - The end of the input, a failed read and a time-out all go to [`Buffers::handle_end`]. What
//!   came before is still given out, and after that no `poll` stays `None` while an answer is owed.
//! - Every packet that is given out has had its hashes and signature checked.
//! - An error ends a result mode. [`Session::is_reusable`] says whether the connection outlives
//!   it, also when the mode's machine is dropped halfway.

mod backlog;
mod buffers;
mod error;
mod event;
mod exchange;
mod feed;
mod identity;
mod peer;
mod publish;
mod reply;
mod requests;
mod segmenter;
mod signed_reads;
mod subscribe;
#[cfg(test)]
mod tests;
mod watch;

pub(crate) use backlog::Backlog;
pub(crate) use buffers::Buffers;
pub use error::Error;
pub use event::{Cursor, Event};
pub(crate) use exchange::{Exchange, ExchangeEvent, MAX_ITEMS};
pub use exchange::{ExchangeItem, Transfer};
pub(crate) use feed::{Feed, FeedRequest};
pub use identity::{Credential, Identity};
pub(crate) use peer::Peer;
pub use publish::StreamOptions;
pub(crate) use publish::StreamWriter;
pub use reply::{PacketHead, Reply};
pub(crate) use reply::{version_under, wrong_hashes};
pub(crate) use requests::{RequestId, Session};
pub(crate) use subscribe::StreamReader;
pub use subscribe::{Delivery, SubscribeOptions};
pub use watch::WatchOptions;
pub(crate) use watch::Watcher;
