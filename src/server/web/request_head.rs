//! A request's head.

use std::mem::MaybeUninit;

const MAX_HEAD_BYTES: usize = 16 << 10;
pub(crate) const MAX_HEADERS: usize = 100;

/// An error that ends the connection: its status, further header lines, and a sentence for people.
#[derive(PartialEq, Eq)]
pub(crate) struct Failure(
    pub(crate) &'static str,
    pub(crate) &'static str,
    pub(crate) &'static str,
);

pub(crate) const BAD_REQUEST: Failure =
    Failure("400 Bad Request", "", "The request is not valid HTTP/1.");

pub(crate) const TOO_MANY_HEADERS: Failure = Failure(
    "431 Request Header Fields Too Large",
    "",
    "The head is longer than 16 KiB, or has more than 100 headers.",
);
const HTTP_1_0: &str = "HTTP/1.0";

pub(crate) struct RequestHead<'a> {
    pub(crate) len: usize,
    pub(crate) method: &'a str,
    /// The target without its query.
    pub(crate) path: &'a str,
    pub(crate) query: Option<&'a str>,
    pub(super) target: &'a str,
    pub(super) version: &'static str,
    headers: &'a [httparse::Header<'a>],
}

impl<'a> RequestHead<'a> {
    /// `None` until the whole head is there.
    pub(crate) fn parse<'b: 'a>(
        bytes: &'b [u8],
        headers: &'a mut [MaybeUninit<httparse::Header<'b>>],
    ) -> Result<Option<Self>, Failure> {
        let mut request = httparse::Request::new(&mut []);
        let start = &bytes[..bytes.len().min(MAX_HEAD_BYTES)];
        let len = match request.parse_with_uninit_headers(start, headers) {
            Ok(httparse::Status::Complete(len)) => len,
            Ok(httparse::Status::Partial) if bytes.len() < MAX_HEAD_BYTES => return Ok(None),
            Ok(httparse::Status::Partial) if request.path.is_none() && request.method.is_some() => {
                return Err(Failure("414 URI Too Long", "", "The target is longer than 16 KiB."));
            }
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                return Err(TOO_MANY_HEADERS);
            }
            Err(_) => return Err(BAD_REQUEST),
        };
        let (method, target) = request.method.zip(request.path).ok_or(BAD_REQUEST)?;
        let version = if request.version == Some(0) { HTTP_1_0 } else { "HTTP/1.1" };
        let head = Self { len, version, ..Self::of_http2(method, target, request.headers) };
        let length = head.value("content-length");
        if head.values("content-length").any(|value| Some(value) != length || !is_number(value)) {
            return Err(BAD_REQUEST);
        }
        Ok(Some(head))
    }

    /// `headers` have its authority as a `host`.
    pub(crate) fn of_http2(
        method: &'a str,
        target: &'a str,
        headers: &'a [httparse::Header<'a>],
    ) -> Self {
        let (path, query) =
            target.split_once('?').map_or((target, None), |(path, query)| (path, Some(query)));
        Self { len: 0, method, path, query, target, version: "HTTP/2.0", headers }
    }

    pub(crate) fn raw_values(
        &self,
        name: &'static str,
    ) -> impl DoubleEndedIterator<Item = &'a [u8]> + use<'a> {
        let named =
            self.headers.iter().filter(move |header| header.name.eq_ignore_ascii_case(name));
        named.map(|header| header.value)
    }

    pub(crate) fn values(&self, name: &'static str) -> impl Iterator<Item = &'a str> + use<'a> {
        self.raw_values(name).map(|value| str::from_utf8(value).unwrap_or("?").trim())
    }

    pub(super) fn has_name_starting_with(&self, starts: &[&str]) -> bool {
        let begins = |name: &str, start: &str| {
            name.get(..start.len()).is_some_and(|it| it.eq_ignore_ascii_case(start))
        };
        self.headers.iter().any(|header| starts.iter().any(|start| begins(header.name, start)))
    }

    pub(crate) fn value(&self, name: &'static str) -> Option<&'a str> {
        self.values(name).next()
    }

    pub(crate) fn has_token(&self, name: &'static str, token: &str) -> bool {
        let mut tokens = self.values(name).flat_map(|value| value.split(','));
        tokens.any(|found| found.trim().eq_ignore_ascii_case(token))
    }

    pub(crate) fn asks_for_websocket(&self) -> bool {
        self.method == "GET"
            && self.version != HTTP_1_0
            && self.value("upgrade").is_some_and(|name| name.eq_ignore_ascii_case("websocket"))
    }

    /// The authority and path of a target that is a whole URL, as proxies send it.
    fn url_parts(&self) -> Option<(&'a str, &'a str)> {
        let rest = self.path.strip_prefix("http://").or(self.path.strip_prefix("https://"))?;
        Some(rest.find('/').map_or((rest, "/"), |slash| rest.split_at(slash)))
    }

    /// The host that is asked, without its port.
    pub(crate) fn host(&self) -> Option<&'a str> {
        let authority = self.url_parts().map(|parts| parts.0).or_else(|| self.value("host"))?;
        Some(match authority.rsplit_once(':') {
            Some((host, port)) if !port.contains(']') => host,
            _ => authority,
        })
    }

    /// The path on [`Self::host`]. A cache in front must not take the request for another host's.
    pub(crate) fn path_on_host(&self) -> Result<&'a str, Failure> {
        let host_count = self.values("host").count();
        if host_count > 1 || (host_count == 0 && self.version != HTTP_1_0) {
            return Err(Failure("400 Bad Request", "", "Send one Host header."));
        }
        let path = self.url_parts().map_or(self.path, |parts| parts.1);
        if path.starts_with('/') { Ok(path) } else { Err(BAD_REQUEST) }
    }

    /// Whether another request may follow one whose body, if it has any, is left unread.
    pub(crate) fn may_persist(&self) -> bool {
        let has_body = self.value("transfer-encoding").is_some()
            || self.value("content-length").is_some_and(|len| len.parse() != Ok(0u64));
        !has_body
            && !self.has_token("connection", "close")
            && (self.version != HTTP_1_0 || self.has_token("connection", "keep-alive"))
    }
}

pub(crate) fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}
