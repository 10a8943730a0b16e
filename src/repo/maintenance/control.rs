//! `control.sock`, through which `hpprd gc`, `backup` and `promote` reach a running server.
//!
//! A request is a line of JSON, and so is its answer. After the answer to a backup, each line with
//! a segment's id gets that segment. Both ends are one program, so the form is not a promise.

use std::io::{self, BufRead, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(super) const CONTROL_SOCKET: &str = "control.sock";
/// Room for the manifest of a few million segments.
const MAX_LINE_BYTES: u64 = 256 << 20;

#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    Collect { grace: std::time::Duration, keep: Vec<String>, is_dry_run: bool },
    Purge { hashes: Vec<String>, is_dry_run: bool },
    Backup,
    Promote,
}

pub(super) fn send(out: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    out.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

/// `None` at the end of the input.
pub(super) fn receive<T: DeserializeOwned>(input: &mut impl BufRead) -> io::Result<Option<T>> {
    let mut line = String::new();
    match input.take(MAX_LINE_BYTES).read_line(&mut line)? {
        0 => Ok(None),
        _ => Ok(Some(serde_json::from_str(&line)?)),
    }
}
