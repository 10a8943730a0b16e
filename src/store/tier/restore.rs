//! Starts a data folder from the bucket's catalog and tails. Opening it then fetches the stubs.

use std::sync::Arc;

use super::bucket::{Bucket, read_catalog};
use crate::store::catalog::Catalog;
use crate::store::disk::{Disk, LocalDisk};
use crate::store::failover::copy;
use crate::store::failover::marker::Marker;
use crate::store::{Folder, OpenError};

impl Folder {
    /// The folder must be new, or hold a restore that has not been served.
    pub(crate) fn begin_restore(&self, bucket: &dyn Bucket) -> Result<(), OpenError> {
        let disk: Arc<dyn Disk> = Arc::new(LocalDisk(self.log_path()?));
        let found = read_catalog(bucket).map_err(OpenError::Bucket)?;
        let (remote, _) =
            found.filter(|(it, _)| it.initialised).ok_or(OpenError::NothingUploaded)?;
        let is_replaceable = |local: Catalog| {
            local.published.is_some()
                && local.spares.is_empty()
                && local.original.is_some_and(|original| {
                    original.history == remote.history
                        && (original.next_segment == local.next_segment || !local.initialised)
                })
        };
        match Catalog::load(&*disk) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
            Ok(Some(local))
                if is_replaceable(local.clone()) && !Marker::load(&*disk)?.is_standby => {}
            _ => return Err(OpenError::Occupied(self.path().into())),
        }
        copy::restore(&disk, bucket)
    }
}
