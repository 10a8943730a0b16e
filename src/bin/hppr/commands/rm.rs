use hppr::packet::Coordinate;

use crate::failure::Failure;
use crate::login::Login;
use crate::output;
use crate::packet_args::Condition;
use crate::secret::SigningKey;

/// Hide a key behind a deletion mark. Its versions stay
#[derive(clap::Args)]
pub struct Rm {
    /// //group/api//key
    coord: Coordinate,
    #[command(flatten)]
    signing: SigningKey,
    #[command(flatten)]
    condition: Condition,
}

impl Rm {
    pub fn run(self, login: &Login) -> Result<(), Failure> {
        output::warn_of_api(self.coord.as_str());
        let key = self.signing.read()?;
        let mut client = login.connect()?;
        output::rows(match self.condition.if_tip {
            Some(if_tip) => client.delete_if(&self.coord, key.as_ref(), if_tip)?,
            None => client.delete(&self.coord, key.as_ref())?,
        })
    }
}
