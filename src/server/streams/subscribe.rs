//! STREAM_SUB.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use futures_lite::FutureExt;

use super::broadcast::{ARRIVAL, Attachment, Broadcast, Relay, Slot, Spool, Wakeups};
use crate::access::{Operation, Principal};
use crate::packet::Prefix;
use crate::runtime::{Pace, Signal, lock};
use crate::server::connection::{Connection, End, Link, Output};
use crate::server::metrics::Dropped;
use crate::server::pipeline::Pipeline;
use crate::store::FileSpan;
use crate::wire::{Refusal, RefusalKind};

const MAX_LAG_BYTES: u64 = 64 << 20;
/// Each spool that a subscriber has yet to pass holds a descriptor.
const MAX_LAG_SEGMENTS: u64 = 1024;

/// Counted, and attached to a publisher or waiting for one, until it is dropped.
pub(super) struct Subscriber<'a> {
    pipeline: &'a Pipeline,
    relay: &'a Relay,
    wakeups: &'a Wakeups,
    prefix: Prefix,
    attachment: Arc<Attachment>,
}

impl<'a> Subscriber<'a> {
    pub(super) fn attach(
        pipeline: &'a Pipeline,
        relay: &'a Relay,
        wakeups: &'a Wakeups,
        prefix: Prefix,
    ) -> Result<Self, Refusal> {
        let limit = pipeline.settings().max_watchers;
        let counted = relay
            .subscriber_count
            .fetch_update(SeqCst, SeqCst, |count| (count < limit).then_some(count + 1));
        counted.map_err(|_| {
            RefusalKind::Busy.because("the server has as many subscribers as it allows")
        })?;
        Ok(Self { pipeline, relay, wakeups, attachment: relay.attach(prefix.clone()), prefix })
    }

    pub(super) async fn serve(
        self,
        connection: &mut Connection<impl Link>,
        principal: &Principal,
    ) -> End {
        let Connection { link, input, output, .. } = connection;
        let subscribed = async {
            output.flush(link).await?;
            let arrival = self.wakeups.signal(ARRIVAL);
            let mut start = Some(arrival.wait_for(|| lock(&self.attachment.start).take()).await);
            while let Some((broadcast, slot)) = start {
                let signal = self.wakeups.signal(broadcast.id);
                let sender = Sender {
                    pipeline: self.pipeline,
                    principal,
                    prefix: &self.prefix,
                    attachment: &self.attachment,
                    arrival: &arrival,
                    broadcast,
                    signal: &signal,
                    segment: Cell::new(0),
                    position: Cell::new(None),
                };
                sender.send_all(link, output, slot).or(sender.fall_behind()).await?;
                // After half a segment nothing else can follow.
                let is_between_segments = sender.position.get().is_none();
                start = lock(&self.attachment.start).take().filter(|_| is_between_segments);
            }
            Ok::<(), End>(())
        };
        async { subscribed.await.err().unwrap_or(End::Closed) }.or(input.discard_all(link)).await
    }
}

impl Drop for Subscriber<'_> {
    fn drop(&mut self) {
        self.relay.leave(&self.attachment);
        self.relay.subscriber_count.fetch_sub(1, SeqCst);
    }
}

struct Sender<'a> {
    pipeline: &'a Pipeline,
    principal: &'a Principal,
    prefix: &'a Prefix,
    attachment: &'a Attachment,
    arrival: &'a Signal,
    broadcast: Arc<Broadcast>,
    signal: &'a Signal,
    /// Where it is in the whole stream, while it is in a segment.
    segment: Cell<u64>,
    position: Cell<Option<u64>>,
}

impl Sender<'_> {
    /// Asks for a wake-up before it looks, so that no change slips between the two.
    async fn wait_for<T>(&self, mut condition: impl FnMut() -> Option<T>) -> T {
        let is_awaited = &self.broadcast.is_awaited[self.pipeline.repo.number];
        let look = || {
            if !is_awaited.load(SeqCst) {
                is_awaited.store(true, SeqCst);
            }
            condition()
        };
        self.signal.wait_for(look).await
    }

    async fn better_publisher(&self) {
        let has_come = || lock(&self.attachment.start).is_some();
        // Most subscribers are settled, and need not leave a waker for each segment.
        if self.attachment.is_settled.load(SeqCst) && !has_come() {
            std::future::pending::<()>().await;
        }
        self.arrival.wait_for(|| has_come().then_some(())).await;
    }

    async fn fall_behind(&self) -> Result<(), End> {
        let is_behind = |broadcast: &Broadcast, segment: u64, position: u64| {
            broadcast.bytes.load(SeqCst) - position > MAX_LAG_BYTES
                || broadcast.segments.load(SeqCst) - segment > MAX_LAG_SEGMENTS
                || segment < broadcast.dropped_before.load(SeqCst)
        };
        let holds_too_much = || {
            let Some(position) = self.position.get() else { return false };
            // A better publisher's spools are kept from its start until this segment is sent.
            is_behind(&self.broadcast, self.segment.get(), position)
                || lock(&self.attachment.start)
                    .as_ref()
                    .is_some_and(|(better, _)| is_behind(better, 0, 0))
        };
        self.wait_for(|| holds_too_much().then_some(())).await;
        self.pipeline.count_drop(Dropped::SlowSubscriber);
        Err(End::Closed)
    }

    fn may_read(&self, spool: &Spool) -> Result<bool, End> {
        let rules = self.pipeline.repo.rules();
        let grant = rules.grant(self.principal).map_err(|_| End::Closed)?;
        Ok(self.prefix.covers(&spool.address) && grant.allows(Operation::Read, &spool.address))
    }

    /// Until the publisher leaves, or one that fits better has come and this one is caught up with.
    async fn send_all(
        &self,
        link: &impl Link,
        output: &Output,
        mut slot: Arc<Slot>,
    ) -> Result<(), End> {
        let mut pace = Pace::start();
        loop {
            self.position.set(None);
            let opened = || {
                let is_over = self.broadcast.is_over.load(SeqCst);
                slot.0.get().map(Some).or(is_over.then_some(None))
            };
            let is_newest = slot.0.get().is_none_or(|spool| spool.next.get().is_none());
            let is_replaced = async {
                if !is_newest {
                    std::future::pending::<()>().await;
                }
                self.better_publisher().await;
                None
            };
            let Some(spool) = is_replaced.or(self.wait_for(opened)).await else { return Ok(()) };
            let Some(next) = self.send_segment(link, output, spool).await? else { return Ok(()) };
            slot = next;
            pace.step().await;
        }
    }

    /// The next slot, or `None` if it leaves the stream inside this segment.
    async fn send_segment(
        &self,
        link: &impl Link,
        output: &Output,
        spool: &Spool,
    ) -> Result<Option<Arc<Slot>>, End> {
        let (is_wanted, mut sent) = (self.may_read(spool)?, 0);
        self.segment.set(spool.number);
        loop {
            self.position.set(Some(spool.start + sent as u64));
            let progress = || {
                // The length is read last, so that it is final if either of the others is set.
                let (is_over, next) = (self.broadcast.is_over.load(SeqCst), spool.next.get());
                let len = spool.len.load(SeqCst);
                (len > sent || next.is_some() || is_over).then_some((len, next))
            };
            let (len, next) = if is_wanted {
                self.wait_for(progress).await
            } else {
                let is_replaced = async {
                    self.better_publisher().await;
                    (sent, None)
                };
                self.wait_for(progress).or(is_replaced).await
            };
            if len == sent {
                if !is_wanted {
                    self.position.set(None);
                }
                return Ok(next.cloned());
            }
            if is_wanted {
                // A right that is taken away ends the stream, even inside a segment.
                self.may_read(spool)?.then_some(()).ok_or(End::Closed)?;
                output
                    .write_file(
                        link,
                        &FileSpan {
                            file: spool.file.clone(),
                            offset: sent as u64,
                            len: len - sent,
                        },
                    )
                    .await?;
            }
            sent = len;
        }
    }
}
