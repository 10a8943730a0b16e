//! HELLO, GET and HEADERS.

use super::call::call;
use crate::client::channel::Channel;
use crate::client::{Error, PacketHead};
use crate::packet::{Layer, Packet, Urc, Verifier};
use crate::wire::{Command, Hello};

pub(in crate::client) async fn hello(channel: &mut impl Channel) -> Result<Hello, Error> {
    call(channel, Command::Hello, b"", None).await?.into_hello()
}

pub(in crate::client) async fn get(
    channel: &mut impl Channel,
    address: &Urc,
) -> Result<Packet, Error> {
    call(channel, Command::Get, address.to_string().as_bytes(), None).await?.into_packet(address)
}

pub(in crate::client) async fn headers(
    channel: &mut impl Channel,
    address: &Urc,
) -> Result<PacketHead, Error> {
    call(channel, Command::Headers, address.to_string().as_bytes(), None).await?.into_head(address)
}

pub(in crate::client) async fn resolve(
    channel: &mut impl Channel,
    address: &Urc,
    signer: Option<Verifier>,
) -> Result<Packet, Error> {
    let unsigned = |signer| Error::NotSignedBy { address: address.clone().into(), signer };
    let packet = match (get(channel, &narrowed(address, signer)).await, signer) {
        (Err(error), Some(signer)) if error.is_absent() => {
            headers(channel, address).await?;
            return Err(unsigned(signer));
        }
        (result, _) => result?,
    };
    let head = packet.head();
    let sealed_by = head.seal.and_then(|seal| seal.signer.verifier());
    match (signer, address) {
        (Some(signer), _) if sealed_by != Some(signer) => Err(unsigned(signer)),
        (_, Urc::Name(coordinate, selector))
            if selector.hash.is_none() && head.is_deletion_mark() =>
        {
            Err(Error::Deleted(coordinate.clone()))
        }
        _ => Ok(packet),
    }
}

/// The address of `signer`'s tip, where `address` leaves the signer open.
pub(in crate::client) fn narrowed(address: &Urc, signer: Option<Verifier>) -> Urc {
    match (address, signer) {
        (Urc::Name(coordinate, selector), Some(signer))
            if matches!(selector.layer, Layer::Any | Layer::Seal) =>
        {
            Urc::Name(coordinate.clone(), Layer::SealBy(signer).into())
        }
        _ => address.clone(),
    }
}
