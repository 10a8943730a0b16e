//! `hpprd promote`.

use std::error::Error;
use std::io::Write;

use hppr::internals::{LoadedSettings, Settings};

/// Makes a running standby the active server, and returns once it takes writes
///
/// The active server is asked to hand over, which loses nothing, and becomes a standby. If it does
/// not answer within two seconds, it is replaced as a lost one would be.
#[derive(clap::Args)]
#[command(args = LoadedSettings::folder_flags())]
pub struct Arguments {}

pub fn run(settings: &Settings) -> Result<(), Box<dyn Error>> {
    let when = if hppr::internals::promote(settings)? { "now" } else { "already" };
    let _ = writeln!(std::io::stdout(), "this server is the active one {when}");
    Ok(())
}
