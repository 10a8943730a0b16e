//! The one place where the head of an HTTP/1 response is written.

use std::cell::RefCell;
use std::fmt::Display;
use std::io::Write;
use std::time::{SystemTime, UNIX_EPOCH};

use httpdate::HttpDate;

pub(crate) const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

thread_local! {
    /// Recent seconds since 1970, and their texts. Formatting two for each response is slow.
    static DATES: RefCell<[(Option<u64>, String); 32]> = RefCell::default();
}

pub(crate) fn with_date(time: SystemTime, take: impl FnOnce(&str)) {
    let second = time.duration_since(UNIX_EPOCH).map_or(0, |time| time.as_secs());
    DATES.with_borrow_mut(|dates| {
        let (kept, text) = &mut dates[(second % 32) as usize];
        if kept.replace(second) != Some(second) {
            *text = HttpDate::from(time.max(UNIX_EPOCH)).to_string();
        }
        take(text);
    });
}

/// Each of `lines` ends in CRLF.
pub(crate) fn push_head(out: &mut Vec<u8>, status: &str, lines: impl Display, keep_alive: bool) {
    let persistence = if keep_alive { "keep-alive" } else { "close" };
    let push =
        |out: &mut Vec<u8>, parts: [&str; 3]| parts.map(|it| out.extend_from_slice(it.as_bytes()));
    push(out, ["HTTP/1.1 ", status, "\r\nDate: "]);
    with_date(SystemTime::now(), |date| out.extend_from_slice(date.as_bytes()));
    // Writing to a vector cannot fail.
    let _ = write!(out, "\r\n{lines}");
    push(out, ["Connection: ", persistence, "\r\n\r\n"]);
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_date_follows_the_clock_both_ways() {
        for (millis, time) in [(500, "00:00"), (999, "00:00"), (61_000, "01:01"), (1_000, "00:01")]
        {
            let mut out = Vec::new();
            with_date(UNIX_EPOCH + Duration::from_millis(millis), |date| out.extend(date.bytes()));
            assert_eq!(String::from_utf8(out).unwrap(), format!("Thu, 01 Jan 1970 00:{time} GMT"));
        }
    }
}
