//! What a cache edge's commands need of its origins. An origin is named by the place of its route.

use std::net::IpAddr;
use std::pin::Pin;

use crate::packet::{Hash, Prefix, Urc};
use crate::store::Stored;
use crate::wire::Refusal;

pub(crate) type Pending<'a, T> = Pin<Box<dyn Future<Output = Result<T, Refusal>> + 'a>>;

/// One shard's way to the packets of origins. Each that it gives has its large data attached.
pub(crate) trait RemoteSource {
    /// See [`super::source::PacketSource::cached_tip`].
    fn cached_tip(&self, text: &str) -> Option<Stored>;

    /// The packet with this hash, if it is at hand.
    fn cached_packet(&self, hash: Hash) -> Option<Stored>;

    fn find(&self, wanted: Wanted) -> Pending<'_, Option<Stored>>;

    /// A counter, and its value for as long as the answer for `address` stays the same. `None`
    /// while the origin would not tell of a change.
    fn generation(&self, origin: usize, address: &Urc) -> Option<(u64, u64)>;

    fn is_current(&self, origin: usize, generation: (u64, u64)) -> bool;

    /// Begins to fetch what will be asked for next.
    fn read_ahead(&self, wanted: Wanted);

    fn page(&self, origin: usize, request: PageRequest) -> Pending<'_, Page>;
}

pub(crate) struct Wanted {
    pub(crate) address: Urc,
    /// Those that may be asked for it.
    pub(crate) origins: Vec<usize>,
    /// The length that a manifest gives it, if it is wanted as a piece.
    pub(crate) piece_len: Option<u64>,
    pub(crate) asker: Asker,
}

/// Whose request causes a fetch, for the limits on those.
#[derive(Clone, Copy, Default)]
pub(crate) struct Asker {
    pub(crate) address: Option<IpAddr>,
    pub(crate) is_datagram: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Listing {
    Children,
    Tips,
    Versions,
}

#[derive(Clone)]
pub(crate) struct PageRequest {
    pub(crate) listing: Listing,
    pub(crate) prefix: Prefix,
    /// Empty for the first page. LIST's row `//` is `/` here, and in the page.
    pub(crate) after: String,
    /// An origin may give more.
    pub(crate) limit: usize,
}

/// Rising rows. Only the last page can be empty.
#[derive(Clone, Default)]
pub(crate) struct Page {
    pub(crate) rows: Vec<String>,
    pub(crate) has_more: bool,
}
