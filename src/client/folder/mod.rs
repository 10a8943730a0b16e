//! Copies a folder to a prefix, and back.

mod compare;
mod escape;
mod fetch;
mod globs;
mod keys;
mod new_file;
mod pieces;
mod plan;
mod publish;
mod report;
mod scan;
mod target;
mod upload;

#[cfg(feature = "server")]
pub(crate) use escape::escape_name;
pub use fetch::FetchOptions;
pub(super) use globs::Globs;
pub(super) use keys::KeyFolder;
pub use publish::PublishOptions;
pub(super) use report::Report;
pub use report::{Failure, Outcome, Progress, Summary};
#[cfg(feature = "cli")]
pub(super) use scan::refuse_data_folder;
pub(super) use target::Target;

/// How many files are looked up, copied and checked together.
const BATCH_FILES: usize = 2048;
