//! What a check finds.

use std::fmt;

use crate::packet::{Coordinate, Hash, Head};
use crate::store::change::Change;
use crate::store::segments::file_name;

/// What a finding costs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// Something in use is lost or unreadable.
    Damaged,
    /// Another record of the same packet is read in its place.
    Repaired,
    /// The same bytes are sound in a second copy, or nothing needs them.
    Covered,
    /// A crash cut off a write in a log's last batch.
    Torn,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["damaged", "repaired", "covered", "torn"][*self as usize])
    }
}

/// The packet that a record is about.
#[derive(Debug, Clone, Default)]
pub(super) struct Subject {
    /// The layers that are read from the record, outermost first.
    pub(super) hashes: Vec<Hash>,
    coordinate: Option<Coordinate>,
}

impl Subject {
    pub(super) fn of(change: &Change) -> Self {
        Self {
            hashes: change.hashes().collect(),
            coordinate: change.name.as_ref().map(|name| name.coordinate.clone()),
        }
    }

    pub(super) fn of_head(head: &Head<'_>) -> Self {
        Self {
            hashes: head.hashes().collect(),
            coordinate: head.plex.map(|plex| plex.coordinate()),
        }
    }
}

/// One thing that is not as it was written. It prints as one line.
#[derive(Debug, Clone)]
pub struct Finding {
    /// What it costs.
    pub verdict: Verdict,
    pub(super) file: String,
    pub(super) offset: u64,
    pub(super) subject: Subject,
    pub(super) what: String,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { verdict, file, offset, subject, what } = self;
        let hash = subject.hashes.first().map_or("-".into(), Hash::to_string);
        let coordinate = subject.coordinate.as_ref().map_or("-", Coordinate::as_str);
        write!(f, "{verdict}\t{file}\t{offset}\t{hash}\t{coordinate}\t{what}")
    }
}

/// The outcome of checking a data folder.
#[derive(Debug, Default)]
pub struct Report {
    /// How many segments were read.
    pub segments: usize,
    /// How many records were read.
    pub records: u64,
    /// In the order of file and offset.
    pub findings: Vec<Finding>,
}

impl Report {
    /// Adds a finding, whose subject the caller may then fill in.
    pub(super) fn note(
        &mut self,
        verdict: Verdict,
        file: &str,
        offset: impl Into<u64>,
        what: impl ToString,
    ) -> &mut Subject {
        let (file, offset, what) = (file.into(), offset.into(), what.to_string());
        let place = self.findings.len();
        self.findings.push(Finding { verdict, file, offset, subject: Subject::default(), what });
        &mut self.findings[place].subject
    }
}

/// The path of a segment within the data folder.
pub(super) fn name_of(id: u32) -> String {
    format!("log/{}", file_name(id))
}
