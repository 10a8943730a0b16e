//! A packet that has been read from the store.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::cache::allocated_bytes;
use super::{DiskFile, LARGE_DATA_BYTES};
use crate::packet::{CACHE_LINE_BYTES, Hash, Head, Outline, prefetch};
use crate::runtime::Pace;

const PREFETCHED_BYTES: usize = 1536;
/// What `Bytes` allocates to count the holders of its buffer.
const SHARING_BYTES: usize = 32;
const STEP_BYTES: usize = 256 << 10;

/// Large data, left in its file.
#[derive(Clone)]
pub(crate) struct FileSpan {
    pub(crate) file: Arc<dyn DiskFile>,
    pub(crate) offset: u64,
    pub(crate) len: usize,
}

impl FileSpan {
    /// Up to `len` bytes, from `start` bytes into it.
    pub(crate) async fn read_part(&self, start: usize, len: usize) -> io::Result<Vec<u8>> {
        let mut part = vec![0; len.min(self.len - start)];
        self.file.read_async(&mut part, self.offset + start as u64).await.map(|()| part)
    }

    /// Appends all of it, in steps.
    pub(crate) async fn read_into(&self, out: &mut Vec<u8>) -> io::Result<()> {
        let mut pace = Pace::start();
        out.reserve_exact(self.len);
        for done in (0..self.len).step_by(STEP_BYTES) {
            let start = out.len();
            out.resize(start + STEP_BYTES.min(self.len - done), 0);
            self.file.read_async(&mut out[start..], self.offset + done as u64).await?;
            pace.step().await;
        }
        Ok(())
    }
}

/// A stored packet. With large data, `bytes` is its head alone, and its source has the rest.
#[derive(Clone)]
pub(crate) struct Stored {
    pub(crate) bytes: Bytes,
    head_len: u32,
    pub(super) data_len: u32,
    /// The large data, from a source that cannot promise to find it again.
    pub(crate) attached_data: Option<Arc<FileSpan>>,
}

impl Stored {
    /// Takes the layer `hash` out of a record's body. `None` if the body does not hold it.
    pub(super) fn from_body(body: Vec<u8>, hash: Hash) -> Option<Self> {
        let head =
            Head::parse(&body).ok().filter(|head| head.hashes().any(|layer| layer == hash))?;
        let (offset, frame) = (head.offset_of(hash.kind), head.frame);
        let len =
            if frame.data_len > LARGE_DATA_BYTES { frame.head_len } else { frame.total_len() };
        let kept = body.get(offset..len)?;
        let bytes =
            if kept.len() == body.len() { body.into() } else { Bytes::copy_from_slice(kept) };
        Some(Self {
            bytes,
            head_len: (frame.head_len - offset) as u32,
            data_len: frame.data_len as u32,
            attached_data: None,
        })
    }

    /// From a packet, or the start of one with large data. `None` if `bytes` are neither.
    pub(crate) fn from_bytes(bytes: Bytes) -> Option<Self> {
        let frame = Head::parse(&bytes).ok()?.frame;
        let bytes = match frame.data_len > LARGE_DATA_BYTES {
            true => Bytes::copy_from_slice(&bytes[..frame.head_len]),
            false => (bytes.len() == frame.total_len()).then_some(bytes)?,
        };
        let (head_len, data_len) = (frame.head_len as u32, frame.data_len as u32);
        Some(Self { bytes, head_len, data_len, attached_data: None })
    }

    /// A copy whose count of holders no other core writes.
    pub(crate) fn unshared(&self) -> Self {
        Self { bytes: Bytes::copy_from_slice(&self.bytes), ..self.clone() }
    }

    /// What it holds beyond its own size.
    pub(crate) fn memory_bytes(&self) -> usize {
        allocated_bytes(self.bytes.len()) + SHARING_BYTES
    }

    pub(crate) fn data_len(&self) -> usize {
        self.data_len as usize
    }

    pub(crate) fn head_bytes(&self) -> &[u8] {
        &self.bytes[..self.head_len as usize]
    }

    pub(crate) fn head(&self) -> Head<'_> {
        Head::parse(&self.bytes).expect("the head was parsed when it was read")
    }

    pub(crate) fn outline(&self) -> Outline<'_> {
        Outline::of(self.head_bytes()).expect("the head was parsed when it was read")
    }

    /// For a packet that is about to be sent. The processor foresees the rest of a longer one.
    pub(crate) fn prefetch(&self) {
        self.bytes.iter().take(PREFETCHED_BYTES).step_by(CACHE_LINE_BYTES).for_each(prefetch);
    }

    /// False if its data is large, and so left in its file.
    pub(crate) fn is_whole(&self) -> bool {
        self.bytes.len() == self.total_len()
    }

    pub(crate) fn total_len(&self) -> usize {
        self.head_len as usize + self.data_len as usize
    }
}
