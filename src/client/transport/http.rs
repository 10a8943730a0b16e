//! One message at a time, as an HTTP POST on a connection that is kept open.

use std::time::Instant;

use bytes::{Buf, Bytes, BytesMut};
use httparse::Status;

use super::Endpoint;
use super::connect::connect;
use super::interim::{Interim, bad_http};
use super::stream::{ByteStream, retry_until_timeout};
use crate::client::Error;
use crate::packet::decimal;
use crate::wire::HTTP_CONTENT_TYPE;
use crate::wire::session::Backlog;

const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_BODY_BYTES: usize = 35 << 20;

pub(in crate::client) struct Http {
    endpoint: Endpoint,
    idle: Option<Connection>,
}

impl Http {
    pub(in crate::client) fn open(endpoint: &Endpoint) -> Result<Self, Error> {
        Ok(Self { idle: Some(Connection::open(endpoint)?), endpoint: endpoint.clone() })
    }

    pub(in crate::client) fn exchange(&mut self, request: &[u8]) -> Result<Bytes, Error> {
        self.exchange_if_open(request)
            .unwrap_or_else(|| self.post(Connection::open(&self.endpoint)?, request))
    }

    /// `None` if there is no connection, or the server has closed it. Any message may be repeated.
    pub(in crate::client) fn exchange_if_open(
        &mut self,
        request: &[u8],
    ) -> Option<Result<Bytes, Error>> {
        let connection = self.idle.take()?;
        Some(self.post(connection, request))
            .filter(|result| !matches!(result, Err(Error::Disconnected(_))))
    }

    pub(in crate::client) fn close(&mut self) {
        self.idle = None;
    }

    fn post(&mut self, connection: Connection, request: &[u8]) -> Result<Bytes, Error> {
        let head = format!(
            "POST {} HTTP/1.1\r\nHost: {}\r\nContent-Type: {HTTP_CONTENT_TYPE}\r\n\
             Content-Length: {}\r\nConnection: keep-alive\r\n\r\n",
            self.endpoint.http_path,
            self.endpoint.via.authority(),
            request.len()
        );
        self.send(connection, &[head.as_bytes(), request].concat())
    }

    /// The body of the page at the endpoint's path, over a connection of its own.
    #[cfg(feature = "cli")]
    pub(in crate::client) fn get(endpoint: Endpoint, host: &str) -> Result<Bytes, Error> {
        let path = &endpoint.http_path;
        let head = format!("GET {path} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n");
        let connection = Connection::open(&endpoint)?;
        Self { endpoint, idle: None }.send(connection, head.as_bytes())
    }

    fn send(&mut self, mut connection: Connection, message: &[u8]) -> Result<Bytes, Error> {
        match connection.write_all(message) {
            // A server that closes in the middle of a request may have said why.
            Ok(()) | Err(Error::Disconnected(_)) => {}
            Err(error) => return Err(error),
        }
        let (mut head, mut interim) = (connection.parse(ResponseHead::parse)?, Interim::default());
        while interim.skips(head.status)? {
            head = connection.parse(ResponseHead::parse)?;
        }
        if head.status != 200 {
            return Err(Error::HttpStatus(head.status));
        }
        let body = match head.length {
            _ if head.chunked => return connection.take_chunks(),
            Some(length) => connection.take(length)?,
            None => return connection.take_to_end(),
        };
        if !head.closes && connection.buffer.is_empty() {
            self.idle = Some(connection);
        }
        Ok(body)
    }
}

#[derive(Default)]
struct ResponseHead {
    status: u16,
    length: Option<u64>,
    chunked: bool,
    closes: bool,
}

impl ResponseHead {
    fn parse(bytes: &[u8]) -> Result<Status<(usize, Self)>, Error> {
        let mut headers = [httparse::EMPTY_HEADER; 100];
        let mut response = httparse::Response::new(&mut headers);
        let Status::Complete(used) = response.parse(bytes).map_err(bad_http)? else {
            return Ok(Status::Partial);
        };
        let mut head = Self { status: response.code.unwrap_or(0), ..Self::default() };
        for httparse::Header { name, value } in response.headers.iter() {
            match name.to_ascii_lowercase().as_str() {
                "content-length" => {
                    head.length = Some(decimal(value).ok_or_else(|| bad_http("Content-Length"))?);
                }
                "transfer-encoding" => head.chunked = value.eq_ignore_ascii_case(b"chunked"),
                "connection" => head.closes = value.eq_ignore_ascii_case(b"close"),
                _ => {}
            }
        }
        Ok(Status::Complete((used, head)))
    }
}

struct Connection {
    stream: Box<dyn ByteStream>,
    backlog: Backlog,
    buffer: BytesMut,
    scratch: Box<[u8]>,
}

impl Connection {
    fn open(endpoint: &Endpoint) -> Result<Self, Error> {
        Ok(Self {
            stream: connect(endpoint)?,
            backlog: Backlog::new(endpoint.timeout, Instant::now()),
            buffer: BytesMut::new(),
            scratch: vec![0; 64 << 10].into(),
        })
    }

    fn write_all(&mut self, mut message: &[u8]) -> Result<(), Error> {
        self.backlog.clear();
        while !message.is_empty() {
            let count = retry_until_timeout(self.backlog.timeout(), |wait| {
                self.stream.write(message, wait)
            })?;
            self.backlog.note_written(count, Instant::now());
            message = &message[count..];
        }
        Ok(())
    }

    /// False at the end of the stream.
    fn fill(&mut self) -> Result<bool, Error> {
        let count = retry_until_timeout(self.backlog.timeout(), |wait| {
            self.stream.read(&mut self.scratch, wait)
        })?;
        self.buffer.extend_from_slice(&self.scratch[..count]);
        Ok(count > 0)
    }

    fn parse<T>(
        &mut self,
        parser: impl Fn(&[u8]) -> Result<Status<(usize, T)>, Error>,
    ) -> Result<T, Error> {
        loop {
            if let Status::Complete((used, value)) = parser(&self.buffer)? {
                self.buffer.advance(used);
                return Ok(value);
            }
            if self.buffer.len() > MAX_HEAD_BYTES {
                return Err(bad_http("the head is too long"));
            }
            if !self.fill()? {
                return Err(Error::closed());
            }
        }
    }

    fn take(&mut self, length: u64) -> Result<Bytes, Error> {
        let length = check_body_length(length)?;
        while self.buffer.len() < length {
            if !self.fill()? {
                return Err(Error::closed());
            }
        }
        Ok(self.buffer.split_to(length).freeze())
    }

    fn take_to_end(mut self) -> Result<Bytes, Error> {
        while self.fill()? {
            check_body_length(self.buffer.len() as u64)?;
        }
        Ok(self.buffer.freeze())
    }

    /// A proxy may send the body in chunks.
    fn take_chunks(mut self) -> Result<Bytes, Error> {
        let mut body = Vec::new();
        loop {
            let length = self.parse(|bytes| httparse::parse_chunk_size(bytes).map_err(bad_http))?;
            if length == 0 {
                return Ok(body.into());
            }
            check_body_length(length.saturating_add(body.len() as u64))?;
            body.extend_from_slice(&self.take(length)?);
            if self.take(2)? != "\r\n" {
                return Err(bad_http("a chunk is longer than it says"));
            }
        }
    }
}

fn check_body_length(length: u64) -> Result<usize, Error> {
    usize::try_from(length)
        .ok()
        .filter(|&length| length <= MAX_BODY_BYTES)
        .ok_or_else(|| bad_http("the body is larger than any packet"))
}
