//! Closed segments in an object store. The local disk then keeps only a stub of an old segment.
//!
//! The bucket's catalog lists one checkpoint, and is only ever replaced conditionally.

mod bucket;
mod cold;
mod download;
mod error;
mod options;
mod orphans;
mod prefix;
mod restore;
mod room;
#[cfg(feature = "object-store")]
mod s3;
mod state;
pub(super) mod stub;
#[cfg(test)]
mod tests;
mod upload;
#[cfg(feature = "object-store")]
mod variables;

use std::sync::Arc;

pub(super) use bucket::read_catalog;
pub(crate) use bucket::{Bucket, BucketAddress};
pub(super) use cold::Cold;
pub(crate) use error::UploadError;
pub(crate) use options::{Durability, FailoverOptions, TierOptions};
pub(super) use prefix::Prefix;
pub(super) use state::UploadState;
#[cfg(test)]
pub(super) use upload::Progress;
pub(crate) use upload::Uploader;

use super::{Store, StoreError};

impl BucketAddress<'_> {
    /// Sends nothing yet.
    pub(crate) fn open(&self) -> Result<Arc<dyn Bucket>, String> {
        #[cfg(feature = "object-store")]
        return s3::S3::open(self).map(|bucket| Arc::new(bucket) as _);
        #[cfg(not(feature = "object-store"))]
        Err("this hpprd was built without the feature 'object-store'".into())
    }
}

impl Store {
    /// Whether some segments are only in the bucket.
    pub(crate) fn has_cold_segments(&self) -> Result<bool, StoreError> {
        let (files, catalog) = (self.segments.local_ids()?, self.segments.catalog());
        Ok(catalog.segments.keys().any(|id| !files.contains(id)))
    }

    /// Whether a cold read has failed a moment ago.
    pub(crate) fn is_bucket_unreachable(&self) -> bool {
        self.cold.as_ref().is_some_and(|cold| cold.is_unreachable())
    }

    /// How many range reads have been made for cold packets.
    pub(crate) fn cold_fetches(&self) -> Option<u64> {
        self.cold.as_ref().map(|cold| cold.fetch_count())
    }
}
