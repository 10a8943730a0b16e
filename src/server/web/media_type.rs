//! The Content-Type of stored content, which is anyone's text until it is checked.

use crate::client::{charset_of, content_type};
use crate::packet::Outline;
use crate::repo::Content;

const UNKNOWN: &str = "application/octet-stream";
const MAX_BYTES: usize = 255;
const GZIP_START: &[u8] = b"\x1f\x8b";

/// The stored type if it is safe to send, and what is to be added to it. Where none is stored, the
/// key's extension decides.
pub(super) fn media_type<'a>(content: &Content, outline: &Outline<'a>) -> [&'a str; 2] {
    let found = match outline.headers.get("Content-Type") {
        Some(stored) => Some(stored),
        None => outline.key_and_tai.map(|(key, _)| content_type(key)),
    };
    let bare = safe_type(found.unwrap_or(UNKNOWN));
    [bare, charset_of(bare, content.data_in_memory())]
}

pub(super) fn safe_type(text: &str) -> &str {
    if is_safe(text) { text } else { UNKNOWN }
}

/// A browser shows an `.svgz` only if it is told to unpack it.
pub(super) fn is_gzipped(name: &str, media_type: &str, data: Option<&[u8]>) -> bool {
    media_type.starts_with("image/svg+xml")
        && name
            .rsplit_once('.')
            .is_some_and(|(_, extension)| extension.eq_ignore_ascii_case("svgz"))
        && data.is_none_or(|data| data.starts_with(GZIP_START))
}

fn is_safe(text: &str) -> bool {
    let mut parts = text.split(';').map(|part| part.trim_matches(' '));
    let Some((kind, subtype)) = parts.next().and_then(|essence| essence.split_once('/')) else {
        return false;
    };
    text.len() <= MAX_BYTES
        && is_token(kind)
        && is_token(subtype)
        // Its parts would bring headers of their own.
        && !kind.eq_ignore_ascii_case("multipart")
        && parts.all(is_parameter)
}

fn is_parameter(text: &str) -> bool {
    let is_quoted = |value: &str| {
        let inside = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        inside.is_some_and(|list| list.split(',').all(|word| is_token(word.trim_matches(' '))))
    };
    text.split_once('=')
        .is_some_and(|(name, value)| is_token(name) && (is_token(value) || is_quoted(value)))
}

fn is_token(text: &str) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"!#$&-^_.+".contains(&byte))
}
