//! One call's or one content stream's use of the shared connection, as a channel.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::Client;
use super::shared_session::SharedSession;
use crate::client::channel::{Channel, Outcome, Pending};
use crate::client::{Error, Options, Reply, Transfer};
use crate::packet::Urc;
use crate::wire::{Command, Flow, IfTip, RefusalKind};

/// A caller sends no more while so much of its own is unanswered.
const MAX_UNANSWERED_BYTES: usize = 32 << 20;

pub(super) struct Caller {
    client: Client,
    /// The one that took its last request.
    session: Option<Arc<SharedSession>>,
    unanswered: usize,
    unanswered_bytes: usize,
}

pub(super) struct Ticket {
    answer: oneshot::Receiver<Outcome>,
    bytes: usize,
}

impl Client {
    pub(super) fn caller(&self) -> Caller {
        Caller { client: self.clone(), session: None, unanswered: 0, unanswered_bytes: 0 }
    }
}

fn answer_or_loss(answer: Result<Outcome, oneshot::error::RecvError>) -> Outcome {
    answer.unwrap_or_else(|_| (Err(Error::abandoned()), true))
}

impl Caller {
    /// Later requests may rely on earlier ones, so it stays with a session that has some.
    async fn session(&mut self) -> Result<Arc<SharedSession>, Error> {
        match self.session.take().filter(|_| self.unanswered > 0) {
            Some(session) => Ok(self.session.insert(session).clone()),
            None => Ok(self.session.insert(self.client.0.session().await?).clone()),
        }
    }

    async fn fall_back(&self, command: Command, argument: &[u8]) -> Result<Reply, Error> {
        let session =
            self.client.0.session().await.map_err(|cause| Error::Fallback(cause.into()))?;
        answer_or_loss(session.send(command, argument, None).await.await).0
    }
}

impl Channel for Caller {
    type Ticket = Ticket;

    fn options(&self) -> &Options {
        &self.client.0.connector.options
    }

    fn flow(&self) -> Flow {
        self.client.0.flow
    }

    fn fails_over(&self) -> bool {
        !self.client.0.connector.vias.is_empty()
    }

    async fn has_extension(&mut self, token: &str) -> Result<bool, Error> {
        Ok(self.client.0.udp.is_none()
            && self.session().await?.peer.hello().is_some_and(|it| it.has_extension(token)))
    }

    async fn check_condition(&mut self, if_tip: IfTip) -> Result<(), Error> {
        self.client.check_has_session(Command::Store)?;
        self.session().await?.peer.check_condition(if_tip)
    }

    async fn probe(&mut self, addresses: &[Urc]) -> Result<Vec<Transfer>, Error> {
        self.client.probe(addresses).await
    }

    async fn begin(
        &mut self,
        command: Command,
        argument: &[u8],
        if_tip: Option<IfTip>,
    ) -> Pending<Ticket> {
        if let Some((_, udp)) = &self.client.0.udp {
            return Pending::Known(match Box::pin(udp.call(command, argument)).await {
                Err(error) if error.refusal_kind() == Some(RefusalKind::TooLarge) => {
                    Box::pin(self.fall_back(command, argument)).await
                }
                answer => answer,
            });
        }
        let answer = match self.session().await {
            Ok(session) => session.send(command, argument, if_tip).await,
            Err(error) => return Pending::Known(Err(error)),
        };
        self.unanswered += 1;
        self.unanswered_bytes += argument.len();
        Pending::InSession(Ticket { answer, bytes: argument.len() })
    }

    async fn wait(&mut self, ticket: &mut Ticket, stops_at_room: bool) -> Option<Outcome> {
        let has_room =
            self.unanswered < self.options().window && self.unanswered_bytes < MAX_UNANSWERED_BYTES;
        if stops_at_room && has_room {
            return None;
        }
        let outcome = answer_or_loss((&mut ticket.answer).await);
        self.unanswered -= 1;
        self.unanswered_bytes -= ticket.bytes;
        Some(outcome)
    }

    /// Dropping a ticket is enough.
    fn cancel(&mut self, _: impl Iterator<Item = Ticket>) {
        (self.unanswered, self.unanswered_bytes) = (0, 0);
    }

    async fn reconnect_after(&mut self, pause: Duration) {
        self.session.take().inspect(|session| self.client.0.retire(session));
        self.cancel(std::iter::empty());
        tokio::time::sleep(pause).await;
    }
}
