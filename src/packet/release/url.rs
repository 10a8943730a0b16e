//! Percent-encoding for what goes into a link or a header.

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, PercentEncode, utf8_percent_encode};

const IN_PATH: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_URL: &AsciiSet = &CONTROLS.add(b' ');

/// For names, in which nothing but `/` has a meaning.
pub(crate) fn escape_path(path: &str) -> PercentEncode<'_> {
    utf8_percent_encode(path, IN_PATH)
}

/// For a part of a URL as people type it, which keeps its own escapes.
pub(crate) fn escape_url(text: &str) -> PercentEncode<'_> {
    utf8_percent_encode(text, IN_URL)
}
