//! A line of the access log. Nothing that a client wrote can end its field or its line.

use std::cell::RefCell;
use std::io::Write;
use std::net::IpAddr;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use super::request_head::RequestHead;
use super::response_head::with_date;
use crate::server::settings::AccessLogFormat;

thread_local! {
    /// The latest second since 1970, in the combined format's words and in RFC 3339's.
    static TIME: RefCell<(u64, [String; 2])> = RefCell::default();
}

/// The request's own fields, which are written before its head is gone.
pub(super) struct LogLine {
    /// Only JSON tells how long a request took.
    started: Option<Instant>,
    text: Vec<u8>,
    /// Where the status and the length go.
    gap: usize,
}

fn push_combined(out: &mut Vec<u8>, mut text: &[u8]) {
    let is_plain = |byte: &u8| (b' '..=b'~').contains(byte) && !b"\"\\".contains(byte);
    while let Some(place) = text.iter().position(|byte| !is_plain(byte)) {
        out.extend_from_slice(&text[..place]);
        let _ = write!(out, "\\x{:02X}", text[place]);
        text = &text[place + 1..];
    }
    out.extend_from_slice(text);
}

/// Bytes that are not UTF-8 become U+FFFD.
fn push_json(out: &mut Vec<u8>, text: &[u8]) {
    for character in String::from_utf8_lossy(text).chars() {
        match character {
            '"' | '\\' => out.extend([b'\\', character as u8]),
            ' '..='~' => out.push(character as u8),
            _ => character
                .encode_utf16(&mut [0; 2])
                .iter()
                .for_each(|unit| _ = write!(out, "\\u{unit:04x}")),
        }
    }
}

impl LogLine {
    pub(super) fn begin(head: Option<&RequestHead<'_>>, format: AccessLogFormat) -> Self {
        let [method, target, version] =
            head.map_or(["-", "", ""], |it| [it.method, it.target, it.version]).map(str::as_bytes);
        let [referer, agent] =
            ["referer", "user-agent"].map(|name| head.and_then(|it| it.raw_values(name).next()));
        let mut text = Vec::with_capacity(256);
        if format == AccessLogFormat::Json {
            let host = head.and_then(RequestHead::host).unwrap_or_default().as_bytes();
            let (referer, agent) = (referer.unwrap_or_default(), agent.unwrap_or_default());
            // GoAccess drops a line whose target ends in a backslash, even an escaped one.
            let escaped =
                head.filter(|_| target.contains(&b'\\')).map(|it| it.target.replace('\\', "%5C"));
            let target = escaped.as_ref().map_or(target, String::as_bytes);
            let fields = [
                ("host", host),
                ("method", method),
                ("target", target),
                ("protocol", version),
                ("referer", referer),
                ("user_agent", agent),
            ];
            for (name, value) in fields {
                [",\"", name, "\":\""]
                    .iter()
                    .for_each(|part| text.extend_from_slice(part.as_bytes()));
                push_json(&mut text, value);
                text.push(b'"');
            }
            return Self { started: Some(Instant::now()), gap: text.len(), text };
        }
        let mut push = |before: &str, value: &[u8]| {
            text.extend_from_slice(before.as_bytes());
            push_combined(&mut text, value);
            text.len()
        };
        push("\"", method);
        if head.is_some() {
            push(" ", target);
            push(" ", version);
        }
        let gap = push("\" ", b"");
        push(" \"", referer.unwrap_or(b"-"));
        push("\" \"", agent.unwrap_or(b"-"));
        push("\"\n", b"");
        Self { started: None, text, gap }
    }

    pub(super) fn push_to(
        &self,
        out: &mut Vec<u8>,
        address: Option<IpAddr>,
        status: u16,
        bytes: u64,
    ) {
        let (before, after) = self.text.split_at(self.gap);
        let client: &dyn std::fmt::Display = address.as_ref().map_or(&"-", |address| address);
        // Writing to a vector cannot fail.
        with_time(|[combined, rfc_3339]| match self.started {
            Some(started) => {
                let _ = write!(out, "{{\"time\":\"{rfc_3339}\",\"client\":\"{client}\"");
                out.extend_from_slice(before);
                let micros = started.elapsed().as_micros() as u64;
                let _ =
                    writeln!(out, ",\"status\":{status},\"bytes\":{bytes},\"micros\":{micros}}}");
            }
            None => {
                let _ = write!(out, "{client} - - [{combined} +0000] ");
                out.extend_from_slice(before);
                let _ = write!(out, "{status} {bytes}");
                out.extend_from_slice(after);
            }
        });
    }
}

fn with_time(take: impl FnOnce(&[String; 2])) {
    let now = SystemTime::now().max(UNIX_EPOCH);
    let second = now.duration_since(UNIX_EPOCH).map_or(0, |time| time.as_secs());
    TIME.with_borrow_mut(|(kept, texts)| {
        if std::mem::replace(kept, second) != second {
            // From `Tue, 29 Dec 2026 16:18:57 GMT` to `29/Dec/2026:16:18:57`.
            with_date(now, |date| texts[0] = date[5..25].replacen(' ', "/", 2).replace(' ', ":"));
            texts[1] = humantime::format_rfc3339_seconds(now).to_string();
        }
        take(texts);
    });
}
