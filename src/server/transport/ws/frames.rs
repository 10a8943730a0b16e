//! Turns a client's frames into the byte stream that they carry.
//!
//! tungstenite reads the frame headers. Its own reader would hold each whole message, and nobody
//! may make the server hold a large body before it has been admitted.

use std::io::Cursor;

use tungstenite::protocol::frame::FrameHeader;
use tungstenite::protocol::frame::coding::{CloseCode, Control, Data, OpCode};

const MAX_CONTROL_BYTES: u64 = 125;

/// Why no more bytes will come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    /// An empty message, which stands for shutting the sending side.
    Shutdown,
    Closed,
    Fault(CloseCode),
}

#[derive(Default)]
pub(super) struct FrameReader {
    /// The start of a header or of a control frame.
    held: Vec<u8>,
    payload_left: u64,
    /// Rotated, so that its first byte is for the next byte of the payload.
    mask: [u8; 4],
    /// Inside a fragmented message: whether it has had any bytes.
    message: Option<bool>,
    /// The payload of the latest ping that has no answer yet.
    pub(super) ping: Option<Vec<u8>>,
    pub(super) ending: Option<Ending>,
}

impl FrameReader {
    /// Appends the payload bytes in `arrived` to `out`.
    pub(super) fn take(&mut self, arrived: &[u8], out: &mut Vec<u8>) {
        let joined;
        let mut rest = if self.held.is_empty() {
            arrived
        } else {
            joined = [&std::mem::take(&mut self.held)[..], arrived].concat();
            &joined
        };
        while self.ending.is_none() && !rest.is_empty() {
            if self.payload_left > 0 {
                let (payload, after) =
                    rest.split_at(self.payload_left.min(rest.len() as u64) as usize);
                self.payload_left -= payload.len() as u64;
                self.unmask(payload, out);
                rest = after;
                continue;
            }
            match self.start_frame(rest) {
                Ok(Some(used)) => rest = &rest[used..],
                Ok(None) => return self.held = rest.to_vec(),
                Err(code) => self.ending = Some(Ending::Fault(code)),
            }
        }
    }

    fn unmask(&mut self, payload: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(payload);
        let (words, tail) = out[start..].as_chunks_mut::<4>();
        words.iter_mut().for_each(|word| {
            *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(self.mask)).to_ne_bytes()
        });
        tail.iter_mut().zip(self.mask).for_each(|(byte, mask)| *byte ^= mask);
        self.mask.rotate_left(tail.len());
    }

    /// Takes a data frame's header or a whole control frame, if that much is there.
    fn start_frame(&mut self, bytes: &[u8]) -> Result<Option<usize>, CloseCode> {
        let mut cursor = Cursor::new(bytes);
        let Some((header, len)) =
            FrameHeader::parse(&mut cursor).map_err(|_| CloseCode::Protocol)?
        else {
            return Ok(None);
        };
        let header_len = cursor.position() as usize;
        self.mask = header
            .mask
            .filter(|_| !(header.rsv1 || header.rsv2 || header.rsv3))
            .ok_or(CloseCode::Protocol)?;
        match (header.opcode, self.message) {
            (OpCode::Data(Data::Binary), None) | (OpCode::Data(Data::Continue), Some(_)) => {
                let has_bytes = len > 0 || self.message == Some(true);
                (self.payload_left, self.message) = (len, (!header.is_final).then_some(has_bytes));
                self.ending = (header.is_final && !has_bytes).then_some(Ending::Shutdown);
                Ok(Some(header_len))
            }
            (OpCode::Data(Data::Text), None) => Err(CloseCode::Unsupported),
            (OpCode::Control(control), _) if header.is_final && len <= MAX_CONTROL_BYTES => {
                let Some(masked) = bytes[header_len..].get(..len as usize) else { return Ok(None) };
                let mut payload = Vec::new();
                self.unmask(masked, &mut payload);
                match control {
                    Control::Ping => self.ping = Some(payload),
                    Control::Close => self.ending = Some(close_ending(&payload)),
                    _ => {}
                }
                Ok(Some(header_len + masked.len()))
            }
            _ => Err(CloseCode::Protocol),
        }
    }
}

/// A close frame is empty, or has a code that may be sent and then a reason in UTF-8.
fn close_ending(payload: &[u8]) -> Ending {
    let Some((code, reason)) = payload.split_first_chunk() else {
        return if payload.is_empty() {
            Ending::Closed
        } else {
            Ending::Fault(CloseCode::Protocol)
        };
    };
    match u16::from_be_bytes(*code) {
        1000..=1003 | 1007..=1014 | 3000..=4999 => match str::from_utf8(reason) {
            Ok(_) => Ending::Closed,
            Err(_) => Ending::Fault(CloseCode::Invalid),
        },
        _ => Ending::Fault(CloseCode::Protocol),
    }
}

/// Appends the header of a frame from the server.
pub(super) fn push_header(out: &mut Vec<u8>, opcode: OpCode, is_final: bool, len: usize) {
    // Writing to a vector cannot fail.
    let _ = FrameHeader { is_final, opcode, ..FrameHeader::default() }.format(len as u64, out);
}
