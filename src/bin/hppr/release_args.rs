//! What `deploy` and `rollback` share.

use hppr::client::release::{Change, Difference, SwitchOptions};
use serde_json::json;

use crate::failure::Failure;
use crate::output::printable;
use crate::row::Row;
use crate::secret::SigningKey;

#[derive(clap::Args)]
pub struct Switching {
    #[command(flatten)]
    signing: SigningKey,
    /// A line for 'hppr releases' to show
    #[arg(short, long, value_name = "TEXT")]
    message: Option<String>,
    /// Stop serving the files of the release before at once, such as one that has leaked
    #[arg(long)]
    drop_previous: bool,
}

impl Switching {
    pub fn options(self) -> Result<SwitchOptions, Failure> {
        let Self { signing, message, drop_previous } = self;
        Ok(SwitchOptions { key: signing.read()?, message, drop_previous })
    }
}

pub fn difference_row(Difference { change, path }: &Difference) -> Row {
    let word = match change {
        Change::Added => "added",
        Change::Changed => "changed",
        Change::Removed => "removed",
    };
    Row::new(format!("{word} {}", printable(path)), json!({ "outcome": word, "name": path }))
}
