use std::ffi::OsString;

use crate::failure::Failure;

/// A command of the reference tool that this one lacks.
#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct NotBuilt {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    _words: Vec<OsString>,
}

impl NotBuilt {
    pub fn run(self, name: &str, instead: &str) -> Result<(), Failure> {
        Err(Failure::usage(format!("the reference's '{name}' is not built here. {instead}")))
    }
}
