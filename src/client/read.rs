//! The commands that read.

use super::channel::blocking;
use super::{Client, Error, PacketHead, commands};
use crate::packet::{Packet, Urc, Verifier};
use crate::wire::{Command, Hello};

impl Client {
    /// Asks the endpoint what it is and what it offers.
    pub fn hello(&mut self) -> Result<Hello, Error> {
        blocking(commands::hello(self))
    }

    /// The packet at an address, which may be a manifest or a deletion mark.
    pub fn get(&mut self, address: &Urc) -> Result<Packet, Error> {
        blocking(commands::get(self, address))
    }

    /// Pipelines [`Self::get`], as [`Self::call_many`] does.
    pub fn get_many(
        &mut self,
        addresses: impl IntoIterator<Item = Urc>,
    ) -> impl Iterator<Item = Result<Packet, Error>> {
        self.pipelined(addresses.into_iter().map(asking(Command::Get)))
            .map(|(address, reply)| reply?.into_packet(&address))
    }

    /// As [`Self::get`], but a tip that is a deletion mark is [`Error::Deleted`]. With a `signer`,
    /// only versions that it sealed count, so nobody else can hide or replace them.
    pub fn resolve(&mut self, address: &Urc, signer: Option<Verifier>) -> Result<Packet, Error> {
        blocking(commands::resolve(self, address, signer))
    }

    /// The head of the packet at an address.
    pub fn headers(&mut self, address: &Urc) -> Result<PacketHead, Error> {
        blocking(commands::headers(self, address))
    }

    /// See [`commands::presence`].
    pub(super) fn presence(&mut self, addresses: &[Urc]) -> Result<Vec<commands::Presence>, Error> {
        blocking(commands::presence(self, addresses))
    }

    /// Pipelines [`Self::headers`], as [`Self::call_many`] does.
    pub fn headers_many(
        &mut self,
        addresses: impl IntoIterator<Item = Urc>,
    ) -> impl Iterator<Item = Result<PacketHead, Error>> {
        self.pipelined(addresses.into_iter().map(asking(Command::Headers)))
            .map(|(address, reply)| reply?.into_head(&address))
    }
}

fn asking(command: Command) -> impl Fn(Urc) -> (Urc, Command, String) {
    move |address| {
        let argument = address.to_string();
        (address, command, argument)
    }
}
