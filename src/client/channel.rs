//! What the commands need of a client. They are `async` so that both clients can share them, and
//! the blocking one's never wait to be polled again.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::{Error, Options, Reply, Transfer};
use crate::packet::Urc;
use crate::wire::{Command, Flow, IfTip};

pub(super) enum Pending<T> {
    InSession(T),
    /// A message's answer, or why there was no session.
    Known(Result<Reply, Error>),
}

/// An answer, and whether the session has closed with it.
pub(super) type Outcome = (Result<Reply, Error>, bool);

/// Each method connects if it has to.
pub(super) trait Channel {
    /// Stands for a request in a session.
    type Ticket;

    fn options(&self) -> &Options;
    fn flow(&self) -> Flow;
    /// Whether it sends a request again that no server has taken.
    fn fails_over(&self) -> bool;

    async fn has_extension(&mut self, token: &str) -> Result<bool, Error>;
    /// Fails early for a write that takes several requests.
    async fn check_condition(&mut self, if_tip: IfTip) -> Result<(), Error>;
    /// What would become of each version or Blob if it were offered. Nothing is uploaded.
    async fn probe(&mut self, addresses: &[Urc]) -> Result<Vec<Transfer>, Error>;

    async fn begin(
        &mut self,
        command: Command,
        argument: &[u8],
        if_tip: Option<IfTip>,
    ) -> Pending<Self::Ticket>;
    /// Waits for the oldest request. With `stops_at_room`, it gives `None` once another fits.
    async fn wait(&mut self, ticket: &mut Self::Ticket, stops_at_room: bool) -> Option<Outcome>;
    fn cancel(&mut self, tickets: impl Iterator<Item = Self::Ticket>);
    /// Gives up on the server in use, and on its requests, so that the next looks for one again.
    async fn reconnect_after(&mut self, pause: Duration);
}

/// Runs a command of the blocking client.
pub(super) fn blocking<T>(command: impl Future<Output = T>) -> T {
    match pin!(command).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(outcome) => outcome,
        Poll::Pending => unreachable!("a blocking channel waits in place"),
    }
}
