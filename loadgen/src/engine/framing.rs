//! Cuts what a socket receives into answers.

use anyhow::{Context, Result, ensure};
use hppr::packet::Framer;
use hppr::wire::{Flow, HTTP_CONTENT_TYPE, HTTP_PATH};

/// Larger than any datagram.
const FIRST_BUFFER_BYTES: usize = 64 << 10;
/// Large enough for few reads, and small enough to stay in the cache.
const STREAMING_BUFFER_BYTES: usize = 256 << 10;
const MAX_HTTP_HEAD_BYTES: usize = 16 << 10;
const MAX_HTTP_BODY_BYTES: usize = 35 << 20;

/// What goes before a request of `len` bytes over HTTP.
pub fn http_head(host: &str, len: usize) -> String {
    format!(
        "POST {HTTP_PATH} HTTP/1.1\r\nHost: {host}\r\nContent-Type: {HTTP_CONTENT_TYPE}\r\n\
         Connection: keep-alive\r\nContent-Length: {len}\r\n\r\n"
    )
}

pub struct Answer<'a> {
    /// How many bytes before `body` were right, and have been dropped by [`ReceiveBuffer::discard_verified`].
    pub discarded: usize,
    pub body: &'a [u8],
    /// An HTTP status other than 200, which means that the body is no packet.
    pub bad_status: Option<u16>,
    /// Whether the server said that it closes the connection after this.
    pub is_last: bool,
}

/// An answer whose head has been read.
#[derive(Clone, Copy, Default)]
struct Extent {
    discarded: usize,
    body_start: usize,
    end: usize,
    bad_status: Option<u16>,
    is_last: bool,
}

/// A receive buffer. It grows to hold one answer, whose length has a limit.
pub struct ReceiveBuffer {
    flow: Flow,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    framer: Framer,
    extent: Option<Extent>,
}

impl ReceiveBuffer {
    pub fn new(flow: Flow) -> Self {
        let buffer = vec![0; FIRST_BUFFER_BYTES];
        Self { flow, buffer, start: 0, end: 0, framer: Framer::default(), extent: None }
    }

    pub fn clear(&mut self) {
        (self.start, self.end, self.framer, self.extent) = (0, 0, Framer::default(), None);
    }

    /// Where to read to. It is never empty.
    pub fn room(&mut self) -> &mut [u8] {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        if self.end == self.buffer.len() {
            self.buffer.resize(self.extent.map_or(self.end * 2, |extent| extent.end + 1), 0);
        }
        &mut self.buffer[self.end..]
    }

    /// Notes a read into [`Self::room`].
    pub fn filled(&mut self, count: usize) {
        self.end += count;
        if self.flow == Flow::Udp {
            self.extent = Some(Extent { end: count, ..Extent::default() });
        }
    }

    /// Drops what has come of a large answer, if it goes on as `exact` does.
    pub fn discard_verified(&mut self, exact: &[u8]) {
        let Some(extent) = &mut self.extent else { return };
        let body = &self.buffer[self.start + extent.body_start..self.end];
        let is_due = exact.len() > STREAMING_BUFFER_BYTES
            && exact.len() == extent.discarded + extent.end - extent.body_start;
        if is_due && exact[extent.discarded..].starts_with(body) {
            extent.discarded += body.len();
            (extent.body_start, extent.end) = (0, exact.len() - extent.discarded);
            (self.start, self.end) = (0, 0);
            self.buffer.resize(STREAMING_BUFFER_BYTES, 0);
        }
    }

    /// The next whole answer. After an error, the rest of the stream means nothing.
    pub fn next_answer(&mut self) -> Result<Option<Answer<'_>>> {
        let bytes = &self.buffer[self.start..self.end];
        if self.extent.is_none() && !bytes.is_empty() {
            self.extent = match self.flow {
                Flow::Http => http_extent(bytes)?,
                _ => (self.framer.advance(bytes)?)
                    .map(|frame| Extent { end: frame.total_len(), ..Extent::default() }),
            };
        }
        let whole = self.extent.take_if(|extent| extent.end <= bytes.len());
        Ok(whole.map(|Extent { discarded, body_start, end, bad_status, is_last }| {
            self.start += end;
            Answer { discarded, body: &bytes[body_start..end], bad_status, is_last }
        }))
    }
}

fn http_extent(bytes: &[u8]) -> Result<Option<Extent>> {
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut response = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(body_start) = response.parse(bytes).context("bad HTTP")? else {
        ensure!(bytes.len() <= MAX_HTTP_HEAD_BYTES, "the HTTP head is too long");
        return Ok(None);
    };
    let value = |name: &str| {
        let header = response.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
        str::from_utf8(header?.value).ok()
    };
    let len = value("Content-Length")
        .and_then(|digits| digits.parse::<usize>().ok())
        .or((response.code == Some(204)).then_some(0))
        .filter(|&len| len <= MAX_HTTP_BODY_BYTES)
        .context("the HTTP answer has no Content-Length that a packet could have")?;
    Ok(Some(Extent {
        discarded: 0,
        body_start,
        end: body_start + len,
        bad_status: response.code.filter(|&code| code != 200),
        is_last: value("Connection")
            .map_or(response.version == Some(0), |word| word.eq_ignore_ascii_case("close")),
    }))
}

#[cfg(test)]
mod tests {
    use hppr::packet::Packet;

    use super::*;

    /// An answer's body, bad status and closing flag.
    type Seen = (Vec<u8>, Option<u16>, bool);

    /// The answers, when `stream` arrives `step` at a time.
    fn cut(flow: Flow, mut stream: &[u8], step: usize) -> Result<Vec<Seen>> {
        let (mut input, mut answers) = (ReceiveBuffer::new(flow), Vec::new());
        while !stream.is_empty() {
            let room = input.room();
            let count = step.min(room.len());
            let count = std::io::Read::read(&mut stream, &mut room[..count])?;
            input.filled(count);
            while let Some(answer) = input.next_answer()? {
                answers.push((answer.body.to_vec(), answer.bad_status, answer.is_last));
            }
        }
        Ok(answers)
    }

    #[test]
    fn packets_of_any_size_survive_any_split() {
        let packets =
            [0, 200_000, 5].map(|len| Packet::blob(&vec![7; len]).unwrap().bytes().to_vec());
        for step in [1, 7, 4096, usize::MAX] {
            let answers = cut(Flow::Session, &packets.concat(), step).unwrap();
            assert!(answers.iter().map(|answer| &answer.0).eq(&packets), "{step}");
        }
    }

    #[test]
    fn only_right_bytes_are_shed_and_the_next_answer_is_still_found() {
        let right = Packet::blob(&vec![7; 1 << 20]).unwrap().bytes().to_vec();
        let mut wrong = right.clone();
        wrong[500_000] ^= 1;
        let http = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", right.len());
        for (flow, head) in [(Flow::Session, &b""[..]), (Flow::Http, http.as_bytes())] {
            let stream = [head, &right, head, &wrong, head, &right].concat();
            let (mut stream, mut input, mut seen) =
                (&stream[..], ReceiveBuffer::new(flow), Vec::new());
            while !stream.is_empty() {
                let count = std::io::Read::read(&mut stream, input.room()).unwrap();
                input.filled(count);
                while let Some(Answer { discarded, body, .. }) = input.next_answer().unwrap() {
                    seen.push((discarded > 500_000, right[discarded..] == *body));
                }
                input.discard_verified(&right);
            }
            assert_eq!(seen, [(true, true), (false, false), (true, true)]);
        }
    }

    #[test]
    fn http_answers_tell_their_status_and_whether_they_close() {
        let stream = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nhi\
                       HTTP/1.1 404 No\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";
        for step in [1, usize::MAX] {
            let expected = [(b"hi".to_vec(), None, false), (vec![], Some(404), true)];
            assert_eq!(cut(Flow::Http, stream, step).unwrap(), expected);
        }
    }

    #[test]
    fn streams_that_cannot_be_cut_are_errors() {
        let endless = [&b"HTTP/1.1 200 OK\r\nA: "[..], &[b'a'; 20_000]].concat();
        let huge = b"HTTP/1.1 200 OK\r\nContent-Length: 99999999999\r\n\r\n";
        for stream in [&endless[..], huge, b"HTTP/1.1 200 OK\r\n\r\n", b"nonsense\r\n"] {
            assert!(cut(Flow::Http, stream, 4096).is_err());
            assert!(cut(Flow::Session, stream, 4096).is_err());
        }
    }
}
