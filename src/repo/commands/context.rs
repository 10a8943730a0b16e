//! All that a command may touch.

use std::rc::Rc;
use std::time::Instant;

use crate::access::Rules;
use crate::repo::engine::Writer;
use crate::repo::memory::Memory;
use crate::repo::signatures::SignatureChecker;
use crate::runtime::Budget;

pub(crate) struct Context<'a, S> {
    pub(crate) source: S,
    /// One snapshot for the whole command.
    pub(crate) rules: &'a Rules,
    pub(crate) writer: &'a Writer,
    pub(crate) signatures: &'a Rc<SignatureChecker>,
    pub(crate) memory: &'a Memory,
    pub(crate) server: &'a ServerInfo,
}

/// What HELLO says of the server.
pub(crate) struct ServerInfo {
    /// The values of its `Transport` headers.
    pub(crate) transports: Vec<String>,
    pub(crate) started: Instant,
    pub(crate) skips_anonymous_signatures: bool,
}

/// The memory that a large request needs, as its command's `admit` gives it.
pub(super) struct Need<'a> {
    pub(super) budget: &'a Budget,
    pub(super) bytes: usize,
    /// Whether it is held while the body arrives. Otherwise the body goes to a file first.
    pub(super) is_held_early: bool,
}
