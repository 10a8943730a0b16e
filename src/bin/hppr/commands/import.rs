use std::path::PathBuf;

use hppr::client::Error;

use crate::failure::{Failure, Status};
use crate::login::Login;
use crate::output::Input;
use crate::progress::{ProgressDisplay, check_failures, sync_totals};

/// Store the packets that 'hppr export' wrote
#[derive(clap::Args)]
pub struct Import {
    /// Packets back to back. '-' is standard input
    #[arg(default_value = "-")]
    file: PathBuf,
}

impl Import {
    pub fn run(self, login: &Login) -> Result<(), Failure> {
        let Input { reader, name, .. } = Input::open(&self.file)?;
        let mut client = login.connect()?;
        let mut display = ProgressDisplay::counting("packets", None);
        let result = client.import(reader, |step| display.show(step));
        display.clear()?;
        let summary = result.map_err(|error| match error {
            Error::BadStream { offset, .. } => {
                let kept = if offset == 0 { "" } else { " (what came before it is kept)" };
                Failure::new(Status::Other, format!("{name}: {error}{kept}"))
            }
            error => error.into(),
        })?;
        // Or a failed export would pass unnoticed at the end of a pipe.
        if summary.copied + summary.unchanged == 0 && summary.failures.is_empty() {
            return Err(Failure::usage(format!("{name} holds no packet")));
        }
        let printed = sync_totals(&summary, "imported");
        check_failures(summary.failures.len(), "packet", "imported").and(printed)
    }
}
