//! What a copy tells its caller.

use crate::client::Error;

/// What became of one file, or of one version in a sync.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// It was stored or fetched. In a dry run, it would be.
    Copied,
    /// Both sides had the same content.
    Unchanged,
    /// `publish` wrote a deletion mark for it, or `fetch` met one or removed the file.
    Deleted,
}

/// A step of a copy. Names are relative to the folder, with `/` between their parts.
/// In a sync, versions stand for files, and their addresses are the names.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Progress<'a> {
    /// This many more files are to be dealt with.
    Found(u64),
    /// This many more bytes of content were sent or received.
    Bytes(u64),
    /// A file is done.
    Done(&'a str, Outcome),
    /// A file could not be copied. The others go on.
    Failed(&'a Failure),
    /// Something that the user may not have meant, as a sentence. It is no failure.
    Warning(&'a str),
}

/// A file that could not be copied.
#[derive(Debug)]
#[non_exhaustive]
pub struct Failure {
    /// Its name, relative to the folder, or a version's address.
    pub name: String,
    /// The cause.
    pub error: Error,
}

/// The totals of a copy that ran to its end.
#[derive(Debug, Default)]
#[non_exhaustive]
#[must_use = "single files may have failed"]
pub struct Summary {
    /// How many files were [`Outcome::Copied`].
    pub copied: u64,
    /// How many were [`Outcome::Unchanged`].
    pub unchanged: u64,
    /// How many were [`Outcome::Deleted`].
    pub deleted: u64,
    /// How many changes `publish` left out, because a file of an earlier stage had failed.
    pub held_back: u64,
    /// The bytes of content that were sent or received.
    pub bytes: u64,
    /// The files that could not be copied.
    pub failures: Vec<Failure>,
}

pub(in crate::client) struct Report<'p> {
    pub(in crate::client) summary: Summary,
    progress: &'p mut dyn FnMut(Progress<'_>),
}

impl<'p> Report<'p> {
    pub(in crate::client) fn new(progress: &'p mut dyn FnMut(Progress<'_>)) -> Self {
        Self { summary: Summary::default(), progress }
    }

    pub(in crate::client) fn found(&mut self, files: usize) {
        (self.progress)(Progress::Found(files as u64));
    }

    pub(in crate::client) fn bytes(&mut self, count: u64) {
        self.summary.bytes += count;
        (self.progress)(Progress::Bytes(count));
    }

    pub(in crate::client) fn warn(&mut self, text: &str) {
        (self.progress)(Progress::Warning(text));
    }

    /// Records a file's end. An error that is not about this file alone comes back.
    pub(in crate::client) fn record_outcome(
        &mut self,
        name: &str,
        result: Result<Outcome, Error>,
    ) -> Result<(), Error> {
        match result {
            Ok(outcome) => {
                *match outcome {
                    Outcome::Copied => &mut self.summary.copied,
                    Outcome::Unchanged => &mut self.summary.unchanged,
                    Outcome::Deleted => &mut self.summary.deleted,
                } += 1;
                (self.progress)(Progress::Done(name, outcome));
            }
            Err(error) if error.affects_all_requests() => return Err(error),
            Err(error) => {
                let failure = Failure { name: name.into(), error };
                (self.progress)(Progress::Failed(&failure));
                self.summary.failures.push(failure);
            }
        }
        Ok(())
    }
}
