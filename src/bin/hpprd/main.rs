//! The HPPR repository server.

mod backup;
mod check;
mod config;
mod daemon;
mod gc;
mod logging;
mod promote;
mod reset_password;
mod restore;
mod serve;
mod systemd;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};
use hppr::internals::{LoadedSettings, Settings};

use logging::Log;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Serves an HPPR repository
#[derive(Parser)]
#[command(name = "hpprd", version, args_conflicts_with_subcommands = true)]
struct Arguments {
    // These hold the flags alone. `LoadedSettings` adds the file.
    #[command(flatten)]
    _flags: Settings,
    /// Go on in the background once ready, and print HPPRD_PID. The log ends there unless stderr is a file
    #[arg(long)]
    daemon: bool,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    Backup(backup::Arguments),
    Check(check::Arguments),
    Config(Box<config::Arguments>),
    Gc(gc::Arguments),
    Promote(promote::Arguments),
    ResetPassword(reset_password::Arguments),
    #[command(flatten)]
    Manual(hppr::manual::Manual),
    Restore(restore::Arguments),
    /// Times the signature check beside libsecp256k1's
    #[command(hide = true)]
    BenchSignatures {
        /// One field of the result
        #[arg(long)]
        only: Option<String>,
        /// The least time to take
        #[arg(long, default_value = "0")]
        seconds: u16,
    },
}

fn main() -> ExitCode {
    let matches = LoadedSettings::defer_checks(Arguments::command()).get_matches();
    let arguments = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let flags = matches.subcommand().map_or(&matches, |(_, flags)| flags);
    let loaded = match LoadedSettings::load(flags) {
        Ok(loaded) => loaded,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "hpprd: {error}");
            return ExitCode::FAILURE;
        }
    };
    let (log, settings) = (Log::start(&loaded), loaded.settings());

    let outcome = match arguments.command {
        Some(Command::BenchSignatures { only, seconds }) => {
            let time = std::time::Duration::from_secs(seconds.into());
            let timings = hppr::sign::bench_signatures_for(only.as_deref(), time);
            writeln!(std::io::stdout(), "{timings}").map_err(Into::into)
        }
        None if arguments.daemon && !daemon::is_child() => match daemon::start_child() {
            Ok(code) => return code,
            Err(error) => Err(error),
        },
        None => serve::run(loaded, &log, arguments.daemon),
        Some(Command::Backup(arguments)) => backup::run(&arguments, settings),
        Some(Command::Gc(arguments)) => gc::run(&arguments, settings),
        Some(Command::Restore(arguments)) => restore::run(&arguments, settings),
        Some(Command::Promote(_)) => promote::run(settings),
        Some(Command::Check(_)) => check::run(settings),
        Some(Command::Config(_)) => config::run(&loaded),
        Some(Command::Manual(manual)) => manual.write::<Arguments>().map_err(Into::into),
        Some(Command::ResetPassword(arguments)) => reset_password::run(arguments, settings),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log.report_failure(&*error);
            ExitCode::FAILURE
        }
    }
}
