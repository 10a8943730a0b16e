use hppr::packet::Prefix;

use crate::failure::Failure;
use crate::login::Login;
use crate::output::{self, note};
use crate::release_args::Switching;

/// Make an earlier release of a site live again, and print the new release's hash
#[derive(clap::Args)]
pub struct Rollback {
    /// Such as //u/site//
    prefix: Prefix,
    /// Its hash, or the start of that [default: the one before the live one]
    release: Option<String>,
    #[command(flatten)]
    switching: Switching,
}

impl Rollback {
    pub fn run(self, login: &Login) -> Result<(), Failure> {
        let (name, options) = (self.release.as_deref(), self.switching.options()?);
        let warn = |text: &str| note(&format!("hppr: warning: {text}"));
        let switched = login.connect()?.rollback(&self.prefix, name, &options, warn)?;
        if !switched.is_new {
            note("hppr: the live release has those files, and stays");
        }
        output::rows([switched.hash])
    }
}
