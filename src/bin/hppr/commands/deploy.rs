use std::path::PathBuf;

use hppr::client::release::{Change, DeployOptions, Deployed};
use hppr::packet::Prefix;
use serde_json::json;

use crate::failure::{Failure, Status};
use crate::login::Login;
use crate::output::{self, note};
use crate::progress::ProgressDisplay;
use crate::release_args::{Switching, difference_row};
use crate::row::Row;

const SHOWN_LEFT_OUT: usize = 20;

/// Make a folder the live release of a site, in one step, and print the release's hash
#[derive(clap::Args)]
pub struct Deploy {
    /// The folder
    dir: PathBuf,
    /// Such as //u/site// or //u/sites//blog/
    prefix: Prefix,
    #[command(flatten)]
    switching: Switching,
    /// Leave out the names that match, such as node_modules or '*.map'
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// Take the dot names that match, such as .htaccess, or '.*' for all. .well-known is always taken
    #[arg(long, value_name = "GLOB")]
    include: Vec<String>,
    /// Give each folder without an index.html a page that lists it
    #[arg(long)]
    listings: bool,
    /// Also ask for the content of unchanged files, and send what the server has lost
    #[arg(long)]
    repair: bool,
    /// List what would change, and store nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// List each change
    #[arg(short, long)]
    verbose: bool,
}

impl Deploy {
    pub fn run(self, login: &Login) -> Result<(), Failure> {
        output::warn_of_api(self.prefix.as_str());
        let Self { dir, prefix, switching, exclude, include, listings, repair, dry_run, verbose } =
            self;
        let options = DeployOptions {
            switch: switching.options()?,
            exclude,
            include,
            listings,
            repair,
            dry_run,
        };
        let (mut client, mut display) = (login.connect()?, ProgressDisplay::new(None));
        let deployed = client.deploy(&dir, &prefix, &options, |step| display.show(step));
        display.clear()?;
        let Deployed { release, differences, unchanged, bytes, left_out, failures } = deployed?;
        let shown =
            if verbose || dry_run { left_out.len() } else { left_out.len().min(SHOWN_LEFT_OUT) };
        for name in &left_out[..shown] {
            note(&format!("hppr: left out {name} (--include takes dot names)"));
        }
        if shown < left_out.len() {
            note(&format!("hppr: left out {} more (--verbose lists them)", left_out.len() - shown));
        }
        if !failures.is_empty() {
            let (count, plural) = (failures.len(), if failures.len() == 1 { "" } else { "s" });
            let message = format!(
                "nothing was deployed, since {count} file{plural} failed (--exclude skips names)"
            );
            return Err(Failure::new(Status::Other, message));
        }
        if verbose || dry_run {
            output::rows(differences.iter().map(difference_row))?;
        }
        let count = |change| differences.iter().filter(|it| it.change == change).count();
        let [added, changed, removed] =
            [Change::Added, Change::Changed, Change::Removed].map(count);
        let totals = format!(
            "{added} added, {changed} changed, {removed} removed, {unchanged} unchanged, {bytes} bytes"
        );
        let hash = release.as_ref().map(|release| release.hash.to_string());
        let object = json!({
            "hash": hash, "added": added, "changed": changed, "removed": removed, "unchanged": unchanged,
            "bytes": bytes, "left_out": left_out, "dry_run": dry_run,
        });
        match release {
            None => output::rows([Row::new(format!("dry run: {totals}"), object)]),
            Some(release) => {
                let ending = if release.is_new { "" } else { ", so the live release stays" };
                note(&format!("hppr: {totals}{ending}"));
                output::rows([Row::new(release.hash, object)])
            }
        }
    }
}
