use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::miss::Miss;
use crate::packet::Hash;
use crate::wire::{NOT_ACTIVE, Refusal, RefusalKind};

/// Why a read or a write failed.
#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("the disk is full")]
    Full,
    #[error("the disk failed: {0}")]
    Disk(Arc<io::Error>),
    #[error("the record of {0} is damaged; storing the packet again repairs it")]
    Damaged(Hash),
    #[error("the index failed: {0}")]
    Index(String),
    #[error("the index is damaged, and is rebuilt at the next start")]
    IndexDamaged,
    #[error("the index is too far behind the writes")]
    IndexBehind,
    /// Only [`super::Store::look_up`] sees this.
    #[error("a look-up would have to wait for the disk")]
    Uncached(Miss),
    #[error("the key's tip is not the one that If-Tip names")]
    Conflict,
    #[error("the version would not become the key's tip, which If-Tip needs. Give it a later TAI")]
    BehindTip,
    #[error(
        "the group '{group}' has used {used} of its quota of {limit} bytes, and this needs {bytes}"
    )]
    Quota { group: Box<str>, used: u64, limit: u64, bytes: u64 },
    #[error("{0} was detached, and only ring0 may store it again")]
    Detached(Hash),
    #[error("{0} is not indexed")]
    NotIndexed(Hash),
    #[error("the object store does not answer, and this may be only there")]
    Cold,
    #[error("too many reads are waiting for the object store")]
    ColdBusy,
    #[error("the data of {0} has been collected")]
    Collected(Hash),
    #[error("{0} is still there: it has been stored again, or its segment is damaged")]
    NotPurged(Hash),
    #[error("it was given up, since the server is stopping or its caller has gone")]
    Cancelled,
    #[error("{NOT_ACTIVE}: {0}")]
    NotActive(String),
    /// What an origin has answered, or why it has not.
    #[error("{}", .0.detail)]
    Upstream(Refusal),
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        if is_full(&error) { Self::Full } else { Self::Disk(Arc::new(error)) }
    }
}

pub(super) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        let kind = match error {
            StoreError::Upstream(refusal) => return refusal,
            StoreError::Detached(_) | StoreError::Quota { .. } => RefusalKind::Forbidden,
            StoreError::Conflict => RefusalKind::Conflict,
            StoreError::BehindTip => RefusalKind::Invalid,
            StoreError::NotIndexed(_) | StoreError::Collected(_) => RefusalKind::NotFound,
            StoreError::IndexBehind | StoreError::ColdBusy | StoreError::NotActive(_) => {
                RefusalKind::Busy
            }
            _ => RefusalKind::Internal,
        };
        kind.because(error)
    }
}

/// Why a data folder cannot be opened. Each message names the remedy.
#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenError {
    #[error("{} is locked: another hpprd has it open. Stop that server, or choose another --path", .0.display())]
    Locked(PathBuf),
    #[error("{} holds other files and is not a repository. Choose an empty or new folder with --path", .0.display())]
    Foreign(PathBuf),
    #[error("{} is not a repository. Name the data folder with --path", .0.display())]
    Absent(PathBuf),
    #[error(
        "the data folder has format '{found}', and this hpprd reads '{known}'. Use a newer hpprd"
    )]
    Format { found: String, known: &'static str },
    #[error("cannot use {}: {source}. Check the path and its permissions", path.display())]
    Path { path: PathBuf, source: io::Error },
    #[error(
        "log/MANIFEST is missing or both of its copies are damaged. Restore the data folder from a backup"
    )]
    Catalog,
    #[error(
        "{0}. Serving without it could bring back a detached packet or a revoked right. Put the \
         file back from a backup, or give up what is lost with --accept-loss"
    )]
    Loss(String),
    #[error("{} {why}, and a backup would overwrite it. Choose an empty or new folder", path.display())]
    NotACopy { path: PathBuf, why: &'static str },
    #[error(
        "the data folder is a copy that was never finished. Run the command that began it again"
    )]
    Unfinished,
    #[error("{0}. Check --object-store, its endpoint and its keys")]
    Bucket(io::Error),
    #[error("nothing has been uploaded to this prefix of the object store. Check --object-store")]
    NothingUploaded,
    #[error("{} holds a repository already. Choose an empty or new folder with --path", .0.display())]
    Occupied(PathBuf),
    #[error("some segments are only in an object store. Name it with --object-store")]
    NoBucket,
    #[error(
        "the data folder is a standby's. Serve it with its --object-store, and run other commands \
         on the active server. If the bucket is lost for good, --accept-loss serves it as it is"
    )]
    Standby,
    #[error(
        "log/TAILS is damaged. If this is the active server's folder, delete that file. Start a \
         standby with an empty folder"
    )]
    Marker,
    #[error(
        "no active server has uploaded to this prefix of the object store. Check --object-store, \
         and start or upgrade that server first"
    )]
    NoTails,
    #[error(
        "this prefix of the object store is not the one that the standby has followed. Check \
         --object-store, or start with an empty folder"
    )]
    OtherTails,
    #[error("cannot open the store: {0}")]
    Store(#[from] StoreError),
}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        Self::Store(error.into())
    }
}
