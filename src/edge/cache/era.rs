//! What tells whether something cached is still the origin's word.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

/// A stretch of one origin's feed without a gap or a change of rules. What was fetched in the
/// present one is right until the feed says otherwise. No two origins share one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Era(pub(super) u32);

impl Era {
    /// Before every other. It is all that a Blob needs, and it never vouches for anything else.
    pub(super) const NONE: Self = Self(0);

    /// For what is fetched during this era while the feed is down. It is never the present one.
    pub(super) fn unwatched(self) -> Self {
        Self(self.0.saturating_sub(1))
    }
}

pub(super) struct Eras(AtomicU32);

impl Eras {
    pub(super) fn after(latest: Era) -> Self {
        Self(latest.0.into())
    }

    pub(super) fn next(&self) -> Era {
        Era(self.0.fetch_add(2, Relaxed).wrapping_add(2))
    }
}
