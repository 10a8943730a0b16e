//! A byte stream carried in WebSocket's binary messages.
//!
//! Frames are read one by one, and their payload is passed on as it comes. Waiting for whole
//! messages would make a large answer on a slow link look like silence.

use std::io::{self, Cursor, ErrorKind};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use tungstenite::handshake::client::generate_key;
use tungstenite::handshake::derive_accept_key;
use tungstenite::protocol::frame::coding::{Control, Data, OpCode};
use tungstenite::protocol::frame::{Frame, FrameHeader};

use super::Endpoint;
use super::interim::Interim;
use super::stream::ByteStream;
use crate::client::Error;

const MESSAGE_BYTES: usize = 64 << 10;
const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_CONTROL_BYTES: u64 = 125;

pub(super) struct WebSocket {
    inner: Box<dyn ByteStream>,
    key: String,
    interim: Interim,
    input: BytesMut,
    /// How much of the present data frame has yet to be passed on.
    payload_left: u64,
    is_in_message: bool,
    is_upgraded: bool,
    has_ended: bool,
    has_finished_writing: bool,
    output: BytesMut,
    /// How many of the caller's bytes are in `output`. They count as written once that is empty.
    taken: usize,
    /// Only the latest ping needs an answer.
    ping: Option<Bytes>,
}

impl WebSocket {
    pub(super) fn wrap(endpoint: &Endpoint, inner: Box<dyn ByteStream>) -> Box<dyn ByteStream> {
        let key = generate_key();
        let request = format!(
            "GET / HTTP/1.1\r\nHost: {}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
             Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {key}\r\n\r\n",
            endpoint.via.authority()
        );
        Box::new(Self {
            inner,
            key,
            interim: Interim::default(),
            has_finished_writing: false,
            input: BytesMut::new(),
            payload_left: 0,
            is_in_message: false,
            is_upgraded: false,
            has_ended: false,
            output: request.as_bytes().into(),
            taken: 0,
            ping: None,
        })
    }

    /// Takes the upgrade, or an interim response ahead of it. False until a whole one has come.
    fn take_response(&mut self) -> Result<bool, Error> {
        let wrong = |fault: &str| Error::WrongAnswer(format!("bad WebSocket upgrade: {fault}"));
        let mut headers = [httparse::EMPTY_HEADER; 100];
        let mut response = httparse::Response::new(&mut headers);
        let used = match response.parse(&self.input).map_err(|error| wrong(&error.to_string()))? {
            httparse::Status::Complete(used) => used,
            _ if self.input.len() > MAX_HEAD_BYTES => return Err(wrong("the head is too long")),
            _ => return Ok(false),
        };
        let status = response.code.unwrap_or(0);
        if self.interim.skips(status)? {
            self.input.advance(used);
            return Ok(true);
        }
        if status != 101 {
            return Err(Error::HttpStatus(status));
        }
        let accept = derive_accept_key(self.key.as_bytes());
        if !response.headers.iter().any(|header| {
            header.name.eq_ignore_ascii_case("sec-websocket-accept")
                && header.value == accept.as_bytes()
        }) {
            return Err(wrong("Sec-WebSocket-Accept does not fit the key"));
        }
        self.input.advance(used);
        self.is_upgraded = true;
        Ok(true)
    }

    fn fill(&mut self, wait: Duration) -> io::Result<Option<usize>> {
        let mut scratch = [0; 16 << 10];
        let count = self.inner.read(&mut scratch, wait)?;
        self.input.extend_from_slice(&scratch[..count.unwrap_or(0)]);
        Ok(count)
    }

    /// Takes a data frame's header or a whole control frame. False if neither has come.
    fn take_frame(&mut self) -> io::Result<bool> {
        let mut cursor = Cursor::new(&self.input[..]);
        let Some((header, length)) = FrameHeader::parse(&mut cursor).map_err(bad_frame)? else {
            return Ok(false);
        };
        let start = cursor.position() as usize;
        if header.mask.is_some() || header.rsv1 || header.rsv2 || header.rsv3 {
            return Err(bad_frame("it is masked, or has a reserved bit set"));
        }
        match (header.opcode, self.is_in_message) {
            (OpCode::Data(Data::Binary), false) | (OpCode::Data(Data::Continue), true) => {
                self.has_ended = length == 0 && header.is_final && !self.is_in_message;
                (self.payload_left, self.is_in_message) = (length, !header.is_final);
                self.input.advance(start);
            }
            (OpCode::Data(_), _) => return Err(bad_frame("it is no part of a binary message")),
            _ if length > MAX_CONTROL_BYTES || !header.is_final => {
                return Err(bad_frame("a control frame is too long, or in pieces"));
            }
            _ if self.input.len() < start + length as usize => return Ok(false),
            (OpCode::Control(control), _) => {
                let payload = self.input.split_to(start + length as usize).split_off(start);
                match control {
                    Control::Ping => self.ping = Some(payload.freeze()),
                    Control::Close if length == 1 => return Err(bad_frame("it has half a code")),
                    Control::Close => self.has_ended = true,
                    _ => {}
                }
            }
        }
        Ok(true)
    }

    fn queue(&mut self, mut frame: Frame) -> io::Result<()> {
        frame.header_mut().mask = Some(getrandom::u32().map_err(io::Error::other)?.to_ne_bytes());
        frame.format(&mut bytes::BufMut::writer(&mut self.output)).map_err(io::Error::other)
    }

    fn queue_message(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.queue(Frame::message(bytes.to_vec(), OpCode::Data(Data::Binary), true))
    }

    /// `None` while some output is left.
    fn flush(&mut self, mut wait: Duration) -> io::Result<Option<()>> {
        loop {
            if self.output.is_empty() {
                let Some(payload) = self.ping.take() else { return Ok(Some(())) };
                self.queue(Frame::pong(payload))?;
            }
            let Some(count) = self.inner.write(&self.output, std::mem::take(&mut wait))? else {
                return Ok(None);
            };
            self.output.advance(count);
        }
    }
}

impl ByteStream for WebSocket {
    fn shake_hands(&mut self, wait: Duration) -> Result<Option<()>, Error> {
        if self.inner.shake_hands(wait)?.is_none()
            || self.flush(wait).map_err(Error::Disconnected)?.is_none()
        {
            return Ok(None);
        }
        if self.fill(wait).map_err(Error::Disconnected)? == Some(0) {
            return Err(Error::closed());
        }
        while !self.is_upgraded && self.take_response()? {}
        Ok(self.is_upgraded.then_some(()))
    }

    fn read(&mut self, buffer: &mut [u8], wait: Duration) -> io::Result<Option<usize>> {
        // One read a call, so that endless pings do not hold off the caller's time-out.
        let mut wait = Some(wait);
        loop {
            while self.payload_left == 0 && !self.has_ended && self.take_frame()? {}
            // A failure to write shows in the next write, after what can still be read.
            self.flush(Duration::ZERO).ok();
            if self.has_ended {
                return Ok(Some(0));
            }
            let room = self.payload_left.min(buffer.len() as u64) as usize;
            let count = if room > 0 && !self.input.is_empty() {
                let count = room.min(self.input.len());
                self.input.copy_to_slice(&mut buffer[..count]);
                Some(count)
            } else {
                let Some(wait) = wait.take() else { return Ok(None) };
                if room > 0 {
                    self.inner.read(&mut buffer[..room], wait)?
                } else {
                    match self.fill(wait)? {
                        Some(1..) => continue,
                        nothing => nothing,
                    }
                }
            };
            self.payload_left -= count.unwrap_or(0) as u64;
            return Ok(count);
        }
    }

    fn write(&mut self, bytes: &[u8], wait: Duration) -> io::Result<Option<usize>> {
        if self.taken == 0 && !bytes.is_empty() {
            self.taken = bytes.len().min(MESSAGE_BYTES);
            self.queue_message(&bytes[..self.taken])?;
        }
        Ok(self.flush(wait)?.map(|()| std::mem::take(&mut self.taken)))
    }

    fn finish_writing(&mut self, wait: Duration) -> io::Result<Option<()>> {
        if !std::mem::replace(&mut self.has_finished_writing, true) {
            self.queue_message(&[])?;
        }
        self.flush(wait)
    }
}

impl Drop for WebSocket {
    fn drop(&mut self) {
        if self.is_upgraded && self.queue(Frame::close(None)).is_ok() {
            self.flush(Duration::ZERO).ok();
        }
    }
}

fn bad_frame(fault: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("bad WebSocket frame: {}", fault.to_string()))
}
