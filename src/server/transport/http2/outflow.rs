//! The bodies of one connection's responses, of which only so much is in memory at once.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use h2::SendStream;

use crate::repo::Reply;
use crate::runtime::{Signal, within};
use crate::server::connection::End;

/// Up to this size, a part that is in memory anyway waits for no window.
const SMALL_BYTES: usize = 16 << 10;
pub(super) const CHUNK_BYTES: usize = 64 << 10;
const MAX_QUEUED_BYTES: usize = 256 << 10;

#[derive(Default)]
struct Queued {
    bytes: Cell<usize>,
    sent: Signal,
}

/// It counts as queued until `h2` has written or dropped it.
pub(super) struct Chunk {
    bytes: Bytes,
    len: usize,
    queued: Rc<Queued>,
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.queued.bytes.update(|bytes| bytes - self.len);
        self.queued.sent.notify();
    }
}

impl Buf for Chunk {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
    }
}

#[derive(Default)]
pub(super) struct Outflow {
    /// What its streams' windows have room for, and so waits only for the socket.
    granted: Rc<Queued>,
    small: Rc<Queued>,
}

fn chunk(queued: &Rc<Queued>, len: usize) -> Chunk {
    queued.bytes.update(|bytes| bytes + len);
    Chunk { bytes: Bytes::new(), len, queued: queued.clone() }
}

impl Outflow {
    pub(super) fn is_empty(&self) -> bool {
        self.granted.bytes.get() == 0 && self.small.bytes.get() == 0
    }

    /// Sends a whole body at once, if it is small. Otherwise it gives the body back.
    pub(super) fn send_small(
        &self,
        stream: &mut SendStream<Chunk>,
        body: Reply,
    ) -> Result<Option<Reply>, End> {
        if body.len() > SMALL_BYTES || body.file.is_some() {
            return Ok(Some(body));
        }
        let mut chunk = chunk(&self.small, body.len());
        chunk.bytes = if body.head.is_empty() {
            body.body
        } else {
            [&body.head[..], &body.body].concat().into()
        };
        stream.send_data(chunk, true).map(|()| None).map_err(|_| End::Closed)
    }

    /// Adds to `sent_bytes` as it goes. It fails if the peer takes nothing for `stall_time`.
    pub(super) async fn send(
        &self,
        stream: &mut SendStream<Chunk>,
        (mut part, is_last): (Reply, bool),
        stall_time: Duration,
        sent_bytes: &mut u64,
    ) -> Result<(), End> {
        let (mut left, mut head) = (part.len(), Bytes::from(std::mem::take(&mut part.head)));
        while left > 0 {
            let mut in_memory =
                [&mut head, &mut part.body].into_iter().find(|bytes| !bytes.is_empty());
            let wanted = in_memory.as_ref().map_or(left, |bytes| bytes.len()).min(CHUNK_BYTES);
            let len = within(stall_time, self.room(stream, wanted)).await.ok_or(End::Closed)??;
            let mut chunk = chunk(&self.granted, len);
            chunk.bytes = match (in_memory.take(), &part.file) {
                (Some(bytes), _) => bytes.split_to(len),
                (None, Some(span)) => span.read_part(span.len - left, len).await?.into(),
                (None, None) => break,
            };
            left -= len;
            stream.send_data(chunk, is_last && left == 0).map_err(|_| End::Closed)?;
            *sent_bytes += len as u64;
        }
        Ok(())
    }

    /// How much of `wanted` may be queued now.
    async fn room(&self, stream: &mut SendStream<Chunk>, wanted: usize) -> Result<usize, End> {
        stream.reserve_capacity(wanted);
        while stream.capacity() == 0 {
            poll_fn(|context| stream.poll_capacity(context))
                .await
                .and_then(Result::ok)
                .ok_or(End::Closed)?;
        }
        let Queued { bytes, sent } = &*self.granted;
        sent.wait_for(|| (bytes.get() < MAX_QUEUED_BYTES).then_some(())).await;
        Ok(stream.capacity().clamp(1, wanted))
    }
}
