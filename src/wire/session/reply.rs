//! Answers, and the checks that they pass.

use bytes::Bytes;

use super::Error;
use crate::packet::{Hash, Head, NullPacket, Packet, Prefix, Urc, Version, checked_text};
use crate::sign::{Claim, verify_packet};
use crate::wire::{Hello, Response};

/// A successful answer: a Null packet, or a packet whose hashes and signature are right.
#[derive(Debug, Clone)]
pub struct Reply(Body);

#[derive(Debug, Clone)]
enum Body {
    Null { bytes: Bytes, head_len: usize },
    Packet(Packet),
}

impl Reply {
    pub(crate) fn check(bytes: Bytes) -> Result<Self, Error> {
        match Response::parse(&bytes).map_err(Error::BadPacket)? {
            Response::Refused(refusal) => Err(Error::Refused(refusal)),
            Response::Ok(null) => {
                Ok(Self(Body::Null { head_len: bytes.len() - null.data.len(), bytes }))
            }
            Response::Packet(_) => Self::check_packet(bytes),
        }
    }

    pub(super) fn check_packet(bytes: Bytes) -> Result<Self, Error> {
        let packet = Packet::parse(bytes).map_err(Error::BadPacket)?;
        verify_packet(&packet).map_err(|_| Error::BadSignature)?;
        Ok(Self(Body::Packet(packet)))
    }

    /// The data.
    pub fn data(&self) -> &[u8] {
        match &self.0 {
            Body::Null { bytes, head_len } => &bytes[*head_len..],
            Body::Packet(packet) => packet.data(),
        }
    }

    /// The first value of a Null packet's header, or of a Plex's extra header.
    pub fn header(&self, name: &str) -> Option<&str> {
        match &self.0 {
            Body::Null { bytes, .. } => NullPacket::parse(bytes).ok()?.headers.get(name),
            Body::Packet(packet) => packet.head().headers().get(name),
        }
    }

    /// The answer as a Blob, Plex or Seal, if it is one.
    pub fn packet(&self) -> Option<&Packet> {
        match &self.0 {
            Body::Null { .. } => None,
            Body::Packet(packet) => Some(packet),
        }
    }

    /// The data's lines, if it is text without control characters.
    pub fn rows(&self) -> Result<impl Iterator<Item = &str>, Error> {
        let text = checked_text(self.data())
            .map_err(|_| Error::WrongAnswer("its rows are not plain text".into()))?;
        Ok(text.split_terminator('\n'))
    }

    pub(crate) fn into_hello(self) -> Result<Hello, Error> {
        let Body::Null { bytes, .. } = self.0 else {
            return Err(Error::WrongAnswer("HELLO was not answered by a Null packet".into()));
        };
        NullPacket::parse(&bytes).and_then(|null| Hello::parse(&null)).map_err(Error::BadPacket)
    }

    pub(crate) fn into_packet(self, asked: &Urc) -> Result<Packet, Error> {
        let Body::Packet(packet) = self.0 else {
            return Err(Error::WrongAnswer(format!("asked for {asked}, and got a Null packet")));
        };
        check_match(asked, &packet.head())?;
        Ok(packet)
    }

    pub(crate) fn into_head(self, asked: &Urc) -> Result<PacketHead, Error> {
        let bytes = self.data();
        let head = Head::parse(bytes).map_err(Error::BadPacket)?;
        if head.frame.head_len != bytes.len() {
            return Err(Error::WrongAnswer("bytes follow the head".into()));
        }
        if head.frame.data_len == 0 {
            head.check_hashes(bytes).map_err(Error::BadPacket)?;
        }
        if Claim::of(&head).is_some_and(|claim| !claim.is_signature_valid()) {
            return Err(Error::BadSignature);
        }
        check_match(asked, &head)?;
        Ok(PacketHead(bytes.into()))
    }

    pub(crate) fn hashes(&self) -> Result<Vec<Hash>, Error> {
        self.rows()?.map(|row| row.parse().map_err(Error::BadPacket)).collect()
    }

    /// Checks that STORE's answer names exactly the layers that were sent.
    pub(crate) fn confirm(&self, sent: Vec<Hash>) -> Result<Vec<Hash>, Error> {
        match self.hashes()? {
            stored if stored == sent => Ok(stored),
            stored => Err(wrong_hashes(&stored)),
        }
    }
}

pub(crate) fn wrong_hashes(stored: &[Hash]) -> Error {
    let shown = &stored[..stored.len().min(4)];
    Error::WrongAnswer(format!("it claims to have stored {shown:?}, which is not what was sent"))
}

pub(crate) fn version_under(prefix: &Prefix, row: &str) -> Result<Version, Error> {
    match row.parse().map_err(Error::BadPacket)? {
        version if prefix.covers(row) => Ok(version),
        version => Err(Error::WrongAnswer(format!("{version} is not under {prefix}"))),
    }
}

fn check_match(asked: &Urc, head: &Head<'_>) -> Result<(), Error> {
    if asked.matches(head) {
        return Ok(());
    }
    let got = head.version().map_or(head.hash().to_string(), |version| version.to_string());
    Err(Error::WrongAnswer(format!("asked for {asked}, and got {got}")))
}

/// A packet's bytes up to and including the blank line.
///
/// It matches the address that was asked for, and a Seal's signature is right for the Plex hash
/// that it claims. Hashes cover the data, so they are checked only if there is none. Otherwise
/// the headers are the server's word.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PacketHead(Box<[u8]>);

impl PacketHead {
    /// The parsed head.
    pub fn head(&self) -> Head<'_> {
        Head::parse(&self.0).expect("a PacketHead was parsed when it was made")
    }

    /// The bytes.
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}
