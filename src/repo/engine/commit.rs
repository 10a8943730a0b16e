//! Takes a write to the shard that owns its partition, and brings its outcome back.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::messages::{CommitMessage, QueuedWrite};
use super::partition::PartitionWriter;
use super::repository::Repository;
use super::waiters::Waiters;
use crate::runtime::{Signal, sleep, spawn};
use crate::store::{Role, Write};
use crate::wire::Refusal;

const BUCKET_CHECK_TIME: Duration = Duration::from_millis(250);

pub(crate) struct Committer {
    repository: Arc<Repository>,
    pub(super) shard: usize,
    pub(super) waiters: Rc<Waiters>,
    /// For each other shard, the writes that go to it in one message.
    outboxes: RefCell<Vec<Vec<QueuedWrite>>>,
    has_outgoing: Cell<bool>,
    outgoing: Signal,
    /// The shards take the partitions in turn.
    partitions: Vec<Rc<PartitionWriter>>,
    is_finishing: Cell<bool>,
    finishing: Signal,
}

impl Committer {
    pub(crate) fn new(repository: Arc<Repository>, shard: usize) -> Self {
        let own = (shard..repository.store.partition_count()).step_by(repository.shard_count());
        Self {
            shard,
            waiters: Waiters::new(repository.clone(), shard).into(),
            outboxes: RefCell::new(repository.mailboxes.iter().map(|_| Vec::new()).collect()),
            has_outgoing: Cell::new(false),
            outgoing: Signal::default(),
            partitions: own.map(|_| Rc::default()).collect(),
            is_finishing: Cell::new(false),
            finishing: Signal::default(),
            repository,
        }
    }

    /// Returns once the write is durable, visible and announced. True if it changed the index.
    pub(super) fn commit(&self, write: Write) -> impl Future<Output = Result<bool, Refusal>> {
        // Boxed, since it moves through several queues.
        self.commit_boxed(Box::new(write))
    }

    async fn commit_boxed(&self, write: Box<Write>) -> Result<bool, Refusal> {
        self.repository.store.check_writable()?;
        let (ticket, waiter) = self.waiters.add().await?;
        let outage_count = self.repository.store.outage_count();
        let (partition, key) = self.repository.store.route(&write);
        // An edge has one partition, in which no version may overtake another.
        let is_ordered = write.coordinate().is_some() && self.repository.followed.is_edge();
        let order_key = if is_ordered { 0 } else { key };
        let queued = QueuedWrite {
            write,
            partition,
            order_key,
            from_shard: self.shard,
            ticket,
            outage_count,
        };
        match partition % self.repository.shard_count() {
            owner if owner == self.shard => self.enqueue(queued),
            owner => {
                self.outboxes.borrow_mut()[owner].push(queued);
                self.has_outgoing.set(true);
                self.outgoing.notify();
            }
        }
        Ok(waiter.outcome().await?)
    }

    /// It runs after the tasks that are ready, so their writes share a message.
    async fn send_outboxes(self: Rc<Self>) {
        loop {
            self.outgoing.wait_for(|| self.has_outgoing.take().then_some(())).await;
            for (owner, mailbox) in self.repository.commit_mailboxes.iter().enumerate() {
                let writes = std::mem::take(&mut self.outboxes.borrow_mut()[owner]);
                if !writes.is_empty() {
                    mailbox.send(CommitMessage::Writes(writes)).await;
                }
            }
        }
    }

    /// Never waits to send, so that a full mailbox always drains.
    async fn read_mailbox(self: Rc<Self>) {
        let mailbox = &self.repository.commit_mailboxes[self.shard];
        loop {
            mailbox.wait().await;
            for message in mailbox.take_all() {
                match message {
                    CommitMessage::Writes(writes) => {
                        writes.into_iter().for_each(|it| self.enqueue(it))
                    }
                    CommitMessage::Acks(acks) => self.waiters.deliver(acks),
                    CommitMessage::CloseSegment => self.partitions.iter().for_each(|it| it.wake()),
                    CommitMessage::Finish => {
                        self.is_finishing.set(true);
                        self.finishing.notify();
                    }
                }
            }
        }
    }

    /// A batch in the log waits for the bucket however long that takes, but its senders do not.
    async fn watch_bucket(self: Rc<Self>) {
        let store = &self.repository.store;
        while let Some(gate) = store.gate().filter(|_| store.waits_for_bucket()) {
            sleep(BUCKET_CHECK_TIME).await;
            if gate.is_open() || gate.role() == Role::Standby {
                continue;
            }
            if gate.role() != Role::Leaving || self.is_finishing.get() {
                gate.outage_count.fetch_add(1, SeqCst);
                self.waiters.fail_all(&gate.refusal());
            }
            if self.is_finishing.get() {
                store.require_restart();
            }
        }
    }

    fn enqueue(&self, queued: QueuedWrite) {
        self.partitions[queued.partition / self.repository.shard_count()].enqueue(queued);
    }

    /// Says that this shard sends no more writes. Until every shard has, any log may be sent one.
    pub(crate) async fn finish(&self) {
        if self.repository.working_shards.fetch_sub(1, SeqCst) == 1 {
            for mailbox in &self.repository.commit_mailboxes {
                mailbox.send(CommitMessage::Finish).await;
            }
        }
    }

    /// Returns once every shard has finished, and this one's logs are closed.
    pub(crate) async fn run(self: Rc<Self>) {
        let _helpers = [spawn(self.clone().read_mailbox()), spawn(self.clone().send_outboxes())];
        let _watching = spawn(self.clone().watch_bucket());
        let numbers = (self.shard..).step_by(self.repository.shard_count());
        let start = |(writer, number): (&Rc<PartitionWriter>, _)| {
            spawn(writer.clone().run(self.waiters.clone(), number))
        };
        let running = Vec::from_iter(self.partitions.iter().zip(numbers).map(start));
        self.finishing.wait_for(|| self.is_finishing.get().then_some(())).await;
        self.partitions.iter().for_each(|writer| writer.finish());
        for writer in running {
            writer.await;
        }
    }
}
