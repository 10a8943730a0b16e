use hppr::client::Direction;
use hppr::packet::Prefix;
use hppr::wire::Via;

use crate::failure::Failure;
use crate::login::Login;
use crate::progress::{ProgressDisplay, check_failures, sync_totals};

/// Copy missing versions from and to another repository
#[derive(clap::Args)]
pub struct Sync {
    /// The other repository, such as tcp+host:4777 or unix+/path
    #[arg(value_name = "VIA")]
    remote: Via,
    /// Such as //u/ or //u/site//
    prefix: Prefix,
    /// Copy from VIA [default: both ways]
    #[arg(long)]
    pull: bool,
    /// Copy to VIA [default: both ways]
    #[arg(long)]
    push: bool,
    /// The identity at VIA, in a form that --signer takes
    #[arg(long, value_name = "ID", default_value = "anyone")]
    remote_signer: String,
    /// List each version that is copied
    #[arg(short, long)]
    verbose: bool,
}

impl Sync {
    pub fn run(self, login: &Login) -> Result<(), Failure> {
        let mut local = login.connect()?;
        let mut remote = login.connect_to(&self.remote, &self.remote_signer)?;
        let ways = [
            (self.pull || !self.push, Direction::Pull, "pulled", "cannot pull from"),
            (self.push || !self.pull, Direction::Push, "pushed", "cannot push to"),
        ];
        let (mut failed, mut printed) = (0, Ok(()));
        for (_, direction, word, lead) in ways.into_iter().filter(|way| way.0) {
            let mut display = ProgressDisplay::counting("versions", self.verbose.then_some(word));
            let result =
                local.sync(&mut remote, &self.prefix, direction, |step| display.show(step));
            let listing = display.clear();
            let summary = result.map_err(Failure::after(format!("{lead} {}", self.remote)))?;
            failed += summary.failures.len();
            printed = printed.and(listing).and_then(|()| sync_totals(&summary, word));
        }
        check_failures(failed, "version", "copied").and(printed)
    }
}
