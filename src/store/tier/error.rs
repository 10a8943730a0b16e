//! Why a server cannot write to its prefix of the object store.

use std::io;

use crate::store::StoreError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum UploadError {
    #[error(
        "another server has written to this prefix of the object store. Give each repository a \
         prefix of its own, and let only one server run on it"
    )]
    Taken,
    #[error("another server has taken over this prefix of the object store")]
    Replaced,
    #[error("the bucket has changes that this folder lacks, and no tail leads there from here")]
    Behind,
    #[error(
        "the log may have writes that the bucket lacks, which --durability bucket must not show. \
         Start again once the object store answers, or with --durability disk: {0}"
    )]
    Unconfirmed(io::Error),
    #[error(
        "this prefix of the object store is empty, and some segments are only in the one that was \
         used before. Check --object-store"
    )]
    Empty,
    #[error(
        "the object store ignores conditional writes, so two servers could share a prefix. It must \
         honour {0}"
    )]
    Unconditional(&'static str),
    #[error(transparent)]
    Failed(#[from] io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
}
