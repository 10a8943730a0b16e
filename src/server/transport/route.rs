//! Where an HTTP request goes, whatever its version.

use std::net::SocketAddr;

use super::message::Post;
use super::proxy;
use crate::packet::release::escape_url;
use crate::server::settings::{Settings, is_host};
use crate::server::web::{
    BAD_REQUEST, CHALLENGE_PATH, Failure, ReadRequest, Record, RequestHead, Response, SiteAt,
    Sites, Web,
};
use crate::wire::HTTP_PATH;

const HTTPS_PORT: u16 = 443;

pub(super) enum Route<'s> {
    Message(Post),
    Read(Box<ReadRequest<'s>>),
    /// With the token that is asked for.
    Challenge(String),
    Answered(Box<Response>),
}

/// The other end of a connection.
#[derive(Clone, Copy)]
pub(super) struct Remote {
    pub(super) address: Option<SocketAddr>,
    pub(super) is_trusted_proxy: bool,
    pub(super) has_tls: bool,
}

/// Begins a request's record, and says where the request goes.
pub(super) fn route<'s>(
    head: &RequestHead<'_>,
    remote: Remote,
    (web, sites, settings): (&'s Web, &'s Sites, &Settings),
) -> (Record<'s>, Result<Route<'s>, Failure>) {
    let site = head.host().and_then(|host| sites.at(host));
    let client = remote.is_trusted_proxy.then(|| proxy::client_of(head, settings)).flatten();
    let peer = client.map(|client| SocketAddr::new(client, 0)).or(remote.address);
    let is_secure =
        remote.has_tls || (remote.is_trusted_proxy && head.has_token("x-forwarded-proto", "https"));
    (
        Record::begin(web, Some(head), site.as_ref(), peer),
        choose(head, site, is_secure, web, settings),
    )
}

fn choose<'s>(
    head: &RequestHead<'_>,
    site: Option<SiteAt<'s>>,
    is_secure: bool,
    web: &Web,
    settings: &Settings,
) -> Result<Route<'s>, Failure> {
    let is_message = head.path == HTTP_PATH;
    let is_gateway = settings.gateway && site.is_none() && !is_message;
    let is_read = matches!(head.method, "GET" | "HEAD");
    let must_move = settings.redirect_to_https && !is_secure;
    if is_read && (must_move || settings.acme_webroot.is_some()) {
        match head.path_on_host()?.strip_prefix(CHALLENGE_PATH) {
            Some(token) if settings.acme_webroot.is_some() => {
                return Ok(Route::Challenge(token.into()));
            }
            None if must_move => {
                return Ok(Route::Answered(to_https(head, web.https_port)?.into()));
            }
            _ => {}
        }
    }
    Ok(match head.method {
        "OPTIONS" if is_message && settings.allows_cors() => {
            Route::Answered(Response::preflight("POST").into())
        }
        "OPTIONS" if is_gateway => Route::Answered(Response::preflight("GET, HEAD").into()),
        _ if is_read && (is_gateway || site.is_some()) => {
            Route::Read(ReadRequest::of(head, site, is_secure)?.into())
        }
        _ if is_gateway || (site.is_some() && !is_message) => {
            return Err(Failure(
                "405 Method Not Allowed",
                "Allow: GET, HEAD\r\n",
                "Content is read with GET or HEAD. HPPR requests go to POST /hppr.",
            ));
        }
        _ => Route::Message(Post::of(head)?),
    })
}

fn to_https(head: &RequestHead<'_>, port: Option<u16>) -> Result<Response, Failure> {
    let host = head
        .host()
        .filter(|host| is_host(host.strip_suffix('.').unwrap_or(host)))
        .ok_or(BAD_REQUEST)?;
    let port =
        port.filter(|&port| port != HTTPS_PORT).map_or(String::new(), |port| format!(":{port}"));
    let query = head.query.map_or(String::new(), |query| format!("?{}", escape_url(query)));
    Ok(Response::redirect(
        301,
        &format!("https://{host}{port}{}{query}", escape_url(head.path_on_host()?)),
    ))
}
