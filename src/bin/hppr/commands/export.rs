use std::io::{self, IsTerminal};

use hppr::client::Error;
use hppr::packet::Prefix;

use crate::failure::Failure;
use crate::login::Login;
use crate::progress::{ProgressDisplay, check_failures};

/// Write every version under a prefix to standard output, as packets back to back
#[derive(clap::Args)]
pub struct Export {
    /// Such as //u/ or //u/site//
    prefix: Prefix,
}

impl Export {
    pub fn run(self, login: &Login) -> Result<(), Failure> {
        if io::stdout().is_terminal() {
            return Err(Failure::usage("packets hold raw data: send them to a file or a pipe"));
        }
        let mut client = login.connect()?;
        let mut display = ProgressDisplay::counting("versions", None);
        let result = client.export(&self.prefix, io::stdout().lock(), |step| display.show(step));
        display.clear()?;
        match result {
            Err(Error::Output(cause)) => Err(Failure::of_output(cause)),
            result => check_failures(result?.failures.len(), "version", "exported"),
        }
    }
}
