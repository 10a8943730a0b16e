//! The only file that calls LMDB, which writes a partition's blocks in atomic transactions.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use lmdb::{Environment, EnvironmentFlags, Transaction, WriteFlags};

use super::keys::{Key, Value};
use super::pack::pack;
use super::snapshot::Snapshot;
use crate::runtime::FaultScope;
use crate::store::StoreError;
use crate::store::disk::DiskFile;

/// Address space, not memory, for all partitions together.
const MAP_BYTES: usize = 1 << 44;
const MIN_MAP_BYTES: usize = 1 << 30;
/// For LMDB's leaves in all partitions. It holds those of 14 million names.
const LEAF_CACHE_BYTES: usize = 16 << 20;

pub(super) struct Database {
    environment: Environment,
    table: lmdb::Database,
    file: Arc<dyn DiskFile>,
    leaf_room: usize,
}

fn classify(error: lmdb::Error) -> StoreError {
    use lmdb::Error::*;
    match error {
        Corrupted | PageNotFound | Invalid | VersionMismatch | Incompatible | Panic
        | CursorFull | PageFull | MapResized | NotFound => StoreError::IndexDamaged,
        Other(code) => std::io::Error::from_raw_os_error(code).into(),
        _ => StoreError::Index(error.to_string()),
    }
}

impl Database {
    /// Opens or makes the file of one of `partition_count` partitions.
    pub(super) fn open(path: &Path, partition_count: usize) -> Result<Self, StoreError> {
        let _in_lmdb = FaultScope::enter();
        let mut builder = Environment::new();
        builder.set_flags(
            EnvironmentFlags::NO_SUB_DIR
                | EnvironmentFlags::NO_LOCK
                | EnvironmentFlags::NO_READAHEAD
                | EnvironmentFlags::NO_MEM_INIT,
        );
        let mut map_bytes = MAP_BYTES / partition_count.next_power_of_two();
        let environment = loop {
            match builder.set_map_size(map_bytes).open_with_permissions(path, 0o600) {
                Err(lmdb::Error::Other(libc::ENOMEM)) if map_bytes > MIN_MAP_BYTES => {
                    map_bytes /= 2
                }
                opened => break opened.map_err(classify)?,
            }
        };
        let table = environment.open_db(None).map_err(classify)?;
        let file = File::open(path)?;
        let _ = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random);
        let leaf_room = LEAF_CACHE_BYTES / partition_count;
        Ok(Self { environment, table, file: Arc::new(file), leaf_room })
    }

    pub(super) fn snapshot(&self) -> Result<Snapshot, StoreError> {
        Snapshot::latest(self.file.clone(), self.leaf_room)
    }

    /// Saves sorted changes in one durable transaction. LMDB knows nothing of our readers, and
    /// may reuse the pages of any state but `latest`, so no older snapshot may be left.
    pub(super) fn write(
        &self,
        latest: &Snapshot,
        changes: impl Iterator<Item = (Key, Option<Value>)>,
    ) -> Result<(), StoreError> {
        let _in_lmdb = FaultScope::enter();
        let mut transaction = self.environment.begin_rw_txn().map_err(classify)?;
        pack(latest, changes, &mut |bound, block| {
            match block {
                Some(block) => transaction.put(self.table, &bound, &block, WriteFlags::empty()),
                None => transaction.del(self.table, &bound, None),
            }
            .map_err(classify)
        })?;
        transaction.commit().map_err(classify)
    }
}
