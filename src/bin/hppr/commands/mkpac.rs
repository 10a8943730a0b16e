use hppr::packet::Coordinate;

use crate::failure::Failure;
use crate::output;
use crate::packet_args::ExtraHeaders;
use crate::secret::SigningKey;

/// Build a packet from standard input, without a repository
#[derive(clap::Args)]
#[command(override_usage = "hppr mkpac [OPTIONS] [blob|plex|seal] [COORD]")]
pub struct Mkpac {
    /// //group/api//key. Without it, the packet is a Blob. The kind that is expected may come first
    #[arg(value_name = "COORD", num_args = 0..=2)]
    words: Vec<String>,
    #[command(flatten)]
    headers: ExtraHeaders,
    #[command(flatten)]
    signing: SigningKey,
}

impl Mkpac {
    pub fn run(self) -> Result<(), Failure> {
        let is_kind = |word: &&String| ["blob", "plex", "seal"].contains(&word.as_str());
        let kind = self.words.first().filter(is_kind);
        let coord: Option<Coordinate> = match &self.words[usize::from(kind.is_some())..] {
            [] => None,
            [text] => Some(text.parse().map_err(Failure::usage)?),
            _ => {
                return Err(Failure::usage(
                    "give one coordinate, and before it only blob, plex or seal",
                ));
            }
        };
        let key = self.signing.read()?;
        match (kind.map(String::as_str), &coord, &key) {
            (None, ..)
            | (Some("blob"), None, None)
            | (Some("plex"), Some(_), None)
            | (Some("seal"), Some(_), Some(_)) => {}
            _ => {
                return Err(Failure::usage(
                    "a blob takes no coordinate, a plex takes one, and a seal takes -k too",
                ));
            }
        }
        coord.iter().for_each(|at| output::warn_of_api(at.as_str()));
        let packet = self.headers.build(coord.as_ref(), key.as_ref(), output::packet_data)?;
        output::bytes(packet.bytes())
    }
}
