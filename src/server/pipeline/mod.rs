//! The one way of a request: frame, hashes, signature, principal, command, response.

mod auth;
mod body;
mod caller;
mod checked;
mod drain;
mod hashes;
mod in_flight;
mod large;
mod packet;
mod repeats;
mod responder;
mod shared_lanes;
mod stages;

pub(super) use auth::SessionAuth;
pub(super) use body::{Refused, take_body};
pub(super) use caller::Caller;
pub(super) use checked::OwnedRequest;
pub(super) use responder::Responder;
pub(super) use stages::Pipeline;
