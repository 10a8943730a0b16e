//! The one interface through which commands read.

use bytes::Bytes;

use super::cursor::ParsedCursor;
use crate::access::{Expansion, Grant};
use crate::packet::{Coordinate, Hash, PlexHead, Prefix, Selector, Urc, Version};
use crate::store::{FileSpan, FoundTip, StoreError, Stored};
use crate::wire::Refusal;

/// Why a packet is wanted by its hash, which tells a cache edge where to look.
#[derive(Clone, Copy)]
pub(crate) enum Purpose<'a> {
    Read(Grant<'a>),
    /// A manifest, or one inside it, links to it.
    Piece {
        of: &'a Stored,
        len: u64,
    },
}

/// Where packets and names come from. It withholds nothing: the commands check the rights.
///
/// A visitor gives false to end a listing.
pub(crate) trait PacketSource {
    /// The packet that [`Self::tip`] would name without a selector, if `text` is a coordinate and
    /// that is at hand.
    fn cached_tip(&self, text: &str) -> Option<Stored>;

    /// The Blob with this hash, if that is at hand.
    fn cached_blob(&self, hash: Hash) -> Option<Stored>;

    /// The newest version that `selector` picks.
    async fn tip(
        &self,
        coordinate: &Coordinate,
        selector: &Selector,
    ) -> Result<Option<FoundTip>, StoreError>;

    /// The packet that [`Self::tip`] has named.
    async fn tip_packet(
        &self,
        coordinate: &Coordinate,
        tip: FoundTip,
    ) -> Result<Option<Stored>, StoreError>;

    /// The packet with this hash, indexed or detached.
    async fn packet(&self, hash: Hash, purpose: Purpose<'_>) -> Result<Option<Stored>, StoreError>;

    /// Whether a read may have to wait for another server.
    fn is_remote(&self) -> bool {
        false
    }

    /// Begins to get a packet that is far away, and will be asked for next.
    fn read_ahead(&self, _address: &Urc, _grant: Grant<'_>) {}

    /// The data of a packet whose data is large.
    async fn data(&self, stored: &Stored) -> Result<FileSpan, StoreError>;

    /// Visits the children of a folder that sort after `after`. LIST's row `//` is `/` here.
    async fn children(
        &self,
        folder: &Prefix,
        after: &str,
        visit: impl FnMut(&str) -> Result<bool, Refusal>,
    ) -> Result<(), Refusal>;

    /// Visits the address of each tip under `prefix`, or of every version, in order.
    async fn versions(
        &self,
        prefix: Prefix,
        all_versions: bool,
        after: Option<&Version>,
        visit: impl FnMut(&str) -> Result<bool, Refusal>,
    ) -> Result<(), Refusal>;

    /// The members that the list with this head leads to.
    async fn members(&self, list: Bytes) -> Expansion;

    /// Whether `version` is indexed, or without one, whether the Blob `hash` is stored.
    async fn has(&self, hash: Hash, version: Option<&Version>) -> Result<bool, StoreError>;

    /// Whether a packet and its data seem readable, at the cost of at most `budget` bytes.
    async fn seems_intact(&self, hash: Hash, budget: &mut usize) -> Result<bool, StoreError>;

    /// As [`Self::seems_intact`], for a packet whose head has been read.
    async fn has_intact_data(
        &self,
        stored: &Stored,
        budget: &mut usize,
    ) -> Result<bool, StoreError>;

    fn is_known_damaged(&self, hash: Hash) -> bool;

    /// Whether a packet that is found by its hash must be hidden all the same.
    async fn is_withdrawn(&self, stored: &Stored) -> Result<bool, StoreError>;

    /// Fails if something at or under `address` may exist although this source lacks it.
    fn check_complete(&self, address: &str) -> Result<(), Refusal>;

    /// Fails while some packets that this source has are out of reach.
    fn check_reachable(&self) -> Result<(), StoreError>;

    /// Whether it is sure that no other version of the key is dated in the same second.
    async fn is_alone_in_its_second(&self, plex: &PlexHead<'_>) -> Result<bool, StoreError>;

    /// Fails unless `prefix` can be watched, from the cursor with this epoch and number if any.
    fn check_watch(
        &self,
        prefix: &Prefix,
        cursor: Option<ParsedCursor<'_>>,
    ) -> Result<Option<u64>, Refusal>;
}
