//! One function for each parser of untrusted bytes. Each panics if its input breaks a property.

mod packets;
mod release;
mod text;

pub use crate::store::fuzz::record;
pub use crate::wire::quib::fuzz::quib;
pub use packets::{packet, trailer};
pub use release::release;
pub use text::{acl, add, urc};
