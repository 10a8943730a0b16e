//! What a command answers.

use bytes::Bytes;

use super::memory::Memory;
use crate::packet::{Head, MARKLINE_BYTES, MAX_DATA_BYTES, NullPacket};
use crate::runtime::Lease;
use crate::store::FileSpan;
use crate::wire::{Refusal, RefusalKind};

/// A response packet in up to three parts, so that the large ones need no copy.
#[derive(Default)]
pub(crate) struct Reply {
    pub(crate) head: Vec<u8>,
    pub(crate) body: Bytes,
    pub(crate) file: Option<FileSpan>,
    /// Pays for a large `body`.
    pub(crate) _lease: Option<Lease>,
}

impl Reply {
    pub(crate) fn ok(data: impl Into<Bytes>) -> Self {
        Self::null("Status: ok\n", data.into())
    }

    pub(super) fn null(header_lines: &str, body: Bytes) -> Self {
        let mut head = Vec::with_capacity(64);
        NullPacket::push_head(&mut head, header_lines, body.len());
        Self { head, body, ..Self::default() }
    }

    /// The answer to a write: each layer's hash, outermost first.
    pub(super) fn hashes(head: &Head<'_>) -> Self {
        let mut rows = Vec::with_capacity(3 * MARKLINE_BYTES);
        for hash in head.hashes() {
            rows.extend_from_slice(&hash.text());
            rows.push(b'\n');
        }
        Self::ok(rows)
    }

    pub(crate) fn len(&self) -> usize {
        self.head.len() + self.body.len() + self.file.as_ref().map_or(0, |span| span.len)
    }
}

impl From<&Refusal> for Reply {
    fn from(refusal: &Refusal) -> Self {
        Self::null("", refusal.to_string().into())
    }
}

/// A response up to this size is covered by its connection's own allowance.
const FREE_BYTES: usize = 64 << 10;

/// The rows of a response, paid for as they grow.
pub(super) struct Rows {
    bytes: Vec<u8>,
    lease: Lease,
    /// How many more rows a page takes.
    room: Option<u64>,
    has_more: bool,
    max_bytes: usize,
}

impl Rows {
    pub(super) fn new(memory: &Memory, limit: Option<u64>) -> Self {
        Self {
            room: limit,
            has_more: false,
            max_bytes: MAX_DATA_BYTES.min(memory.limits().connection_bytes),
            bytes: Vec::new(),
            lease: memory.buffers.responses.empty_lease(),
        }
    }

    pub(super) fn push(&mut self, row: &str) -> Result<(), Refusal> {
        let len = self.bytes.len() + row.len() + 1;
        if self.room.is_some_and(|room| room == 0 || len > self.max_bytes) {
            self.has_more = true;
            return Ok(());
        }
        self.room = self.room.map(|room| room - 1);
        if len > self.max_bytes {
            return Err(RefusalKind::TooLarge.because(format_args!(
                "the listing is larger than {} MiB; ask for it in pages",
                self.max_bytes >> 20
            )));
        }
        if len > FREE_BYTES && !self.lease.resize(len.next_power_of_two()) {
            return Err(
                RefusalKind::Busy.because("too many large responses are waiting to be read")
            );
        }
        if len > self.bytes.capacity() {
            self.bytes.reserve_exact(len.next_power_of_two() - self.bytes.len());
        }
        self.bytes.extend_from_slice(row.as_bytes());
        self.bytes.push(b'\n');
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Whether a row has been left for the next page.
    pub(super) fn is_full(&self) -> bool {
        self.has_more
    }

    pub(super) fn into_reply(self) -> Reply {
        Reply {
            _lease: Some(self.lease),
            ..Reply::null(
                if self.has_more { "Status: ok\nMore: 1\n" } else { "Status: ok\n" },
                self.bytes.into(),
            )
        }
    }
}
