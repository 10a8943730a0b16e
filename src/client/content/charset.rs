//! Whether a text's `Content-Type` may say that it is UTF-8.

/// How much text is checked for UTF-8, from about its first byte that is not ASCII.
const SAMPLE_BYTES: usize = 1024;

/// What is to be added to `media_type`. `data` is all of the content, if that is at hand.
pub(crate) fn charset_of(media_type: &str, data: Option<&[u8]>) -> &'static str {
    let is = |name: &str| media_type.eq_ignore_ascii_case(name);
    let is_text = media_type.get(..5).is_some_and(|kind| kind.eq_ignore_ascii_case("text/"))
        || is("application/javascript");
    if !is_text || media_type.contains(';') {
        return "";
    }
    // These can name their own encoding, which a header would overrule.
    let needs_evidence = ["text/html", "text/css", "text/xml"].into_iter().any(is);
    if data.and_then(looks_like_utf8).unwrap_or(!needs_evidence) { "; charset=utf-8" } else { "" }
}

/// `None` for ASCII, which fits nearly every encoding.
fn looks_like_utf8(data: &[u8]) -> Option<bool> {
    const STEP: usize = SAMPLE_BYTES / 4;
    let rest = &data[data.chunks(STEP).position(|chunk| !chunk.is_ascii())? * STEP..];
    Some(match str::from_utf8(&rest[..rest.len().min(SAMPLE_BYTES)]) {
        Ok(_) => true,
        // The sample may end inside a character.
        Err(error) => error.error_len().is_none() && rest.len() > SAMPLE_BYTES,
    })
}
