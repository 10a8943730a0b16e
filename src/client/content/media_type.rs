//! The `Content-Type` for a file's name.

use std::path::Path;

/// Where mime_guess has no type, or one that browsers, players or package tools do not expect.
const CORRECTIONS: &[(&str, &str)] = &[
    ("cjs", "text/javascript"),
    ("m3u8", "application/vnd.apple.mpegurl"),
    ("m4a", "audio/mp4"),
    ("m4s", "video/iso.segment"),
    ("map", "application/json"),
    ("mid", "audio/midi"),
    ("midi", "audio/midi"),
    ("mjs", "text/javascript"),
    ("otf", "font/otf"),
    ("rpm", "application/x-redhat-package-manager"),
    ("ts", "video/mp2t"),
    ("woff", "font/woff"),
    ("zst", "application/zstd"),
];

/// The `Content-Type` that a file name's extension suggests.
pub fn content_type(name: &str) -> &'static str {
    let extension = Path::new(name).extension().and_then(|it| it.to_str()).unwrap_or_default();
    let corrected = CORRECTIONS.iter().find(|entry| entry.0.eq_ignore_ascii_case(extension));
    corrected
        .map(|entry| entry.1)
        .or_else(|| mime_guess::from_ext(extension).first_raw())
        .unwrap_or("application/octet-stream")
}
