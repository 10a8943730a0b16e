//! The real client behind a proxy that the operator trusts.

use std::net::{IpAddr, SocketAddr};

use crate::server::settings::Settings;
use crate::server::web::RequestHead;

/// Each proxy appends whom it heard from, and anything before that is the client's own word. So
/// the client is the last address that is not a trusted proxy.
pub(super) fn client_of(head: &RequestHead<'_>, settings: &Settings) -> Option<IpAddr> {
    let mut client = None;
    for hop in
        head.raw_values("x-forwarded-for").flat_map(|list| list.split(|&byte| byte == b',')).rev()
    {
        let hop = str::from_utf8(hop).ok()?.trim();
        client = Some(
            hop.parse().or_else(|_| hop.parse().map(|address: SocketAddr| address.ip())).ok()?,
        );
        if client.is_some_and(|address| !settings.is_trusted_proxy(address)) {
            break;
        }
    }
    client
}
