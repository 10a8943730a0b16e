use hppr::packet::Prefix;

use crate::failure::Failure;
use crate::login::Login;
use crate::output;
use crate::release_args::difference_row;

/// List the files in which two releases of a site differ
#[derive(clap::Args)]
pub struct Diff {
    /// Such as //u/site//
    prefix: Prefix,
    /// A release's hash, or the start of that [default: the one before the newest]
    old: Option<String>,
    /// Another [default: the newest]
    new: Option<String>,
}

impl Diff {
    pub fn run(self, login: &Login) -> Result<(), Failure> {
        let (old, new) = (self.old.as_deref(), self.new.as_deref());
        output::rows(
            login.connect()?.diff_releases(&self.prefix, old, new)?.iter().map(difference_row),
        )
    }
}
