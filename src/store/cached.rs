//! Reads that a look-up makes, which on a shard must not wait for the disk.

use std::io;
use std::sync::Arc;

use super::disk::DiskFile;
use super::error::StoreError;
use super::miss::Miss;

/// Reads as far as the file goes. Unless it `may_wait`, a cold range gives [`StoreError::Uncached`].
pub(super) fn read_cached(
    file: &Arc<dyn DiskFile>,
    offset: u64,
    len: usize,
    may_wait: bool,
) -> Result<Vec<u8>, StoreError> {
    let mut bytes = vec![0; len];
    match file.read_up_to(&mut bytes, offset, may_wait) {
        Ok(count) => bytes.truncate(count),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            return Err(StoreError::Uncached(Miss::Range { file: file.clone(), offset, len }));
        }
        Err(error) => return Err(error.into()),
    }
    Ok(bytes)
}
