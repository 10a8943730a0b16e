//! `--daemon`: the server runs as a child in a session of its own, and its parent ends once it is ready.

use std::error::Error;
use std::fs::File;
use std::io::{self, Read, Write};
use std::process::{Command, ExitCode, Stdio};

use rustix::fs::{FileType, fstat};
use rustix::stdio::{dup2_stderr, dup2_stdout, stderr};

const CHILD_VARIABLE: &str = "HPPRD_IS_DAEMON";

pub fn is_child() -> bool {
    std::env::var_os(CHILD_VARIABLE).is_some()
}

/// Prints the child's lines and its id, or ends as it does if it cannot start.
pub fn start_child() -> Result<ExitCode, Box<dyn Error>> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(std::env::args_os().skip(1)).env(CHILD_VARIABLE, "1");
    let (mut child, mut lines) =
        (command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?, String::new());
    child.stdout.take().map(|mut output| output.read_to_string(&mut lines)).transpose()?;
    if lines.is_empty() {
        let status = child.wait()?;
        let code = status.code().ok_or_else(|| format!("the server ended by {status}"))?;
        return Ok(ExitCode::from(code as u8));
    }
    // Nobody need be reading.
    let _ = writeln!(io::stdout(), "{lines}HPPRD_PID={}", child.id());
    Ok(ExitCode::SUCCESS)
}

/// Lets go of the terminal and of pipes, whose readers would wait for ever. A log file stays.
pub fn detach() -> io::Result<()> {
    // It fails only after a restart in place, when it has been done.
    let _ = rustix::process::setsid();
    let nothing = File::options().write(true).open("/dev/null")?;
    if FileType::from_raw_mode(fstat(stderr())?.st_mode) != FileType::RegularFile {
        dup2_stderr(&nothing)?;
    }
    Ok(dup2_stdout(&nothing)?)
}
