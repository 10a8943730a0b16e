use std::path::PathBuf;

use hppr::wire::IfTip;

use crate::failure::Failure;
use crate::login::Login;
use crate::output;
use crate::packet_args::Condition;
use crate::packet_input::{PacketInput, print_hashes};

/// Store finished packets, and print their hashes
#[derive(clap::Args)]
pub struct Store {
    /// Packets back to back, of which the last may be thin. '-' is standard input
    #[arg(default_value = "-")]
    file: PathBuf,
    #[command(flatten)]
    condition: Condition,
}

impl Store {
    pub fn run(self, login: &Login) -> Result<(), Failure> {
        let mut input = PacketInput::open(&self.file)?;
        if let Some(if_tip) = self.condition.if_tip {
            return store_one(input, if_tip, login);
        }
        let mut client = login.connect()?;
        let printed = print_hashes(client.store_many(&mut input))?;
        match input.finish()? {
            Some(thin) => printed.and(output::rows(client.store_thin(&thin)?)),
            None => printed,
        }
    }
}

/// The input is read to its end first, so that nothing is stored of one with several packets.
fn store_one(mut input: PacketInput, if_tip: IfTip, login: &Login) -> Result<(), Failure> {
    let packets = Vec::from_iter(input.by_ref().take(2));
    output::rows(match (&packets[..], input.finish()?) {
        ([packet], None) => login.connect()?.store_if(packet, if_tip)?,
        ([], Some(thin)) => login.connect()?.store_thin_if(&thin, if_tip)?,
        _ => return Err(Failure::usage("--if-tip takes one packet, and the input has more")),
    })
}
