//! The data folder's format, and the upgrade from an earlier one.

use std::io;

use super::disk::{self, Disk};
use super::index::IndexFolder;

pub(super) const FORMAT_FILE: &str = "FORMAT";
pub(super) const FORMAT: &str = "hppr-data 2";
/// It has the same segments, no spare ones, and another index.
pub(super) const FIRST_FORMAT: &str = "hppr-data 1";

/// Takes the folder `root` from [`FIRST_FORMAT`] to [`FORMAT`]. What is left is to build the index,
/// which every start does as far as it is needed. So a crash at any point costs only time.
pub(super) fn upgrade(root: &dyn Disk, index: &IndexFolder) -> io::Result<()> {
    tracing::info!("upgrading the data folder from '{FIRST_FORMAT}' to '{FORMAT}'");
    // First, since that frees room, and an older program can do without its index.
    index.clear()?;
    disk::replace(root, FORMAT_FILE, format!("{FORMAT}\n").as_bytes())
}
