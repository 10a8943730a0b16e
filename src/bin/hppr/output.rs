//! Standard input and output. The `print` macros are not used, since they panic on a closed pipe.

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use hppr::packet::MAX_DATA_BYTES;

use crate::failure::{Failure, Status};
use crate::row::Row;

static JSON: AtomicBool = AtomicBool::new(false);

/// Chooses the form of all later rows.
pub fn set_json(json: bool) {
    JSON.store(json, Relaxed);
}

pub fn is_json() -> bool {
    JSON.load(Relaxed)
}

pub fn bytes(bytes: &[u8]) -> Result<(), Failure> {
    let mut out = io::stdout().lock();
    out.write_all(bytes).and_then(|()| out.flush()).map_err(Failure::of_output)
}

pub fn rows(rows: impl IntoIterator<Item: Into<Row>>) -> Result<(), Failure> {
    let line = if is_json() { Row::into_json } else { Row::into_plain };
    let mut out = BufWriter::new(io::stdout().lock());
    rows.into_iter()
        .try_for_each(|row| writeln!(out, "{}", line(row.into())))
        .and_then(|()| out.flush())
        .map_err(Failure::of_output)
}

/// Writes one line to standard error.
pub fn note(line: &str) {
    writeln!(io::stderr(), "{}", printable(line)).ok();
}

/// A file's name, or a server's words, must not drive the terminal.
pub fn printable(text: &str) -> String {
    let mut line = String::new();
    for character in text.chars() {
        if character.is_control() {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    line
}

/// All of standard input, if one packet can hold it.
pub fn packet_data() -> Result<Vec<u8>, Failure> {
    let mut data = Vec::new();
    let mut input = io::stdin().lock().take(MAX_DATA_BYTES as u64 + 1);
    input.read_to_end(&mut data).map_err(Failure::at("standard input"))?;
    if data.len() > MAX_DATA_BYTES {
        let message = "one packet holds at most 32 MiB: store more with 'hppr chunk'";
        return Err(Failure::new(Status::Other, message));
    }
    Ok(data)
}

/// A file, or standard input.
pub struct Input {
    pub reader: Box<dyn Read>,
    pub name: String,
    /// Known for a regular file. Those under /proc claim to be empty, so zero is not believed.
    pub length: Option<u64>,
}

impl Input {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self, Failure> {
        if path == "-" {
            let name = "standard input".into();
            return Ok(Self { reader: Box::new(io::stdin().lock()), name, length: None });
        }
        let name = path.display().to_string();
        let file = File::open(path).map_err(Failure::at(&name))?;
        let found = file.metadata().map_err(Failure::at(&name))?;
        let length = Some(found.len()).filter(|&length| found.is_file() && length > 0);
        Ok(Self { reader: Box::new(file), name, length })
    }
}

/// Warns once if the API of a coordinate or a prefix has a `#`.
pub fn warn_of_api(address: &str) {
    static WARNED: Once = Once::new();
    let api = address.trim_start_matches('/').split("//").next().and_then(|it| it.split_once('/'));
    if let Some((_, api)) = api.filter(|(_, api)| api.contains('#')) {
        WARNED.call_once(|| {
            note(&format!(
                "hppr: warning: the reference server refuses the '#' in the API {}",
                printable(api)
            ))
        });
    }
}
