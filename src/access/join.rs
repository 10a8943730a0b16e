//! Who may read the answer to a join request.

use super::policy::Policy;
use crate::packet::{Coordinate, PacketError, Verifier};

const FOLDER: &str = "//repo/admin/request//join/";
/// In a reply, each key that it answers. Their requests may have been cleared.
pub(crate) const REQUESTER_HEADER: &str = "Requester";

pub(crate) fn request_coordinate(name: &str) -> Result<Coordinate, PacketError> {
    Coordinate::new("repo", "admin/request", &format!("join/{name}"))
}

pub(crate) fn reply_coordinate(name: &str) -> Result<Coordinate, PacketError> {
    request_coordinate(&format!("{name}/reply"))
}

/// The name that an address is about, and the rest of that address.
pub(super) fn split(address: &str) -> Option<(&str, &str)> {
    address.strip_prefix(FOLDER)?.split_once('/')
}

/// What the signer of a request for `name` may see.
pub(super) fn requester_policy(name: &str, signer: Verifier) -> Option<Policy> {
    let rules =
        [format!("r.l {FOLDER}{name}/reply"), format!("r.. {FOLDER}{name}/|/seal/{signer}/")];
    Some(Policy::new(rules.iter().map(|rule| rule.parse().ok()).collect::<Option<_>>()?))
}
