//! Any command that has one response.

use crate::client::channel::Channel;
use crate::client::pipeline::Pipeline;
use crate::client::{Error, Reply};
use crate::wire::{Command, IfTip};

pub(in crate::client) async fn call(
    channel: &mut impl Channel,
    command: Command,
    argument: &[u8],
    if_tip: Option<IfTip>,
) -> Result<Reply, Error> {
    Pipeline::new(channel).call((), command, argument, if_tip).await
}
