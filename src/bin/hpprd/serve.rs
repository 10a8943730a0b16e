//! Runs the server until a signal stops it.

use std::error::Error;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use hppr::internals::{LoadedSettings, LogFormat, Server};
use hppr::wire::{SOCKET_FILE, Scheme, Via};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::logging::Log;
use crate::{daemon, systemd};

/// Set by a server that starts itself again.
const RESTART_VARIABLE: &str = "HPPRD_RESTARTED";

pub fn run(mut loaded: LoadedSettings, log: &Log, is_daemon: bool) -> Result<(), Box<dyn Error>> {
    // A reload that comes during a long recovery waits for it, and a stop does not.
    let mut signals = Signals::new([SIGHUP])?;
    let (settings, note) = (loaded.settings(), std::env::var(RESTART_VARIABLE).ok());
    let server = Server::start(
        note.as_ref().map_or_else(|| settings.clone(), |it| settings.after_restart(it)),
    )?;
    let (is_stop_asked, waiting) = (Arc::new(AtomicBool::new(false)), signals.handle());
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, is_stop_asked.clone())?;
        signals.add_signal(signal)?;
    }
    server.on_restart_due(move || waiting.close())?;
    let vias: Vec<_> = server.vias().map(Via::to_string).collect();
    let mut lines = format!("HPPRD_LISTEN={}\n", vias.join(","));
    lines.extend(server.metrics_address().map(|address| format!("HPPRD_METRICS={address}\n")));
    // Nobody need be reading either stream.
    if note.is_none() {
        let _ = std::io::stdout().write_all(lines.as_bytes());
    }
    // An edge or a standby would refuse the write that the hint suggests.
    if !(settings.is_edge() || server.is_standby())
        && settings.log_format == LogFormat::Text
        && tracing::enabled!(tracing::Level::INFO)
    {
        let _ = writeln!(std::io::stderr(), "{}", what_to_type_next(&server, &settings.path));
    }
    if is_daemon {
        daemon::detach()?;
    }
    systemd::ready();
    while signals.forever().next() == Some(SIGHUP) {
        systemd::reloading();
        reload(&mut loaded, &server, log);
        systemd::ready();
    }
    exit_within(loaded.settings().stop_time);
    if is_stop_asked.load(SeqCst) {
        systemd::stopping();
        tracing::info!("stopping");
    } else {
        tracing::info!("starting again, as a standby");
    }
    let note = server.restart_note();
    server.stop();
    if is_stop_asked.load(SeqCst) { Ok(()) } else { Err(start_again(&note).into()) }
}

/// Runs the program anew in this process, so that a supervisor sees no end. Gives why it cannot.
fn start_again(note: &str) -> String {
    // After an upgrade the running file is gone, and its successor lies in its place.
    let program = std::env::current_exe().unwrap_or_default().to_string_lossy().into_owned();
    let mut command = Command::new(program.trim_end_matches(" (deleted)"));
    let error = command.args(std::env::args_os().skip(1)).env(RESTART_VARIABLE, note).exec();
    format!("cannot run {program} again: {error}. Start it, and it becomes a standby")
}

fn reload(loaded: &mut LoadedSettings, server: &Server, log: &Log) {
    match loaded.reload() {
        Ok(changes) => {
            server.reload(loaded.settings());
            log.set_level(loaded);
            if !changes.need_restart.is_empty() {
                let names = changes.need_restart.join(", ");
                tracing::warn!("these settings change only at a restart: {names}");
            }
            match changes.applied.join(", ").as_str() {
                "" => tracing::info!("reloaded the settings, with no change"),
                names => tracing::info!("reloaded the settings, and changed {names}"),
            }
        }
        Err(error) => tracing::error!("the settings stay as they were: {error}"),
    }
}

/// Ends the process in time although a disk hangs. To the logs that is a crash, which loses
/// nothing that was acknowledged.
fn exit_within(stop_time: Duration) {
    let margin = (stop_time / 20).min(Duration::from_millis(250));
    let watchdog = thread::Builder::new().name("hpprd-stop".into()).spawn(move || {
        thread::sleep(stop_time - 2 * margin);
        // Writing to stderr may be the very thing that hangs.
        let _ = thread::Builder::new().spawn(|| {
            tracing::error!("--stop-time is over, so the next start will recover the logs");
        });
        thread::sleep(margin);
        signal_hook::low_level::exit(1);
    });
    if let Err(error) = watchdog {
        tracing::warn!("cannot hold the stop to --stop-time: {error}");
    }
}

fn what_to_type_next(server: &Server, path: &Path) -> String {
    let hppr = if std::env::var_os("CARGO_PKG_NAME").is_some() {
        "cargo run --release --bin hppr --"
    } else {
        "hppr"
    };
    let tcp = server.vias().find(|via| via.scheme() == Scheme::Tcp).cloned();
    let via = quoted(&tcp.unwrap_or_else(|| Via::unix(path.join(SOCKET_FILE))).to_string());
    let path = quoted(&path.to_string_lossy());
    format!(
        "\nThe repository is ready. In another terminal, publish a folder and read it back:\n\n  \
         {hppr} --repo {path} publish docs //u/docs//\n  \
         {hppr} --via {via} list //u/docs//\n  \
         {hppr} --via {via} fetch //u/docs// /tmp/docs-copy\n"
    )
}

fn quoted(word: &str) -> String {
    let is_plain =
        word.chars().all(|letter| letter.is_ascii_alphanumeric() || "+-_./:".contains(letter));
    if is_plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
