//! A transport's side of the pipeline.

use std::net::SocketAddr;

use crate::repo::Reply;
use crate::server::connection::End;
use crate::wire::Refusal;

/// Takes the responses to a batch of frames, in order. The defaults suit a connection.
pub(crate) trait Responder {
    /// The calls that follow are about the frame at this place in the batch. Gives its sender.
    fn turn_to(&mut self, place: usize) -> Option<SocketAddr>;

    async fn send(&mut self, answer: Result<Reply, Refusal>) -> Result<(), End>;

    /// Sends what has been held back, before the pipeline waits.
    async fn flush(&mut self) -> Result<(), End> {
        Ok(())
    }

    /// The frame is no packet, or has a wrong hash or signature.
    fn reject(&mut self, refusal: Refusal) -> Result<(), End> {
        Err(End::Fatal(refusal))
    }

    fn max_reply_bytes(&self) -> usize {
        usize::MAX
    }

    /// A last chance to refuse a reply, before the request is counted.
    fn check_reply(&self, _reply: &Reply) -> Result<(), Refusal> {
        Ok(())
    }

    /// Whether a request that must wait for the disk may hold up those after it.
    fn may_wait(&self) -> bool {
        true
    }

    /// If it may not: the transport gives the frame to the pipeline again, in a batch of its own.
    fn postpone(&mut self) -> Result<(), Refusal> {
        Ok(())
    }
}
