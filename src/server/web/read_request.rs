//! What matters of a GET or HEAD of content, and the head of the answer that it gets.

use std::ops::{ControlFlow, Range};
use std::time::Duration;

use super::accept_encoding::AcceptEncoding;
use super::conditions::{Conditions, Extent, Validators};
use super::path;
use super::request_head::{Failure, RequestHead};
use super::response::Response;
use super::sites::SiteAt;
use crate::wire::Refusal;

pub(crate) struct ReadRequest<'s> {
    /// `None` at the gateway.
    pub(super) site: Option<SiteAt<'s>>,
    /// Decoded, and starting with `/`.
    pub(super) path: String,
    pub(super) query: Option<String>,
    pub(super) encodings: AcceptEncoding,
    pub(super) wants_body: bool,
    pub(super) is_secure: bool,
    conditions: Conditions,
}

/// How long a cache may reuse an answer without asking.
#[derive(Clone, Copy)]
pub(super) enum Reuse {
    Always,
    For(Option<Duration>),
}

impl<'s> ReadRequest<'s> {
    pub(crate) fn of(
        head: &RequestHead<'_>,
        site: Option<SiteAt<'s>>,
        is_secure: bool,
    ) -> Result<Self, Failure> {
        let decode = if site.is_some() { path::on_site } else { path::at_gateway };
        let conditions = Conditions::of(head);
        // Those who ask for a range count in the file's own bytes.
        let encodings = head.values("accept-encoding").take_while(|_| !conditions.has_range());
        Ok(Self {
            site,
            path: decode(head.path_on_host()?)?,
            query: head.query.map(String::from),
            encodings: AcceptEncoding::parse(encodings),
            wants_body: head.method == "GET",
            is_secure,
            conditions,
        })
    }

    /// Either the whole answer, or the start of its head and the bytes that are to follow.
    pub(super) async fn begin_answer(
        &self,
        (validators, len): (&Validators<'_>, u64),
        reuse: Reuse,
        is_date_unique: impl AsyncFn() -> Result<bool, Refusal>,
    ) -> Result<ControlFlow<Response, (Response, Range<u64>)>, Refusal> {
        let tagged = |status| {
            let response = Response::new(status).version(validators);
            match reuse {
                Reuse::Always => {
                    response.lines("Cache-Control: public, max-age=31536000, immutable\r\n")
                }
                Reuse::For(Some(age)) => response
                    .header("Cache-Control", format_args!("public, max-age={}", age.as_secs())),
                Reuse::For(None) => response.lines("Cache-Control: no-cache\r\n"),
            }
        };
        let (response, range) =
            match self.conditions.extent(validators, len, is_date_unique).await? {
                Extent::Whole => (tagged("200 OK"), 0..len),
                Extent::Part(range) => {
                    let part = format!("bytes {}-{}/{len}", range.start, range.end - 1);
                    (tagged("206 Partial Content").header("Content-Range", part), range)
                }
                Extent::NotModified => return Ok(ControlFlow::Break(tagged("304 Not Modified"))),
                Extent::PreconditionFailed => {
                    return Ok(ControlFlow::Break(Response::text(
                        "412 Precondition Failed",
                        "The ETag is another.",
                    )));
                }
                Extent::Unsatisfiable => {
                    let response = Response::text(
                        "416 Range Not Satisfiable",
                        format!("The content has {len} bytes."),
                    );
                    return Ok(ControlFlow::Break(
                        response.header("Content-Range", format!("bytes */{len}")),
                    ));
                }
            };
        Ok(ControlFlow::Continue((response.lines("Accept-Ranges: bytes\r\n"), range)))
    }
}
