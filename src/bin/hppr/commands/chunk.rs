use std::io::{self, BufReader};
use std::path::PathBuf;

use hppr::client::{ContentOptions, content_type};
use hppr::packet::Coordinate;

use crate::failure::Failure;
use crate::keyring;
use crate::login::Login;
use crate::output::{self, Input};
use crate::packet_args::{Condition, ExtraHeaders, PieceSize};
use crate::secret::{self, SigningKey};

/// Store a file of any size as pieces and a manifest, and print the manifest's hashes
#[derive(clap::Args)]
pub struct Chunk {
    /// The file. '-' is standard input
    file: PathBuf,
    /// //group/api//key
    coord: Coordinate,
    #[command(flatten)]
    headers: ExtraHeaders,
    #[command(flatten)]
    signing: SigningKey,
    /// The same as --key
    #[arg(long, value_name = "SECRET", conflicts_with = "key")]
    seal_by: Option<String>,
    #[command(flatten)]
    piece: PieceSize,
    #[command(flatten)]
    condition: Condition,
}

impl Chunk {
    pub fn run(self, login: &Login) -> Result<(), Failure> {
        let input = Input::open(&self.file)?;
        let mut options = ContentOptions::default();
        options.key = match self.seal_by.as_deref() {
            Some("ring0") if !keyring::has("ring0") => {
                return Err(Failure::usage(
                    "only add has the repository seal: give --seal-by a secret key",
                ));
            }
            Some(source) => Some(secret::key(source)?),
            None => self.signing.read()?,
        };
        output::warn_of_api(self.coord.as_str());
        options.piece_bytes = self.piece.bytes;
        options.length = input.length;
        options.always_manifest = true;
        options.if_tip = self.condition.if_tip;
        let has_type = self.headers.pairs()?.iter().any(|header| header.0 == "Content-Type");
        let mut client = login.connect()?;
        let mut plex = self.headers.apply(client.next_version(&self.coord)?)?;
        if !has_type {
            plex = plex.header("Content-Type", content_type(self.coord.key()));
        }
        let mut writer = client.write_content(plex, &options)?;
        io::copy(&mut BufReader::with_capacity(256 << 10, input.reader), &mut writer)
            .map_err(Failure::at(input.name))?;
        output::rows(writer.finish()?)
    }
}
