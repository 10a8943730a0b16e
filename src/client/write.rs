//! The commands that write. Each that stores gives the stored hashes, outermost first.

use super::channel::blocking;
use super::commands::{self, layers};
use super::{Client, Error};
use crate::packet::{Coordinate, Hash, Packet, PlexBuilder, Version};
use crate::sign::SecretKey;
use crate::wire::{Command, IfTip};

impl Client {
    /// Stores a finished packet.
    pub fn store(&mut self, packet: &Packet) -> Result<Vec<Hash>, Error> {
        blocking(commands::store(self, packet, None))
    }

    /// Stores a Plex or Seal only if its key's tip is as `if_tip` says, and otherwise fails with an
    /// error that [is a conflict](Error::is_conflict). Of writers that race from one tip, one wins.
    ///
    /// The packet must be dated after the tip, as [`Self::next_version`] does. If the answer is
    /// lost, call it again with the same packet: one that is stored already succeeds.
    ///
    /// A server without [`IfTip::EXTENSION`] is sent nothing, and gives [`Error::Unsupported`].
    pub fn store_if(&mut self, packet: &Packet, if_tip: IfTip) -> Result<Vec<Hash>, Error> {
        blocking(commands::store(self, packet, Some(if_tip)))
    }

    /// Pipelines [`Self::store`], as [`Self::call_many`] does.
    pub fn store_many(
        &mut self,
        packets: impl IntoIterator<Item = Packet>,
    ) -> impl Iterator<Item = Result<Vec<Hash>, Error>> {
        let request = |packet: Packet| (layers(&packet), Command::Store, packet.bytes().clone());
        self.pipelined(packets.into_iter().map(request)).map(|(sent, reply)| reply?.confirm(sent))
    }

    /// Stores a Plex or Seal whose inner packet the repository has. See [`Packet::thin`].
    pub fn store_thin(&mut self, thin: &[u8]) -> Result<Vec<Hash>, Error> {
        blocking(commands::store_thin(self, thin, None))
    }

    /// [`Self::store_thin`], on the condition of [`Self::store_if`].
    pub fn store_thin_if(&mut self, thin: &[u8], if_tip: IfTip) -> Result<Vec<Hash>, Error> {
        blocking(commands::store_thin(self, thin, Some(if_tip)))
    }

    /// Has the server build and store a packet. `headers` may hold `Group`, `API`, `Key`, `TAI`,
    /// `Seal-By` and extra headers. Each returned hash that they determine is checked.
    pub fn add(&mut self, headers: &[(&str, &str)], data: &[u8]) -> Result<Vec<Hash>, Error> {
        blocking(commands::add(self, headers, data, None))
    }

    /// [`Self::add`], on the condition of [`Self::store_if`]. Without a `TAI` header the server
    /// dates the version after the tip.
    ///
    /// If the answer is lost, a second call builds another version, and conflicts with the first if
    /// that was stored. Read the tip to find out, or use [`Self::store_if`] or [`Self::connect_any`].
    pub fn add_if(
        &mut self,
        headers: &[(&str, &str)],
        data: &[u8],
        if_tip: IfTip,
    ) -> Result<Vec<Hash>, Error> {
        blocking(commands::add(self, headers, data, Some(if_tip)))
    }

    /// Hides a key behind a deletion mark, sealed by `key` if one is given. Its versions stay.
    pub fn delete(
        &mut self,
        coordinate: &Coordinate,
        key: Option<&SecretKey>,
    ) -> Result<Vec<Hash>, Error> {
        blocking(commands::delete(self, coordinate, key))
    }

    /// [`Self::delete`], on the condition of [`Self::store_if`]. With [`IfTip::None`] it marks a
    /// key that has no version.
    pub fn delete_if(
        &mut self,
        coordinate: &Coordinate,
        key: Option<&SecretKey>,
        if_tip: IfTip,
    ) -> Result<Vec<Hash>, Error> {
        blocking(commands::delete_if(self, coordinate, key, if_tip))
    }

    /// Fails early for a write that takes several requests. It connects if it has to.
    pub(super) fn check_condition(&mut self, if_tip: IfTip) -> Result<(), Error> {
        self.driver_for(Command::Store)?.session.peer.check_condition(if_tip)
    }

    /// Stores a Seal on the authority of its signer, who must be a member of the group that it
    /// names. The client's own identity counts for nothing.
    pub fn ingest(&mut self, seal: &Packet) -> Result<Vec<Hash>, Error> {
        blocking(commands::ingest(self, seal))
    }

    /// Pipelines [`Self::ingest`], as [`Self::call_many`] does.
    pub fn ingest_many(
        &mut self,
        seals: impl IntoIterator<Item = Packet>,
    ) -> impl Iterator<Item = Result<Vec<Hash>, Error>> {
        let request = |seal: Packet| (layers(&seal), Command::Ingest, seal.bytes().clone());
        self.pipelined(seals.into_iter().map(request)).map(|(sent, reply)| reply?.confirm(sent))
    }

    /// Takes a Plex or Seal out of the index, which only ring0 may. It stays readable by hash.
    pub fn detach(&mut self, hash: Hash) -> Result<(), Error> {
        blocking(commands::detach(self, hash))
    }

    /// Detaches every version of a key, and gives them. The oldest goes first, so that no older
    /// one ever becomes the tip. It stops at the first that the server refuses.
    pub fn detach_all_versions(&mut self, coordinate: &Coordinate) -> Result<Vec<Version>, Error> {
        blocking(commands::detach_all_versions(self, coordinate))
    }

    /// Starts a version that is dated now, or just after the present tip if that is later.
    pub fn next_version(&mut self, coordinate: &Coordinate) -> Result<PlexBuilder, Error> {
        blocking(commands::next_version(self, coordinate))
    }
}
