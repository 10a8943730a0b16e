//! `log/TAILS`: whether the folder is a standby's, and how far it and the tails are known to agree.

use std::io;

use serde::{Deserialize, Serialize};

use super::position::Position;
use crate::store::OpenError;
use crate::store::catalog::random_name;
use crate::store::disk::{self, Disk};

const MARKER_FILE: &str = "TAILS";
const MAX_MARKER_BYTES: u64 = 16 << 20;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(in crate::store) struct Marker {
    /// Names this server in the lease.
    pub(super) server: String,
    pub(in crate::store) is_standby: bool,
    /// It may be a little old. Reading the later tails again does no harm.
    pub(super) position: Option<Position>,
    /// The lease named a standby when this server last read it.
    pub(super) has_standby: bool,
    /// A standby must start again from the bucket's catalog.
    pub(super) needs_copy: bool,
    /// The index has records that the bucket lacks.
    pub(super) has_diverged: bool,
    /// It was started to be the active server, and only has to catch up first.
    pub(super) takes_over: bool,
}

impl Marker {
    /// A folder without the file gets a new one, which is not saved yet.
    pub(in crate::store) fn load(disk: &dyn Disk) -> Result<Self, OpenError> {
        let file = match disk.open(MARKER_FILE) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Self::new()),
            file => file?,
        };
        let mut line = vec![0; file.len()?.min(MAX_MARKER_BYTES) as usize];
        file.read(&mut line, 0)?;
        disk::decode_line(&line).ok_or(OpenError::Marker)
    }

    pub(super) fn new() -> Self {
        Self {
            server: random_name(),
            is_standby: false,
            position: None,
            has_standby: false,
            needs_copy: false,
            has_diverged: false,
            takes_over: false,
        }
    }

    pub(super) fn save(&self, disk: &dyn Disk) -> io::Result<()> {
        disk::replace(disk, MARKER_FILE, disk::encode_line(self)?.as_bytes())
    }
}
