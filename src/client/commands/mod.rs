//! What each command sends, and how its answer is checked, for both clients. Their public methods
//! say what each one means.

mod add;
mod call;
mod listing;
mod presence;
mod read;
mod versions;
mod write;

pub(super) use add::add;
pub(super) use call::call;
pub use listing::Member;
pub(super) use listing::{Pages, list, members, members_at, tips, version_page, versions};
pub(super) use presence::{Presence, is_damage, is_lacking, presence};
pub(super) use read::{get, headers, hello, narrowed, resolve};
pub(super) use versions::{build, is_signed_as_asked, is_tip, layers, next_version};
pub(super) use write::{
    confirm_stream_end, delete, delete_if, detach, detach_all_versions, ingest, store, store_thin,
};
