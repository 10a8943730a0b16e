//! The writes that a shard has sent, until their outcomes come back.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use slab::Slab;

use super::messages::{Ack, CommitMessage, QueuedWrite};
use super::repository::Repository;
use crate::runtime::{Signal, within};
use crate::store::{Outcome, StoreError};
use crate::wire::{Refusal, RefusalKind};

/// For each shard that sends them, which bounds the queue of each shard that receives them.
const MAX_WRITES_IN_FLIGHT: usize = 16_384;

#[derive(Default)]
pub(super) struct Waiter {
    outcome: Cell<Option<Result<bool, StoreError>>>,
    answered: Signal,
}

impl Waiter {
    pub(super) async fn outcome(&self) -> Result<bool, StoreError> {
        self.answered.wait_for(|| self.outcome.take()).await
    }
}

pub(super) struct Waiters {
    pub(super) repository: Arc<Repository>,
    shard: usize,
    waiting: RefCell<Slab<Rc<Waiter>>>,
    delivered: Signal,
}

impl Waiters {
    pub(super) fn new(repository: Arc<Repository>, shard: usize) -> Self {
        Self { repository, shard, waiting: RefCell::default(), delivered: Signal::default() }
    }

    /// Gives a ticket, and where its outcome will go.
    pub(super) async fn add(&self) -> Result<(usize, Rc<Waiter>), Refusal> {
        let has_room = || (self.waiting.borrow().len() < MAX_WRITES_IN_FLIGHT).then_some(());
        if has_room().is_none() {
            let patience = self.repository.limits.latest().request_time;
            let busy = || RefusalKind::Busy.because("too many writes are waiting for the disk");
            Box::pin(within(patience, self.delivered.wait_for(has_room))).await.ok_or_else(busy)?;
        }
        let waiter = Rc::<Waiter>::default();
        Ok((self.waiting.borrow_mut().insert(waiter.clone()), waiter))
    }

    /// Whether so many writes are waiting that more would not make the batches larger.
    pub(super) fn has_backlog(&self) -> bool {
        self.waiting.borrow().len() >= MAX_WRITES_IN_FLIGHT / 2
    }

    /// Sends each shard the outcomes of its writes, in one message.
    pub(super) async fn acknowledge(&self, ended: impl Iterator<Item = (QueuedWrite, Outcome)>) {
        let mailboxes = &self.repository.commit_mailboxes;
        let mut acks: Vec<Vec<Ack>> = mailboxes.iter().map(|_| Vec::new()).collect();
        for (QueuedWrite { from_shard, ticket, .. }, outcome) in ended {
            acks[from_shard]
                .push(Ack { ticket, outcome: outcome.map(|events| !events.is_empty()) });
        }
        self.deliver(std::mem::take(&mut acks[self.shard]));
        for (mailbox, acks) in mailboxes.iter().zip(acks).filter(|(_, acks)| !acks.is_empty()) {
            mailbox.send(CommitMessage::Acks(acks)).await;
        }
    }

    /// The tickets stay taken until the writes themselves have ended.
    pub(super) fn fail_all(&self, error: &StoreError) {
        for (_, waiter) in self.waiting.borrow().iter() {
            waiter.outcome.set(Some(Err(error.clone())));
            waiter.answered.notify();
        }
    }

    pub(super) fn deliver(&self, acks: Vec<Ack>) {
        for Ack { ticket, outcome } in acks {
            let waiter = self.waiting.borrow_mut().try_remove(ticket);
            if let Some(waiter) = waiter {
                waiter.outcome.set(Some(outcome));
                waiter.answered.notify();
            }
        }
        self.delivered.notify();
    }
}
