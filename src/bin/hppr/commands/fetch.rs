use std::path::PathBuf;

use hppr::client::FetchOptions;
use hppr::packet::Prefix;

use crate::failure::Failure;
use crate::login::Login;
use crate::packet_args::RequiredSigner;
use crate::progress::ProgressDisplay;

/// Write a prefix's live release to a folder, or else its keys
#[derive(clap::Args)]
pub struct Fetch {
    /// Such as //u/site// or //u/site//docs/
    prefix: Prefix,
    /// The folder, which is made if it is missing
    dir: PathBuf,
    #[command(flatten)]
    required: RequiredSigner,
    /// Remove the files that have no key, or a deleted one
    #[arg(long)]
    delete: bool,
    /// Neither fetch nor remove the names that match, such as .git or '*.map'
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// Take this release: its hash, or the start of that
    #[arg(long, value_name = "HASH")]
    release: Option<String>,
    /// Take the keys although the prefix has a release
    #[arg(long, conflicts_with = "release")]
    keys: bool,
    /// List each file that is fetched, and each deletion
    #[arg(short, long)]
    verbose: bool,
}

impl Fetch {
    pub fn run(self, login: &Login) -> Result<(), Failure> {
        let mut options = FetchOptions::default();
        options.signer = self.required.verifier;
        options.delete = self.delete;
        options.exclude = self.exclude;
        options.release = self.release;
        options.keys = self.keys;
        let mut client = login.connect()?;
        let mut display = ProgressDisplay::new(self.verbose.then_some("fetched"));
        let result = client.fetch(&self.prefix, &self.dir, &options, |step| display.show(step));
        display.finish(result, false, "fetched")
    }
}
