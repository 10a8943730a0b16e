use std::path::PathBuf;

use super::flags::EdgeKind;
use crate::client;
use crate::store::{OpenError, StoreError};
use crate::wire::{RefusalKind, Via};

#[derive(Debug, thiserror::Error)]
pub(crate) enum EdgeError {
    #[error("--{0} needs a via with sessions, such as tcp+host, and {1} has none")]
    NoSessions(EdgeKind, Via),
    #[error("--{0}-signer: {1}")]
    Signer(EdgeKind, String),
    #[error("--{0}-ca-file: {1}")]
    CaFile(EdgeKind, String),
    #[error(
        "the file UPSTREAM in the data folder is damaged. Delete it, and the edge accepts the keys that its origins show"
    )]
    Keys,
    #[error("cannot use the disk cache in {}: {cause}. It may be deleted", folder.display())]
    DiskCache { folder: PathBuf, cause: std::io::Error },
    #[error(
        "the file FOLLOW in the data folder is damaged. Delete it, and the edge compares itself with its origin in full"
    )]
    State,
    #[error(transparent)]
    Folder(#[from] OpenError),
    #[error("cannot start a thread of the edge: {0}")]
    Thread(#[from] std::io::Error),
}

/// A failure of the edge's own disk, among those of its origin.
pub(super) fn local_failure(error: impl std::fmt::Display) -> client::Error {
    client::Error::Refused(RefusalKind::Internal.because(error))
}

pub(super) fn store_failure(error: StoreError) -> client::Error {
    client::Error::Refused(error.into())
}

/// Whether the origin has said that this reader may not have something.
pub(super) fn is_shut_out(error: &client::Error) -> bool {
    let client::Error::Refused(refusal) = error else { return false };
    match refusal.kind {
        RefusalKind::Forbidden | RefusalKind::Unauthorized => true,
        RefusalKind::NotFound => refusal.detail.starts_with("ring2 setup"),
        _ => false,
    }
}
