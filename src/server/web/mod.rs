//! HTTP's meaning, whatever its version: heads, the gateway, sites and their records.

mod accept_encoding;
mod access_log;
mod acme;
mod conditions;
mod from_keys;
mod from_release;
mod live_releases;
mod log_line;
mod media_type;
mod path;
mod read;
mod read_request;
mod record;
mod release_cache;
mod release_loading;
mod request_head;
mod response;
mod response_head;
mod sites;
mod state;

pub(super) use acme::CHALLENGE_PATH;
pub(super) use read_request::ReadRequest;
pub(super) use record::Record;
pub(super) use request_head::{BAD_REQUEST, Failure, MAX_HEADERS, RequestHead, TOO_MANY_HEADERS};
pub(super) use response::Response;
pub(super) use response_head::{CONTINUE, push_head, with_date};
pub(super) use sites::{SiteAt, Sites};
pub(super) use state::{Web, WebState};
