//! Releases: a whole site as one manifest, with its table of paths and its rules.

mod form;
mod head;
mod headers_file;
mod links;
mod pattern;
mod redirects_file;
mod rules;
mod table;
mod url;

pub(crate) use form::{Encoding, Form, Piece};
pub(crate) use head::{Previous, RELEASE_KEY, Release, ReleaseFacts};
pub(crate) use headers_file::{HEADERS_FILE, HeaderRules};
pub(crate) use links::Resolved;
pub(crate) use pattern::Asked;
pub(crate) use redirects_file::{Action, REDIRECTS_FILE, Redirects};
pub(crate) use rules::MAX_RULES_FILE_BYTES;
pub(crate) use table::{File, INDEX, Item, Role, Table, parent_of};
pub(crate) use url::{escape_path, escape_url};
