//! The file that ties the origins' cursors to how far the segments had come.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::cache::DiskCache;
use super::segments::End;
use crate::edge::cache::era::Era;
use crate::runtime::lock;
use crate::store::{decode_line, encode_line};

/// Its name has the version of the cache's format.
const FILE: &str = "CHECKPOINT-1";

#[derive(Default, Serialize, Deserialize)]
struct Checkpoint<T> {
    ends: [End; 2],
    origins: T,
}

impl DiskCache {
    /// Also gives what was last saved, or the default if that is lost, and the latest era of any record.
    pub(in crate::edge::cache) fn open<T: DeserializeOwned + Default>(
        folder: PathBuf,
        limit: u64,
    ) -> io::Result<(Self, T, Era)> {
        DirBuilder::new().mode(0o700).recursive(true).create(&folder)?;
        let saved = fs::read(folder.join(FILE)).ok().and_then(|line| decode_line(&line));
        let Checkpoint { ends, origins } = saved.unwrap_or_default();
        let (cache, latest_era) = Self::recover(folder, limit, ends)?;
        Ok((cache, origins, latest_era))
    }

    /// The tombstones of all that `origins` have seen must have been written.
    pub(in crate::edge::cache) fn save_checkpoint(
        &self,
        origins: &impl Serialize,
    ) -> io::Result<()> {
        let ends = lock(&self.log).queues.each_ref().map(|queue| queue.end);
        let draft = self.files.folder.join(format!("{FILE}.new"));
        let (line, file) =
            (encode_line(&Checkpoint { ends, origins })?, self.files.folder.join(FILE));
        let saved = fs::write(&draft, line).and_then(|()| fs::rename(draft, &file));
        // The old one may vouch for what has been withdrawn since.
        saved.inspect_err(|_| _ = fs::remove_file(file))
    }

    /// No fetch adds to it after this.
    pub(in crate::edge::cache) fn close(&self) {
        lock(&self.log).is_closed = true;
    }
}
