//! Keys for the file names that cannot be keys.
//!
//! Such a part of a name becomes `%%` and its text, with `%`, `{`, `}`, `|` and control characters
//! percent-encoded. A part that is too long for a segment goes on in the next, and a closing `%`
//! says so. A file may also have such a key as its own name, so a header tells the two apart.

use percent_encoding::{percent_decode_str, percent_encode_byte};
use unicode_normalization::char::is_combining_mark;

use crate::packet::{Head, MAX_SEGMENT_BYTES};

/// With the value `1`, the version's key is to be unescaped.
pub(super) const ESCAPED_HEADER: &str = "Key-Escaped";
const OPENING: &str = "%%";

pub(super) fn is_escaped(head: &Head<'_>) -> bool {
    head.headers().get(ESCAPED_HEADER) == Some("1")
}

/// The key for a name in NFC, or `None` if the name needs no escaping.
pub(crate) fn escape_name(name: &str) -> Option<String> {
    let is_unfit = |part: &str| part.len() > MAX_SEGMENT_BYTES || part.contains(is_forbidden);
    if !name.split('/').any(is_unfit) {
        return None;
    }
    let parts = name.split('/').map(|part| {
        if is_unfit(part) || part.starts_with(OPENING) { escape_part(part) } else { part.into() }
    });
    Some(parts.collect::<Vec<_>>().join("/"))
}

fn is_forbidden(character: char) -> bool {
    matches!(character, '{' | '}' | '|') || character.is_ascii_control()
}

fn escape_part(part: &str) -> String {
    let (mut key, mut segment_start, mut is_encoded) = (String::from(OPENING), 0, false);
    for character in part.chars() {
        // In NFC an accent would join the hex digit before it.
        is_encoded = is_forbidden(character)
            || character == '%'
            || (is_encoded && is_combining_mark(character));
        let mut text = character.to_string();
        if is_encoded {
            text = text.bytes().map(percent_encode_byte).collect();
        }
        if key.len() - segment_start + text.len() >= MAX_SEGMENT_BYTES {
            key += "%/";
            segment_start = key.len();
            key += OPENING;
        }
        key += &text;
    }
    key
}

/// The name that [`escape_name`] turns into `key`, if there is one.
pub(super) fn unescape_key(key: &str) -> Option<String> {
    let mut name = String::new();
    for segment in key.split('/') {
        let Some(text) = segment.strip_prefix(OPENING) else {
            name.extend([segment, "/"]);
            continue;
        };
        let (text, end) = text.strip_suffix('%').map_or((text, "/"), |text| (text, ""));
        name.extend([&percent_decode_str(text).decode_utf8().ok()?, end]);
    }
    let name = name.strip_suffix('/')?;
    // Any other spelling could hide `..` or `/`, or give two keys one name.
    (unicode_normalization::is_nfc(name) && escape_name(name)? == key).then(|| name.into())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use unicode_normalization::UnicodeNormalization;

    use super::*;
    use crate::packet::Coordinate;

    proptest! {
        #[test]
        fn every_name_has_a_valid_key_that_gives_it_back(
            name in "(%%)?[a%7C|{\n\u{301}\u{327}\u{20ac}]{1,40}(/(%%)?[a%\u{e9}\u{301}]{1,140})?"
        ) {
            let name: String = name.nfc().collect();
            let is_key = |key: &str| Coordinate::new("u", "a", key).is_ok();
            match escape_name(&name) {
                Some(key) => {
                    assert!(!is_key(&name) && is_key(&key), "{key:?}");
                    assert_eq!(unescape_key(&key), Some(name));
                }
                None => assert!(is_key(&name)),
            }
        }
    }

    #[test]
    fn only_our_own_spelling_is_unescaped() {
        assert_eq!(unescape_key("d/%%a%7Cb.txt").as_deref(), Some("d/a|b.txt"));
        for key in ["a%7Cb", "%%a", "%%a%7cb", "%%%2E%2E/%%%7C", "%%%7C%2F..", "%%%7C%", "%%%FF"] {
            assert_eq!(unescape_key(key), None, "{key}");
        }
    }
}
