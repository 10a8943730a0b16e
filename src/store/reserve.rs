//! Keeps room for revocations and detachments on a disk that is filling up.
//!
//! Ordinary writes stop while the reserve is still free. Another program can take that room, so a
//! ballast file holds a quarter as much again, and is given up when an essential write needs it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::disk::Disk;
use super::error::is_full;

const BALLAST_FILE: &str = "BALLAST";

pub(super) struct Reserve {
    disk: Arc<dyn Disk>,
    bytes: u64,
    needs_ballast: AtomicBool,
}

impl Reserve {
    pub(super) fn new(disk: Arc<dyn Disk>, bytes: u64) -> Self {
        let has_ballast =
            disk.open(BALLAST_FILE).and_then(|file| file.len()).is_ok_and(|len| len == bytes / 4);
        Self { disk, bytes, needs_ballast: AtomicBool::new(!has_ballast) }
    }

    fn has_free(&self, bytes: u64) -> bool {
        self.disk.free_bytes().is_ok_and(|free| free >= bytes)
    }

    /// Whether ordinary writes of this size leave the reserve free.
    pub(super) fn has_room_for(&self, bytes: u64) -> bool {
        self.restore_ballast();
        self.has_free(self.bytes.saturating_add(bytes))
    }

    /// Delegates' member lists may use a quarter of the reserve.
    pub(super) fn has_room_for_delegate(&self, bytes: u64) -> bool {
        self.has_free((self.bytes - self.bytes / 4).saturating_add(bytes))
    }

    /// The index may use half of the reserve, which leaves it none of a freed ballast.
    pub(super) fn has_room_for_index(&self, bytes: u64) -> bool {
        self.has_free((self.bytes / 2).saturating_add(bytes))
    }

    /// gc may use the reserve, and on a disk that something else has filled, the ballast too.
    pub(super) fn has_room_for_gc(&self, bytes: u64) -> bool {
        let needed = bytes.saturating_add(self.bytes / 8);
        self.has_free(needed) || (self.free_ballast() && self.has_free(needed))
    }

    pub(super) fn restore_ballast(&self) {
        if self.needs_ballast.load(Relaxed)
            && self.has_free(self.bytes)
            && self.needs_ballast.swap(false, Relaxed)
        {
            // Some file systems cannot allocate. The reserve alone must do there.
            let _ = self.disk.create(BALLAST_FILE).and_then(|file| file.allocate(self.bytes / 4));
        }
    }

    /// False if there was none to give up.
    pub(super) fn free_ballast(&self) -> bool {
        self.needs_ballast.store(true, Relaxed);
        let freed = self.disk.remove(BALLAST_FILE).is_ok();
        // Some file systems hand out freed blocks only after a commit.
        let _ = self.disk.sync();
        freed
    }

    /// Runs `write`, and once more without the ballast if the disk is full.
    pub(super) fn retry_without_ballast<T>(
        &self,
        mut write: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        match write() {
            Err(error) if is_full(&error) && self.free_ballast() => write(),
            result => result,
        }
    }
}
