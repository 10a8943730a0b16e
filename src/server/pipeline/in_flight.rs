//! The pipelined writes of one session that share syncs.

use std::collections::VecDeque;

use futures_lite::FutureExt;
use futures_lite::future::poll_once;

use super::responder::Responder;
use crate::repo::Reply;
use crate::runtime::{Lease, Task};
use crate::server::connection::End;
use crate::wire::Refusal;

const MAX_WRITES_IN_FLIGHT: usize = 256;
/// Counts small requests only. A large one has leased its room.
const MAX_BYTES_IN_FLIGHT: usize = 512 << 10;

/// It keeps its room until its response is taken, or until it ends without a session.
type Write = Task<(Answer, Option<Lease>)>;
type Answer = Result<Reply, Refusal>;

pub(super) enum Size {
    Small(usize),
    Large(usize),
}

/// Writes that run side by side, in the order of their requests.
#[derive(Default)]
pub(crate) struct InFlight {
    writes: VecDeque<(Write, Size)>,
    small_bytes: usize,
    large_bytes: usize,
}

impl InFlight {
    pub(crate) fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    /// What the large writes among them hold.
    pub(super) fn large_bytes(&self) -> usize {
        self.large_bytes
    }

    /// Waits until another write may start, and gives the room that `lease` found for it. A large
    /// write has its own. One write needs none, so that every session moves.
    pub(super) async fn make_room(
        &mut self,
        size: &Size,
        lease: impl Fn() -> Option<Lease>,
        responder: &mut impl Responder,
    ) -> Result<Option<Lease>, End> {
        while !self.is_empty() {
            if self.writes.len() < MAX_WRITES_IN_FLIGHT && self.small_bytes < MAX_BYTES_IN_FLIGHT {
                if matches!(size, Size::Large(_)) {
                    break;
                } else if let Some(room) = lease() {
                    return Ok(Some(room));
                }
            }
            let answer = match poll_once(self.next()).await {
                Some(answer) => answer,
                None => {
                    responder.flush().await?;
                    self.next().await
                }
            };
            if let Some(answer) = answer {
                responder.send(answer).await?;
            }
        }
        Ok(None)
    }

    pub(super) fn push(&mut self, write: Write, size: Size) {
        match size {
            Size::Small(len) => self.small_bytes += len,
            Size::Large(len) => self.large_bytes += len,
        }
        self.writes.push_back((write, size));
    }

    /// The response to the oldest write. Dropping the wait loses nothing.
    pub(crate) async fn next(&mut self) -> Option<Answer> {
        let (reply, _room) = (&mut self.writes.front_mut()?.0).await;
        match self.writes.pop_front()?.1 {
            Size::Small(len) => self.small_bytes -= len,
            Size::Large(len) => self.large_bytes -= len,
        }
        Some(reply)
    }

    /// The response to the oldest write, or what `other` gives if that comes first.
    pub(crate) async fn next_or<T>(&mut self, other: impl Future<Output = T>) -> Result<Answer, T> {
        let written = async {
            match self.next().await {
                Some(reply) => Ok(reply),
                None => std::future::pending().await,
            }
        };
        written.or(async { Err(other.await) }).await
    }

    /// Waits for every write, so that the next request sees their effects.
    pub(crate) async fn settle(&mut self, responder: &mut impl Responder) -> Result<(), End> {
        while let Some(reply) = self.next().await {
            responder.send(reply).await?;
        }
        Ok(())
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        // A write that has begun runs to its end, although nobody is left to hear of it.
        self.writes.drain(..).for_each(|(write, _)| drop(write.detach()));
    }
}
