//! What the uploader shares with its helper thread, and with the writers that wait for it.

use std::sync::Mutex;

use crate::runtime::{Notifier, StopFlag};

#[derive(Default)]
pub(in crate::store) struct UploadState {
    /// An id, and the local bytes of the segments below it. `None` while nothing uploads.
    pub(super) kept: Mutex<Option<(u32, u64)>>,
    /// Why uploads or eviction fail, while they do.
    pub(super) failure: Mutex<Option<String>>,
    pub(super) stop: StopFlag,
    /// The uploader has counted the segments, ended a round or been stopped.
    pub(super) changed: Notifier,
}
