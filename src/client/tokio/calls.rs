//! The commands that have one response.

use futures_util::Stream;
use futures_util::stream::unfold;

use super::Client;
use crate::client::commands::{self, Member, Pages};
use crate::client::{Error, PacketHead, Reply};
use crate::packet::{Coordinate, Hash, Packet, PlexBuilder, Prefix, Urc, Verifier, Version};
use crate::sign::SecretKey;
use crate::wire::{Command, Hello, IfTip};

impl Client {
    /// Sends any command that has one response. See the [blocking one](crate::client::Client::call).
    pub async fn call(&self, command: Command, argument: &[u8]) -> Result<Reply, Error> {
        commands::call(&mut self.caller(), command, argument, None).await
    }

    /// Asks the endpoint what it is and what it offers.
    pub async fn hello(&self) -> Result<Hello, Error> {
        commands::hello(&mut self.caller()).await
    }

    /// The packet at an address, which may be a manifest or a deletion mark.
    pub async fn get(&self, address: &Urc) -> Result<Packet, Error> {
        commands::get(&mut self.caller(), address).await
    }

    /// As [`Self::get`], without deletion marks and for one signer. See the [blocking one](crate::client::Client::resolve).
    pub async fn resolve(&self, address: &Urc, signer: Option<Verifier>) -> Result<Packet, Error> {
        commands::resolve(&mut self.caller(), address, signer).await
    }

    /// The head of the packet at an address.
    pub async fn headers(&self, address: &Urc) -> Result<PacketHead, Error> {
        commands::headers(&mut self.caller(), address).await
    }

    /// The names one level below `folder`. Each but a final hash ends in `/`.
    pub async fn list(&self, folder: &Prefix) -> Result<Vec<String>, Error> {
        commands::list(&mut self.caller(), folder).await
    }

    /// The tip of each coordinate under `prefix`, deletion marks included.
    pub async fn tips(&self, prefix: &Prefix) -> Result<Vec<Version>, Error> {
        commands::tips(&mut self.caller(), prefix).await
    }

    /// Every version under `prefix`, in the order of their addresses.
    pub async fn versions(&self, prefix: &Prefix) -> Result<Vec<Version>, Error> {
        commands::versions(&mut self.caller(), prefix).await
    }

    /// A group's members with delegation followed, by the list that the repository sealed.
    pub async fn members(&self, group: &str) -> Result<Vec<Member>, Error> {
        commands::members(&mut self.caller(), group).await
    }

    /// As [`Self::members`], starting from the list at this address.
    pub async fn members_at(&self, list: &Urc) -> Result<Vec<Member>, Error> {
        commands::members_at(&mut self.caller(), list).await
    }

    /// Stores a finished packet, and gives its hashes, outermost first.
    pub async fn store(&self, packet: &Packet) -> Result<Vec<Hash>, Error> {
        commands::store(&mut self.caller(), packet, None).await
    }

    /// Stores a version only if its key's tip is as `if_tip` says. See the [blocking one](crate::client::Client::store_if).
    pub async fn store_if(&self, packet: &Packet, if_tip: IfTip) -> Result<Vec<Hash>, Error> {
        commands::store(&mut self.caller(), packet, Some(if_tip)).await
    }

    /// Stores a Plex or Seal whose inner packet the repository has. See [`Packet::thin`].
    pub async fn store_thin(&self, thin: &[u8]) -> Result<Vec<Hash>, Error> {
        commands::store_thin(&mut self.caller(), thin, None).await
    }

    /// [`Self::store_thin`], on the condition of [`Self::store_if`].
    pub async fn store_thin_if(&self, thin: &[u8], if_tip: IfTip) -> Result<Vec<Hash>, Error> {
        commands::store_thin(&mut self.caller(), thin, Some(if_tip)).await
    }

    /// Has the server build and store a packet. See the [blocking one](crate::client::Client::add).
    pub async fn add(&self, headers: &[(&str, &str)], data: &[u8]) -> Result<Vec<Hash>, Error> {
        commands::add(&mut self.caller(), headers, data, None).await
    }

    /// [`Self::add`], on a condition. See the [blocking one](crate::client::Client::add_if).
    pub async fn add_if(
        &self,
        headers: &[(&str, &str)],
        data: &[u8],
        if_tip: IfTip,
    ) -> Result<Vec<Hash>, Error> {
        commands::add(&mut self.caller(), headers, data, Some(if_tip)).await
    }

    /// Hides a key behind a deletion mark, sealed by `key` if one is given. Its versions stay.
    pub async fn delete(
        &self,
        coordinate: &Coordinate,
        key: Option<&SecretKey>,
    ) -> Result<Vec<Hash>, Error> {
        commands::delete(&mut self.caller(), coordinate, key).await
    }

    /// [`Self::delete`], on a condition. See the [blocking one](crate::client::Client::delete_if).
    pub async fn delete_if(
        &self,
        coordinate: &Coordinate,
        key: Option<&SecretKey>,
        if_tip: IfTip,
    ) -> Result<Vec<Hash>, Error> {
        commands::delete_if(&mut self.caller(), coordinate, key, if_tip).await
    }

    /// Stores a Seal on the authority of its signer. See the [blocking one](crate::client::Client::ingest).
    pub async fn ingest(&self, seal: &Packet) -> Result<Vec<Hash>, Error> {
        commands::ingest(&mut self.caller(), seal).await
    }

    /// Takes a Plex or Seal out of the index, which only ring0 may. It stays readable by hash.
    pub async fn detach(&self, hash: Hash) -> Result<(), Error> {
        commands::detach(&mut self.caller(), hash).await
    }

    /// Detaches every version of a key. See the [blocking one](crate::client::Client::detach_all_versions).
    pub async fn detach_all_versions(
        &self,
        coordinate: &Coordinate,
    ) -> Result<Vec<Version>, Error> {
        commands::detach_all_versions(&mut self.caller(), coordinate).await
    }

    /// Starts a version that is dated now, or just after the present tip if that is later.
    pub async fn next_version(&self, coordinate: &Coordinate) -> Result<PlexBuilder, Error> {
        commands::next_version(&mut self.caller(), coordinate).await
    }

    /// As [`Self::list`], with one page in memory. It ends after an error.
    pub fn list_pages(
        &self,
        folder: &Prefix,
    ) -> impl Stream<Item = Result<Vec<String>, Error>> + Send + Unpin + use<> {
        self.pages(Pages::of_names(folder))
    }

    /// As [`Self::tips`], with one page in memory. It ends after an error.
    pub fn tips_pages(
        &self,
        prefix: &Prefix,
    ) -> impl Stream<Item = Result<Vec<Version>, Error>> + Send + Unpin + use<> {
        self.pages(Pages::of_tips(prefix))
    }

    fn pages<T: Send>(
        &self,
        pages: Pages<T>,
    ) -> impl Stream<Item = Result<Vec<T>, Error>> + Send + Unpin + use<T> {
        Box::pin(unfold((pages, self.caller()), |(mut pages, mut caller)| async move {
            Some((pages.next(&mut caller).await?, (pages, caller)))
        }))
    }
}
