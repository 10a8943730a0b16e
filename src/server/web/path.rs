//! Between a URL's path and the text of an address.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;

use super::request_head::Failure;
use crate::packet::release::{INDEX, escape_path, escape_url};

pub(super) const NOT_FOUND_PAGE: &str = "404.html";

fn decode(path: &str) -> Result<Cow<'_, str>, Failure> {
    let text = percent_decode_str(path).decode_utf8();
    text.map_err(|_| Failure("400 Bad Request", "", "The path is not UTF-8."))
}

/// As keys and rules have it.
pub(super) fn in_nfc(text: &str) -> Cow<'_, str> {
    if text.is_ascii() { text.into() } else { text.nfc().collect() }
}

/// Decodes a path at the gateway, where each slash is part of an address.
pub(super) fn at_gateway(path: &str) -> Result<String, Failure> {
    let text = decode(path)?;
    // A proxy in front would see other segments than we do.
    if text.matches('/').count() != path.matches('/').count() {
        return Err(Failure("400 Bad Request", "", "A segment of the path holds an encoded '/'."));
    }
    Ok(in_nfc(&text).into())
}

/// Decodes a path on a site, then merges slashes and resolves `.` and `..`, in nginx's order.
pub(super) fn on_site(path: &str) -> Result<String, Failure> {
    let text = decode(path)?;
    let mut normal = String::with_capacity(text.len());
    for segment in text.split('/') {
        match segment {
            "" | "." => {}
            ".." => normal.truncate(normal.rfind('/').ok_or(Failure(
                "400 Bad Request",
                "",
                "The path leads out of the site.",
            ))?),
            _ => normal.extend(["/", segment]),
        }
    }
    if matches!(text.rsplit('/').next(), Some("" | "." | "..")) {
        normal.push('/');
    }
    Ok(normal)
}

/// The address that a decoded path has at the gateway.
pub(super) fn gateway_address(path: &str) -> String {
    match path.strip_prefix("/-/").filter(|rest| !rest.contains('/')) {
        Some(hash) => format!("////{hash}"),
        None if path.ends_with('/') && !path.contains('|') => format!("/{path}{INDEX}"),
        None => format!("/{path}"),
    }
}

/// For a normalised path. It stays on this host, since no segment is empty and a backslash is escaped.
pub(super) fn location_of(path: &str, query: Option<&str>) -> String {
    with_query(&escape_path(path).to_string(), query)
}

/// Passes a request's query on, unless `location` has one of its own.
pub(super) fn with_query(location: &str, query: Option<&str>) -> String {
    let (url, fragment) = location.split_at(location.find('#').unwrap_or(location.len()));
    match query.filter(|_| !url.contains('?')) {
        Some(query) => format!("{url}?{}{fragment}", escape_url(query)),
        None => location.into(),
    }
}
