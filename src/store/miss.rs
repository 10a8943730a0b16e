//! What a look-up on a shard lacked, and how to get it without blocking the shard.

use std::sync::Arc;

use super::disk::DiskFile;
use crate::runtime::unblock;

#[derive(Clone)]
pub(crate) enum Miss {
    /// Bytes that are not in the page cache.
    Range { file: Arc<dyn DiskFile>, offset: u64, len: usize },
    /// Work that fills one of our own caches. It gives false if it fails.
    Work(Arc<dyn Fn() -> bool + Send + Sync>),
}

impl std::fmt::Debug for Miss {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Miss")
    }
}

impl Miss {
    /// False if it fails. A look-up that may wait then meets the cause itself.
    pub(super) async fn load(self) -> bool {
        match self {
            Self::Range { file, offset, len } => file.load(offset, len).await.is_ok(),
            Self::Work(work) => unblock(move || work()).await,
        }
    }
}
