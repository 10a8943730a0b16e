use bytes::Bytes;

use crate::packet::{Coordinate, Selector};

/// Configuration that is there, or may be, and that cannot be read now.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Unreadable;

/// Where configuration is read from.
pub(crate) trait Source {
    /// The head of a tip.
    fn tip(
        &self,
        coordinate: &Coordinate,
        selector: &Selector,
    ) -> Result<Option<Bytes>, Unreadable>;
}
