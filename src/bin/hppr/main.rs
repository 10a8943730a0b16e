//! The `hppr` tool.

mod admin_args;
mod commands;
mod failure;
mod keyring;
mod login;
mod output;
mod packet_args;
mod packet_input;
mod progress;
mod release_args;
mod row;
mod secret;

use std::process::ExitCode;

use clap::Parser;

const AFTER_HELP: &str = "\
A SECRET is the text itself, file:PATH, key:NAME (see 'hppr key') or prompt:.
Put quotes around '&', '|' and addresses that hold them.

Examples:
  hppr --repo hppr-data publish ./site //u/site//
  hppr data //u/site//index.html
  hppr fetch //u/site// ./copy";

/// Reads and writes an HPPR repository.
#[derive(Parser)]
#[command(name = "hppr", version, after_help = AFTER_HELP)]
struct Arguments {
    #[command(subcommand)]
    command: commands::Command,
    /// Print each row as a JSON object on a line of its own
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    login: login::Login,
}

fn main() -> ExitCode {
    let Arguments { command, json, login } = Arguments::parse();
    output::set_json(json);
    match command.run(&login) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}
