//! A tail: what the logs have gained since the one before, as one object.
//!
//! It is a line that names the format, its head as a line of JSON, the bytes of its pieces, and a
//! CRC-32C of all that.

use std::io;

use bytes::{BufMut, Bytes};
use serde::{Deserialize, Serialize};

use crate::store::catalog::Segment;
use crate::store::disk::{decode_line, encode_line};
use crate::store::epochs::Epochs;
use crate::store::tier::Bucket;

const FORMAT_LINE: &[u8] = b"hppr-tail 1\n";
/// Reading side by side lets a reader outrun the writer, which sends one at a time.
pub(super) const READ_AT_ONCE: usize = 8;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Head {
    pub(super) number: u64,
    /// The epoch of its writer.
    pub(super) term: String,
    /// Every change below this number is in this tail or an earlier one.
    pub(super) below: u64,
    pub(super) next_segment: u32,
    /// In the order of their ids.
    pub(super) pieces: Vec<Piece>,
    /// After a gc: every segment that is left.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) kept: Option<Vec<u32>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) fence: Option<Fence>,
    /// It ends its term, and this server is to take over. The empty id stands for any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) successor: Option<String>,
}

/// More of one segment, which has an end only if this closes it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Piece {
    pub(super) id: u32,
    pub(super) segment: Segment,
    pub(super) start: u32,
    pub(super) end: u32,
}

/// The first tail of a term. It takes the name that the last term would write next, and so holds
/// no packets and is never deleted.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Fence {
    pub(super) server: String,
    pub(super) history: String,
    pub(super) epochs: Epochs,
}

pub(super) struct Tail {
    pub(super) head: Head,
    /// The bytes of each piece.
    pub(super) parts: Vec<Bytes>,
}

pub(super) fn name_start(chain: &str) -> String {
    format!("tail-{}-", chain.replace('~', "-"))
}

pub(super) fn tail_name(chain: &str, number: u64) -> String {
    format!("{}{number:016}", name_start(chain))
}

impl Piece {
    pub(super) fn len(&self) -> usize {
        self.end.saturating_sub(self.start) as usize
    }
}

impl Head {
    pub(super) fn data_len(&self) -> usize {
        self.pieces.iter().map(Piece::len).sum()
    }

    /// `fill` reads the bytes of a piece.
    pub(super) fn encode(
        &self,
        fill: impl Fn(&Piece, &mut [u8]) -> io::Result<()>,
    ) -> io::Result<Bytes> {
        let mut bytes = [FORMAT_LINE, encode_line(self)?.as_bytes()].concat();
        bytes.reserve_exact(self.data_len() + 4);
        for piece in self.pieces.iter().filter(|piece| piece.len() > 0) {
            let start = bytes.len();
            bytes.resize(start + piece.len(), 0);
            fill(piece, &mut bytes[start..])?;
        }
        bytes.put_u32_le(crc32c::crc32c(&bytes));
        Ok(bytes.into())
    }
}

impl Tail {
    fn decode(bytes: &Bytes) -> Option<Self> {
        let (checked, &crc) = bytes.split_last_chunk()?;
        let is_whole = crc32c::crc32c(checked) == u32::from_le_bytes(crc);
        let mut rest = checked.strip_prefix(FORMAT_LINE).filter(|_| is_whole)?;
        let head: Head = decode_line(rest.split_off(..=memchr::memchr(b'\n', rest)?)?)?;
        let part = |piece: &Piece| Some(bytes.slice_ref(rest.split_off(..piece.len())?));
        let parts = head.pieces.iter().map(part).collect::<Option<_>>()?;
        Some(Self { head, parts })
    }

    /// Up to `count` tails from the number `first` on. It stops at one that is not there.
    pub(super) fn read(
        bucket: &dyn Bucket,
        chain: &str,
        first: u64,
        count: usize,
    ) -> io::Result<Vec<Self>> {
        let names = Vec::from_iter((first..).take(count).map(|number| tail_name(chain, number)));
        let found = bucket.get_all(&names)?.into_iter().map_while(|bytes| bytes);
        let decode = |((bytes, name), number): ((Bytes, &String), u64)| {
            let fault = format!("the object {name} is damaged, or from a newer hpprd");
            Self::decode(&bytes)
                .filter(|it| it.head.number == number)
                .ok_or(io::Error::other(fault))
        };
        found.zip(&names).zip(first..).map(decode).collect()
    }
}

/// False if another object has the name. A write whose answer was lost may have arrived, and so
/// may an earlier try, so anything but a clear success is read back.
pub(super) fn put_new(bucket: &dyn Bucket, name: &str, bytes: &Bytes) -> io::Result<bool> {
    let refused = match bucket.put_if(name, bytes.clone(), None) {
        Ok(true) => return Ok(true),
        Ok(false) => io::Error::other("the object store refuses a name that no object has"),
        Err(error) => error,
    };
    match bucket.get(name) {
        Ok(Some((found, _))) => Ok(found == bytes),
        _ => Err(refused),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tail_with_any_byte_changed_or_cut_off_is_not_read() {
        let segment = Segment { salt: "salt".into(), end: None, begun: 1, is_cut: false };
        let piece = |id, end| Piece { id, segment: segment.clone(), start: 50, end };
        let head =
            Head { pieces: vec![piece(1, 53), piece(2, 50), piece(3, 51)], ..Head::default() };
        let fill = |piece: &Piece, bytes: &mut [u8]| {
            bytes.fill(piece.id as u8);
            Ok(())
        };
        let bytes = head.encode(fill).unwrap();
        assert_eq!(Tail::decode(&bytes).unwrap().parts, [&[1, 1, 1][..], &[], &[3]]);
        for place in 0..bytes.len() {
            let mut changed = bytes.to_vec();
            changed[place] ^= 1;
            assert!(Tail::decode(&changed.into()).is_none());
            assert!(Tail::decode(&bytes.slice(..place)).is_none());
        }
    }
}
