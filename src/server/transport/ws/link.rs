//! A WebSocket as a byte stream. Each response is one message.

use std::cell::{Cell, RefCell};
use std::io;

use bytes::Bytes;
use futures_lite::FutureExt;
use tungstenite::protocol::frame::coding::{CloseCode, Control, Data, OpCode};

use super::frames::{Ending, FrameReader, push_header};
use crate::runtime::Pace;
use crate::server::connection::{ByteSource, Link, Socket};
use crate::server::metrics::Transport;
use crate::store::FileSpan;

/// Up to this size, a payload is copied behind its header so that both go in one write.
const COPIED_BYTES: usize = 64 << 10;
/// A pong waits for the frame ahead of it, so a long message is several frames.
const FRAME_BYTES: usize = 1 << 20;

pub(super) struct WsLink<S> {
    stream: S,
    reader: RefCell<FrameReader>,
    /// What came behind the handshake.
    early: Cell<Vec<u8>>,
    /// Bytes that must go out before anything else.
    queued: RefCell<Vec<u8>>,
    /// What the frame that is going out still lacks.
    payload_left: Cell<usize>,
    is_in_message: Cell<bool>,
}

impl<S: Socket> WsLink<S> {
    pub(super) fn new(stream: S, early: Vec<u8>) -> Self {
        Self {
            stream,
            reader: RefCell::default(),
            early: early.into(),
            queued: RefCell::default(),
            payload_left: Cell::new(0),
            is_in_message: Cell::new(false),
        }
    }

    /// Sends what is queued, and a pong if one is owed and no frame is in the way.
    async fn flush(&self) -> io::Result<()> {
        while !self.flush_now()? {
            self.stream.writable().await?;
        }
        Ok(())
    }

    fn flush_now(&self) -> io::Result<bool> {
        let mut queued = self.queued.borrow_mut();
        loop {
            if queued.is_empty() {
                *queued = Vec::new();
                let Some(ping) =
                    self.reader.borrow_mut().ping.take_if(|_| self.payload_left.get() == 0)
                else {
                    return self.stream.try_flush();
                };
                push_header(&mut queued, OpCode::Control(Control::Pong), true, ping.len());
                queued.extend(ping);
            }
            let Some(written) = self.stream.try_write(&queued, self.payload_left.get() > 0)? else {
                return Ok(false);
            };
            queued.drain(..written);
        }
    }

    /// Starts a frame for some of the `len` bytes that are next, unless one is under way.
    fn start_frame(&self, len: usize, more: bool) {
        if self.payload_left.get() == 0 {
            let is_final = !more && len <= FRAME_BYTES;
            let data =
                if self.is_in_message.replace(!is_final) { Data::Continue } else { Data::Binary };
            self.payload_left.set(len.min(FRAME_BYTES));
            push_header(
                &mut self.queued.borrow_mut(),
                OpCode::Data(data),
                is_final,
                self.payload_left.get(),
            );
        }
    }

    fn note_written(&self, written: usize) -> usize {
        self.payload_left.update(|left| left - written);
        written
    }
}

impl<S: Socket> ByteSource for WsLink<S> {
    async fn read(&self, buffer: &mut Vec<u8>, room: usize) -> io::Result<usize> {
        let (start, mut arrived, mut pace) = (buffer.len(), self.early.take(), Pace::start());
        loop {
            self.reader.borrow_mut().take(&arrived, buffer);
            self.flush_now()?;
            if buffer.len() > start || self.reader.borrow().ending.is_some() {
                return Ok(buffer.len() - start);
            }
            if buffer.is_empty() {
                *buffer = Vec::new();
            }
            arrived.clear();
            pace.step().await;
            let answer_ping = async {
                self.flush().await?;
                std::future::pending().await
            };
            if self.stream.read(&mut arrived, room).or(answer_ping).await? == 0 {
                self.reader.borrow_mut().ending = Some(Ending::Closed);
            }
        }
    }
}

impl<S: Socket> Link for WsLink<S> {
    const TRANSPORT: Transport = Transport::Ws;
    const HAS_MESSAGES: bool = true;

    async fn write(&self, bytes: Bytes, more: bool) -> io::Result<usize> {
        self.start_frame(bytes.len(), more);
        let payload = bytes.slice(..self.payload_left.get().min(bytes.len()));
        if payload.len() <= COPIED_BYTES {
            self.queued.borrow_mut().extend_from_slice(&payload);
            self.note_written(payload.len());
            return self.flush().await.map(|()| payload.len());
        }
        self.flush().await?;
        Ok(self.note_written(self.stream.write(payload, more).await?))
    }

    async fn write_file(&self, span: &FileSpan, done: usize) -> io::Result<usize> {
        self.start_frame(span.len - done, false);
        self.flush().await?;
        let frame = FileSpan { len: span.len.min(done + self.payload_left.get()), ..span.clone() };
        Ok(self.note_written(self.stream.write_file(&frame, done).await?))
    }

    async fn finish(&self) {
        if self.payload_left.get() == 0 {
            let code = match self.reader.borrow().ending {
                Some(Ending::Fault(code)) => code,
                _ => CloseCode::Normal,
            };
            self.reader.borrow_mut().ping = None;
            push_header(&mut self.queued.borrow_mut(), OpCode::Control(Control::Close), true, 2);
            self.queued.borrow_mut().extend(u16::from(code).to_be_bytes());
            let _ = self.flush().await;
        }
        self.stream.finish().await;
        // The peer's own close is yet to come, and closing on it would reset the connection.
        let mut pace = Pace::start();
        while self.reader.borrow().ending.is_some()
            && matches!(self.stream.read(&mut Vec::new(), 4096).await, Ok(1..))
        {
            pace.step().await;
        }
    }
}
