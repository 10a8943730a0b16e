//! The file that says what the index consists of, and how much of the logs it has.

use std::io;

use serde::{Deserialize, Serialize};

use super::ids::Ids;
use super::progress::Progress;
use super::run::RunInfo;
use crate::store::StoreError;
use crate::store::disk::{self, Disk};

pub(super) const STATE_FILE: &str = "STATE";
/// Raised when keys, values or runs change, which has an older index rebuilt.
const LAYOUT: u32 = 4;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct State {
    pub(super) layout: u32,
    /// Of the logs that it was made from.
    pub(super) history: String,
    pub(super) ids: Ids,
    /// For each partition, how often its file has been saved at least.
    pub(super) save_counts: Vec<u64>,
    pub(super) next_run: u64,
    pub(super) runs: Vec<RunInfo>,
    /// Both the runs and the partitions' files have this much. They may have more.
    pub(super) progress: Progress,
}

impl State {
    pub(super) fn new(history: &str, ids: Ids, partition_count: usize) -> Self {
        let (history, save_counts) = (history.into(), vec![0; partition_count]);
        let (runs, progress) = Default::default();
        Self { layout: LAYOUT, history, ids, save_counts, next_run: 0, runs, progress }
    }

    /// `None` if there is no such file.
    pub(super) fn load(disk: &dyn Disk) -> Result<Option<Self>, StoreError> {
        let file = match disk.open(STATE_FILE) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        let mut bytes = vec![0; file.len()?.min(1 << 30) as usize];
        file.read(&mut bytes, 0)?;
        let is_known = |state: &Self| state.layout == LAYOUT && !state.save_counts.is_empty();
        disk::decode_line(&bytes).filter(is_known).map(Some).ok_or(StoreError::IndexDamaged)
    }

    pub(super) fn save(&self, disk: &dyn Disk) -> io::Result<()> {
        disk::replace(disk, STATE_FILE, disk::encode_line(self)?.as_bytes())
    }

    /// What a partition's file must call itself.
    pub(super) fn owner(&self, partition: usize) -> u64 {
        self.ids.of_digest(&[0; 32]).wrapping_add(partition as u64)
    }
}
