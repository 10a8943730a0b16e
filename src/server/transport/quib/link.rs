//! A QUIC stream under a session.

use std::io;
use std::rc::Rc;

use bytes::Bytes;
use quinn_proto::StreamId;

use super::peer::Peer;
use crate::server::connection::{ByteSource, Link};
use crate::server::metrics::Transport;
use crate::store::FileSpan;
use crate::wire::quib::stream;

/// The most that one call copies, which keeps the call short.
const STEP_BYTES: usize = 64 << 10;

pub(super) struct QuibLink {
    pub(super) peer: Rc<Peer>,
    pub(super) id: StreamId,
}

impl QuibLink {
    async fn when_ready(
        &self,
        mut attempt: impl FnMut(&mut quinn_proto::Connection) -> io::Result<Option<usize>>,
    ) -> io::Result<usize> {
        let peer = &self.peer;
        let count =
            peer.moved.wait_for(|| attempt(&mut peer.quic.borrow_mut()).transpose()).await?;
        peer.carried(count);
        Ok(count)
    }
}

impl ByteSource for QuibLink {
    async fn read(&self, buffer: &mut Vec<u8>, room: usize) -> io::Result<usize> {
        self.when_ready(|quic| {
            if buffer.is_empty() {
                // An idle session holds no buffer.
                *buffer = Vec::new();
            }
            let end = buffer.len() + room;
            stream::read(quic, self.id, room, |bytes| {
                buffer.reserve_exact(end - buffer.len());
                buffer.extend_from_slice(bytes);
            })
        })
        .await
    }
}

impl Link for QuibLink {
    const TRANSPORT: Transport = Transport::Quib;

    async fn write(&self, bytes: Bytes, _more: bool) -> io::Result<usize> {
        let bytes = &bytes[..bytes.len().min(STEP_BYTES)];
        self.when_ready(|quic| stream::write(quic, self.id, bytes)).await
    }

    async fn write_file(&self, span: &FileSpan, done: usize) -> io::Result<usize> {
        let bytes = Bytes::from(span.read_part(done, STEP_BYTES).await?);
        let (len, mut written) = (bytes.len(), 0);
        while written < len {
            written += self.write(bytes.slice(written..), true).await?;
        }
        Ok(len)
    }

    async fn finish(&self) {
        self.peer.change(|quic| drop(quic.send_stream(self.id).finish()));
    }
}

impl Drop for QuibLink {
    fn drop(&mut self) {
        self.peer.release(self.id);
    }
}
