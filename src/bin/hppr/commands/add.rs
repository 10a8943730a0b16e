use hppr::packet::Coordinate;

use crate::failure::Failure;
use crate::login::Login;
use crate::output;
use crate::packet_args::{Condition, ExtraHeaders};
use crate::secret::SigningKey;

/// Store standard input as a new version, and print its hashes
#[derive(clap::Args)]
pub struct Add {
    /// //group/api//key. Without it and without headers, the data is stored as a Blob
    coord: Option<Coordinate>,
    #[command(flatten)]
    headers: ExtraHeaders,
    /// Have the repository seal it with its own key
    #[arg(long, value_name = "ring0", value_parser = ["ring0"], conflicts_with = "key")]
    #[arg(hide_possible_values = true)]
    seal_by: Option<String>,
    #[command(flatten)]
    signing: SigningKey,
    #[command(flatten)]
    condition: Condition,
}

impl Add {
    pub fn run(self, login: &Login) -> Result<(), Failure> {
        let key = self.signing.read()?;
        let mut headers = self.headers.pairs()?;
        self.coord.iter().for_each(|at| output::warn_of_api(at.as_str()));
        headers
            .iter()
            .filter(|it| it.0 == "API")
            .for_each(|it| output::warn_of_api(&format!("//u/{}", it.1)));
        let mut client = login.connect()?;
        if let (Some(key), Some(at), Some(if_tip)) = (&key, &self.coord, self.condition.if_tip) {
            let data = output::packet_data()?;
            let plex = self.headers.apply(client.next_version(at)?)?;
            return output::rows(client.store_if(&key.seal_new(&plex, &data)?, if_tip)?);
        }
        if let Some(key) = &key {
            let packet = self.headers.build(self.coord.as_ref(), Some(key), output::packet_data)?;
            return output::rows(client.store(&packet)?);
        }
        if let Some(at) = &self.coord {
            let parts = [("Group", at.group()), ("API", at.api()), ("Key", at.key())];
            if headers.iter().any(|header| parts.iter().any(|part| part.0 == header.0)) {
                return Err(Failure::usage("the coordinate gives Group, API and Key already"));
            }
            headers.extend(parts);
        }
        headers.extend(self.seal_by.as_deref().map(|signer| ("Seal-By", signer)));
        let data = output::packet_data()?;
        output::rows(match self.condition.if_tip {
            Some(if_tip) => client.add_if(&headers, &data, if_tip)?,
            None => client.add(&headers, &data)?,
        })
    }
}
