//! The one writer of a partition. It plans the next batch while the last one syncs.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{Ordering::SeqCst, fence};

use super::claims::Claims;
use super::events::{Announcement, EventBatch};
use super::messages::{QueuedWrite, ShardMessage};
use super::repository::Repository;
use super::waiters::Waiters;
use crate::runtime::{Signal, spawn};
use crate::store::{Log, Outcome, Plan, Planned, Reservation};

const MAX_BATCH_WRITES: usize = 1024;
const MAX_BATCH_BYTES: usize = 8 << 20;

/// What the next sync takes.
#[derive(Default)]
struct Batch {
    writes: Vec<QueuedWrite>,
    planned: Vec<Planned>,
    reservations: Vec<Reservation>,
    bytes: usize,
}

#[derive(Default)]
pub(super) struct PartitionWriter {
    claims: RefCell<Claims>,
    ready: RefCell<Batch>,
    is_finishing: Cell<bool>,
    may_plan: Signal,
    may_commit: Signal,
}

impl PartitionWriter {
    pub(super) fn enqueue(&self, queued: QueuedWrite) {
        self.claims.borrow_mut().add(queued);
        self.may_plan.notify();
    }

    /// Has it see whether it must close its segment.
    pub(super) fn wake(&self) {
        self.may_commit.notify();
    }

    pub(super) fn finish(&self) {
        self.is_finishing.set(true);
        self.wake();
    }

    /// Returns after [`Self::finish`], once every write has ended.
    pub(super) async fn run(self: Rc<Self>, waiters: Rc<Waiters>, number: usize) {
        let _planning = spawn(self.clone().plan(waiters.clone()));
        let repository = &waiters.repository;
        let mut log = Log::of_partition(repository.store.clone(), number);
        loop {
            let has_batch = || !self.ready.borrow().writes.is_empty();
            let is_done = || self.is_finishing.get() && self.claims.borrow().is_empty();
            self.may_commit
                .wait_for(|| (has_batch() || is_done() || log.must_close()).then_some(()))
                .await;
            if !has_batch() {
                match is_done() {
                    true => return log.close().await,
                    false => log.begin_closing().await,
                }
                continue;
            }
            let Batch { writes, planned, reservations, .. } = self.ready.take();
            self.may_plan.notify();
            let (writes, planned) = self.end_given_up(&waiters, writes, planned).await;
            let outcomes = log.commit(planned).await;
            drop(reservations);
            repository.rules.apply(outcomes.iter().flatten().flatten()).await;
            announce(repository, &writes, &outcomes).await;
            log.settle();
            self.end(&waiters, writes.into_iter().zip(outcomes)).await;
        }
    }

    /// A sender that has been told of an outage holds no pins any more, so its write must not begin.
    async fn end_given_up(
        &self,
        waiters: &Waiters,
        writes: Vec<QueuedWrite>,
        planned: Vec<Planned>,
    ) -> (Vec<QueuedWrite>, Vec<Planned>) {
        let store = &waiters.repository.store;
        let count = store.outage_count();
        let is_awaited = |queued: &QueuedWrite| queued.outage_count == count;
        let Some(gate) = store.gate().filter(|_| !writes.iter().all(is_awaited)) else {
            return (writes, planned);
        };
        let (awaited, given_up): (Vec<_>, Vec<_>) =
            writes.into_iter().zip(planned).partition(|(queued, _)| is_awaited(queued));
        self.end(waiters, given_up.into_iter().map(|it| (it.0, Err(gate.refusal())))).await;
        awaited.into_iter().unzip()
    }

    async fn plan(self: Rc<Self>, waiters: Rc<Waiters>) {
        loop {
            let writes = self.may_plan.wait_for(|| self.take_admitted()).await;
            let asked = Vec::from_iter(writes.iter().map(|queued| &*queued.write));
            let Plan { steps, reservation } = waiters.repository.store.plan(&asked).await;
            let mut ended = Vec::new();
            {
                let ready = &mut *self.ready.borrow_mut();
                for (queued, step) in writes.into_iter().zip(steps) {
                    match step {
                        Ok(Some(planned)) => {
                            ready.bytes += queued.write.body().len();
                            ready.writes.push(queued);
                            ready.planned.push(planned);
                        }
                        step => ended.push((queued, step.map(|_| Vec::new()))),
                    }
                }
                ready.reservations.extend(reservation.filter(|_| !ready.writes.is_empty()));
            }
            self.may_commit.notify();
            if !ended.is_empty() {
                self.end(&waiters, ended.into_iter()).await;
            }
        }
    }

    /// As many as the next batch has room for.
    fn take_admitted(&self) -> Option<Vec<QueuedWrite>> {
        let (ready, admitted) = (self.ready.borrow(), &mut self.claims.borrow_mut().admitted);
        let mut bytes = ready.bytes;
        let fits = |queued: &&QueuedWrite| {
            let before = bytes;
            bytes += queued.write.body().len();
            before < MAX_BATCH_BYTES
        };
        let room = MAX_BATCH_WRITES.saturating_sub(ready.writes.len());
        let count = admitted.iter().take(room).take_while(fits).count();
        (count > 0).then(|| admitted.drain(..count).collect())
    }

    async fn end(&self, waiters: &Waiters, ended: impl Iterator<Item = (QueuedWrite, Outcome)>) {
        waiters.acknowledge(ended.inspect(|it| self.claims.borrow_mut().release(&it.0))).await;
        self.may_plan.notify();
        if self.is_finishing.get() {
            self.wake();
        }
    }
}

/// Every mailbox has the events before any write is acknowledged. So the events of a write that
/// follows an acknowledgement come after them on every shard.
async fn announce(repository: &Repository, writes: &[QueuedWrite], outcomes: &[Outcome]) {
    let events = writes.iter().zip(outcomes).flat_map(|(queued, outcome)| {
        outcome.iter().flatten().map(|event| (event, queued.write.body()))
    });
    if let Some(buffer) = &repository.change_buffer {
        buffer.push_own(events.map(|(event, _)| Announcement::new(event)).collect());
        return repository.announce_buffered();
    }
    // Orders the index's new entries before the count is read. A new watcher does the reverse.
    fence(SeqCst);
    if repository.watcher_count.load(SeqCst) == 0 {
        return;
    }
    let pushes_packets = repository.packet_watcher_count.load(SeqCst) > 0;
    let announcements = Vec::from_iter(events.map(|(event, body)| match pushes_packets {
        true => Announcement::with_packet(event, body),
        false => Announcement::new(event),
    }));
    if !announcements.is_empty() {
        let batch = Arc::new(EventBatch { rules: repository.rules.current(), announcements });
        repository.broadcast(|| ShardMessage::Events(batch.clone())).await;
    }
}
