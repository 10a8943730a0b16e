use std::path::PathBuf;

use hppr::client::PublishOptions;
use hppr::packet::Prefix;

use crate::failure::Failure;
use crate::login::Login;
use crate::output;
use crate::packet_args::PieceSize;
use crate::progress::ProgressDisplay;
use crate::secret::SigningKey;

/// Store a folder's changed files under a prefix
#[derive(clap::Args)]
pub struct Publish {
    /// The folder
    dir: PathBuf,
    /// Such as //u/site// or //u/site//docs/
    prefix: Prefix,
    #[command(flatten)]
    signing: SigningKey,
    /// Write deletion marks for keys under the prefix that have no file
    #[arg(long)]
    delete: bool,
    /// Store nothing if more keys than this would be deleted
    #[arg(long, value_name = "COUNT", requires = "delete")]
    max_delete: Option<usize>,
    /// Neither store nor delete the names that match, such as .git or '*.map'
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// Store the files that match after all others. If repeated, in the order given
    #[arg(long, value_name = "GLOB")]
    last: Vec<String>,
    /// Escape the names that cannot be keys. fetch and sites give them back
    #[arg(long)]
    escape_names: bool,
    /// List what would change, and store nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// List each change
    #[arg(short, long)]
    verbose: bool,
    #[command(flatten)]
    piece: PieceSize,
}

impl Publish {
    pub fn run(self, login: &Login) -> Result<(), Failure> {
        output::warn_of_api(self.prefix.as_str());
        let mut options = PublishOptions::default();
        options.key = self.signing.read()?;
        options.delete = self.delete;
        options.max_delete = self.max_delete;
        options.exclude = self.exclude;
        options.last = self.last;
        options.escape_names = self.escape_names;
        options.dry_run = self.dry_run;
        options.piece_bytes = self.piece.bytes;
        let mut client = login.connect()?;
        let mut display = ProgressDisplay::new((self.verbose || self.dry_run).then_some("stored"));
        let result = client.publish(&self.dir, &self.prefix, &options, |step| display.show(step));
        display.finish(result, self.dry_run, "stored")
    }
}
