//! A setting's value, and where it came from.

use std::ffi::OsString;
use std::path::PathBuf;

use super::key::Key;

/// Why settings cannot be used. The message names where the fault is.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SettingsError(pub(super) String);

#[derive(Clone)]
pub(super) enum Source {
    Flag,
    /// With the variable.
    Environment(OsString),
    /// With the line.
    File(PathBuf, usize),
}

#[derive(Clone)]
pub(super) struct Given {
    pub(super) source: Source,
    pub(super) values: Vec<OsString>,
}

impl Source {
    /// Where a person would look for the value.
    pub(super) fn place(&self, key: &Key) -> String {
        match self {
            Self::Flag => format!("--{}", key.name()),
            Self::Environment(name) => name.to_string_lossy().into(),
            Self::File(path, line) => format!("{}:{line}", path.display()),
        }
    }
}
