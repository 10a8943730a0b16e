//! A response, which each version of HTTP sends in its own way.

use std::fmt::{Display, Write};

use super::conditions::Validators;
use super::request_head::Failure;
use super::response_head::{push_head, with_date};
use crate::access::Principal;
use crate::repo::{Pieces, Reply, ShardRepo};
use crate::server::connection::{BUFFER_BYTES, End};
use crate::server::settings::Settings;
use crate::wire::{HTTP_CONTENT_TYPE, Refusal, RefusalKind};

pub(super) const NOT_FOUND: &str = "404 Not Found";
/// The status line, the date and `Connection`.
const OTHER_HEAD_BYTES: usize = 128;

pub(crate) struct Response {
    status: &'static str,
    /// Each is `Name: value` and CRLF.
    lines: String,
    first: Option<Reply>,
    rest: Option<Box<Pieces>>,
    /// For the log, if a later piece fails.
    address: String,
}

/// For a status that a rule can name.
pub(super) fn status_line(status: u16) -> &'static str {
    match status {
        301 => "301 Moved Permanently",
        302 => "302 Found",
        303 => "303 See Other",
        307 => "307 Temporary Redirect",
        308 => "308 Permanent Redirect",
        410 => "410 Gone",
        451 => "451 Unavailable For Legal Reasons",
        _ => NOT_FOUND,
    }
}

/// Whether a read has failed, and not found that there is nothing to give.
pub(super) fn is_fault(refusal: &Refusal) -> bool {
    matches!(refusal.kind, RefusalKind::Internal | RefusalKind::Busy)
}

/// The header line that lets pages from any origin read an answer of the message flow.
fn cors_line(settings: &Settings) -> &'static str {
    if settings.allows_cors() { "Access-Control-Allow-Origin: *\r\n" } else { "" }
}

impl Response {
    pub(super) fn new(status: &'static str) -> Self {
        Self {
            status,
            lines: String::with_capacity(512),
            first: None,
            rest: None,
            address: String::new(),
        }
    }

    fn whole(self, reply: Reply) -> Self {
        let response = self.header("Content-Length", reply.len());
        Self { first: Some(reply), ..response }
    }

    /// No cache reuses it without asking.
    pub(super) fn plain(status: &'static str, body: Vec<u8>) -> Self {
        Self::new(status)
            .lines("Cache-Control: no-cache\r\nContent-Type: text/plain; charset=utf-8\r\n")
            .whole(Reply { body: body.into(), ..Reply::default() })
    }

    /// A line for people.
    pub(super) fn text(status: &'static str, text: impl Display) -> Self {
        Self::plain(status, format!("{text}\n").into())
    }

    /// `location` must have been escaped.
    pub(crate) fn redirect(status: u16, location: &str) -> Self {
        Self::text(status_line(status), location).header("Location", location)
    }

    pub(super) fn fault(refusal: &Refusal) -> Self {
        match refusal.kind {
            RefusalKind::Busy => {
                Self::text("503 Service Unavailable", &refusal.detail).header("Retry-After", 1)
            }
            _ => Self::text("500 Internal Server Error", &refusal.detail),
        }
    }

    /// For an HPPR response.
    pub(crate) fn message(reply: Reply, settings: &Settings) -> Self {
        Self::new("200 OK")
            .lines(cors_line(settings))
            .content_type([HTTP_CONTENT_TYPE, ""])
            .whole(reply)
    }

    /// Tells a browser that a page from another origin may use these methods.
    pub(crate) fn preflight(methods: &str) -> Self {
        Self::new("204 No Content")
            .lines("Access-Control-Allow-Origin: *\r\n")
            .header("Access-Control-Allow-Methods", methods)
            .lines("Access-Control-Allow-Headers: *\r\nAccess-Control-Max-Age: 86400\r\n")
    }

    /// For a connection that is over a limit.
    pub(crate) fn busy() -> Self {
        Self::new("503 Service Unavailable").lines("Retry-After: 1\r\nContent-Length: 0\r\n")
    }

    pub(crate) fn failure(Failure(status, lines, text): Failure, settings: &Settings) -> Self {
        let response = Self::new(status)
            .lines(lines)
            .lines(cors_line(settings))
            .content_type(["text/plain", ""]);
        response.whole(Reply { body: format!("{text}\n").into(), ..Reply::default() })
    }

    /// `value` must be our own text, or have been checked.
    pub(super) fn header(mut self, name: &str, value: impl Display) -> Self {
        self.lines.extend([name, ": "]);
        let _ = write!(self.lines, "{value}");
        self.lines("\r\n")
    }

    /// Our own text, in which each line ends in CRLF.
    pub(super) fn lines(mut self, lines: &str) -> Self {
        self.lines.push_str(lines);
        self
    }

    pub(super) fn no_sniffing(self) -> Self {
        self.lines("X-Content-Type-Options: nosniff\r\n")
    }

    pub(super) fn version(mut self, validators: &Validators<'_>) -> Self {
        self.lines.extend(["ETag: \"", validators.etag, "\"\r\n"]);
        if let Some(time) = validators.last_modified() {
            with_date(time, |date| self.lines.extend(["Last-Modified: ", date, "\r\n"]));
        }
        self
    }

    pub(super) fn content_type(mut self, [bare, parameter]: [&str; 2]) -> Self {
        self.lines.extend(["Content-Type: ", bare, parameter, "\r\n"]);
        self
    }

    /// Puts a site's checked headers in the place of ours. One without a value only takes ours away.
    pub(super) fn with_own_headers(mut self, headers: &[(&str, Option<String>)]) -> Self {
        if headers.is_empty() {
            return self;
        }
        let status = self.status();
        // A rule for assets must not have caches keep the news that one is missing.
        let applies = |name: &str| {
            !((status >= 400 && name.eq_ignore_ascii_case("cache-control"))
                || (status >= 300 && name.eq_ignore_ascii_case("content-type")))
        };
        let headers = headers.iter().filter(|header| applies(header.0));
        let is_replaced = |line: &str| {
            let name = line.split_once(':').map_or(line, |(name, _)| name);
            name != "Vary" && headers.clone().any(|header| header.0.eq_ignore_ascii_case(name))
        };
        self.lines = self.lines.split_inclusive('\n').filter(|line| !is_replaced(line)).collect();
        let valued = headers.filter_map(|(name, value)| Some((name, value.as_ref()?)));
        valued.fold(self, |response, (name, value)| response.header(name, value.trim()))
    }

    pub(super) fn about(self, address: String) -> Self {
        Self { address, ..self }
    }

    /// Finds the first piece now, while a fault can still have a status of its own.
    pub(super) async fn body(self, repo: &ShardRepo, mut pieces: Pieces) -> Result<Self, Refusal> {
        let first = repo.next_piece(&mut pieces, &Principal::Anyone).await?;
        Ok(Self { first, rest: (!pieces.is_empty()).then(|| pieces.into()), ..self })
    }

    pub(crate) fn status(&self) -> u16 {
        self.status.bytes().take(3).fold(0, |number, digit| number * 10 + u16::from(digit - b'0'))
    }

    /// As HTTP/1.1 has it.
    pub(crate) fn push_head(&self, out: &mut Vec<u8>, keep_alive: bool) {
        let body_len = self.first.as_ref().map_or(0, |first| first.head.len() + first.body.len());
        out.reserve(OTHER_HEAD_BYTES + self.lines.len() + body_len.min(BUFFER_BYTES));
        push_head(out, self.status, &self.lines, keep_alive);
    }

    pub(crate) fn take_lines(&mut self) -> String {
        std::mem::take(&mut self.lines)
    }

    pub(crate) fn has_more_parts(&self) -> bool {
        self.first.is_some() || self.rest.as_ref().is_some_and(|rest| !rest.is_empty())
    }

    /// After an error the peer must be told that the body is incomplete.
    pub(crate) async fn next_part(&mut self, repo: &ShardRepo) -> Result<Option<Reply>, End> {
        let Some(pieces) = self.rest.as_mut().filter(|_| self.first.is_none()) else {
            return Ok(self.first.take());
        };
        Box::pin(repo.next_piece(pieces, &Principal::Anyone)).await.map_err(|refusal| {
            tracing::warn!("broke off the response for {:?}: {}", self.address, refusal.detail);
            End::Closed
        })
    }
}
