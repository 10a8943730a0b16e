//! STREAM_PUB.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use futures_lite::FutureExt;

use super::broadcast::{ARRIVAL, Broadcast, Relay, Spool};
use crate::packet::trailer::{SegmentReader, Step};
use crate::packet::{Coordinate, Prefix};
use crate::repo::{Reply, ShardMessage};
use crate::runtime::{Detached, Lease, Pace, lock, spawn, within};
use crate::server::connection::{Connection, End, Input, Link};
use crate::server::pipeline::{OwnedRequest, Pipeline};
use crate::wire::{Refusal, RefusalKind};

const ROOM_STEP_BYTES: usize = 16 << 10;

fn fatal(refusal: impl Into<Refusal>) -> End {
    End::Fatal(refusal.into().into_fatal())
}

fn spool_failed(error: std::io::Error) -> End {
    fatal(RefusalKind::Internal.because(format_args!("cannot spool the segment: {error}")))
}

/// A prefix that has been given to one publisher.
pub(super) struct Publication<'a> {
    pipeline: &'a Pipeline,
    relay: &'a Relay,
    prefix: Prefix,
    broadcast: Arc<Broadcast>,
}

impl<'a> Publication<'a> {
    pub(super) fn start(
        pipeline: &'a Pipeline,
        relay: &'a Relay,
        prefix: Prefix,
    ) -> Result<Self, Refusal> {
        let broadcast = relay.start(prefix.clone(), pipeline.repo.repository.shard_count())?;
        Ok(Self { pipeline, relay, prefix, broadcast })
    }

    /// The connection ends with the stream.
    pub(super) async fn serve(
        self,
        connection: &mut Connection<impl Link>,
        request: OwnedRequest,
    ) -> End {
        let Self { pipeline, relay, prefix, broadcast } = self;
        let (Connection { link, input, output, .. }, repository) =
            (connection, &pipeline.repo.repository);
        repository.broadcast(|| ShardMessage::Wake(ARRIVAL)).await;
        let mut publisher = Publisher {
            pipeline,
            relay,
            request,
            prefix,
            broadcast: broadcast.clone(),
            reader: SegmentReader::default(),
            coordinate: None,
            room: pipeline.repo.memory.buffers.writers.empty_lease(),
            storing: None,
        };
        let published = async {
            output.send(link, Reply::ok("OK")).await?;
            output.flush(link).await?;
            publisher.run(link, input).await
        }
        .await;
        drop(publisher);
        relay.end(&broadcast);
        broadcast.wake_subscribers(repository).await;
        match published {
            Ok(()) => {
                output.send(link, Reply::ok("OK")).await.map_or_else(End::from, |()| End::Closed)
            }
            Err(end) => end,
        }
    }
}

struct Publisher<'a> {
    pipeline: &'a Pipeline,
    relay: &'a Relay,
    request: OwnedRequest,
    prefix: Prefix,
    broadcast: Arc<Broadcast>,
    reader: SegmentReader,
    /// Of the segment in flight.
    coordinate: Option<Coordinate>,
    /// Pays for the reader's copy of it.
    room: Lease,
    /// One segment is stored while the next is relayed, which keeps their events in order.
    storing: Option<Detached<Result<(), Refusal>>>,
}

impl Publisher<'_> {
    async fn run(&mut self, link: &impl Link, input: &mut Input) -> Result<(), End> {
        let mut pace = Pace::start();
        loop {
            let (taken, step) = self.reader.step(input.bytes()).map_err(fatal)?;
            if step == Step::NeedMore {
                self.broadcast.wake_subscribers(&self.pipeline.repo.repository).await;
                if !self.read(link, input).await? {
                    break;
                }
                pace.step().await;
                continue;
            }
            if let Step::Opened(coordinate, signer) = &step {
                self.open(coordinate, format!("{coordinate}/|/seal/{signer}/"))?;
            }
            let slot = self.broadcast.current();
            let Some(spool) = slot.0.get() else { return Err(End::Closed) };
            self.relay(spool, &input.bytes()[..taken]).await?;
            input.consume(taken);
            if let Step::Closed(seal) = step {
                self.broadcast.close_segment(spool);
                self.broadcast.wake_subscribers(&self.pipeline.repo.repository).await;
                self.store(seal).await?;
            }
        }
        self.settle().await?;
        if self.reader.is_between_segments() && input.bytes().is_empty() {
            Ok(())
        } else {
            Err(fatal(RefusalKind::Invalid.because("the stream ends inside a segment")))
        }
    }

    /// False at the end of the input. A failed store is reported without waiting for more.
    async fn read(&mut self, link: &impl Link, input: &mut Input) -> Result<bool, End> {
        let idle_time = self.pipeline.settings().idle_time;
        let failure = async {
            self.settle().await?;
            std::future::pending().await
        };
        within(idle_time, failure.or(input.read(link))).await.ok_or(End::Closed)?
    }

    fn open(&mut self, coordinate: &Coordinate, address: String) -> Result<(), End> {
        if !self.prefix.covers(&address) {
            return Err(fatal(
                RefusalKind::Invalid
                    .because(format_args!("the segment {coordinate} is not under {}", self.prefix)),
            ));
        }
        self.pipeline
            .repo
            .check_segment(&self.request.principal, coordinate, &address, 0)
            .map_err(fatal)?;
        self.relay.check_owner(&self.broadcast, &address).map_err(fatal)?;
        self.coordinate = Some(coordinate.clone());
        self.broadcast.open_segment(address, self.empty_lease()).map_err(spool_failed)
    }

    async fn relay(&mut self, spool: &Spool, bytes: &[u8]) -> Result<(), End> {
        let (len, repo) = (spool.len.load(SeqCst) + bytes.len(), &self.pipeline.repo);
        if let Some(coordinate) = &self.coordinate {
            repo.check_segment(&self.request.principal, coordinate, &spool.address, len)
                .map_err(fatal)?;
        }
        let room = len.next_multiple_of(ROOM_STEP_BYTES);
        repo.memory.check_fits(2 * room).map_err(fatal)?;
        if !(self.room.resize(room) && lock(&spool.room).resize(room)) {
            Box::pin(self.wait_for_room(spool, room)).await?;
        }
        self.broadcast.append(spool, bytes).map_err(spool_failed)
    }

    /// Slow subscribers give up their room before the publisher is made to wait long.
    async fn wait_for_room(&mut self, spool: &Spool, bytes: usize) -> Result<(), End> {
        self.broadcast.dropped_before.store(spool.number, SeqCst);
        self.broadcast.wake_subscribers(&self.pipeline.repo.repository).await;
        let deadline = Instant::now() + self.pipeline.settings().request_time;
        // Taken out for the wait, since a lock must not be held across it.
        let mut spooled = std::mem::replace(&mut *lock(&spool.room), self.empty_lease());
        let has_room =
            self.room.resize_by(bytes, deadline).await && spooled.resize_by(bytes, deadline).await;
        *lock(&spool.room) = spooled;
        has_room
            .then_some(())
            .ok_or_else(|| fatal(RefusalKind::Busy.because("no room for the segment")))
    }

    fn empty_lease(&self) -> Lease {
        self.pipeline.repo.memory.buffers.writers.empty_lease()
    }

    async fn store(&mut self, seal: Vec<u8>) -> Result<(), End> {
        self.settle().await?;
        let (repo, empty) = (self.pipeline.repo.clone(), self.empty_lease());
        let store =
            self.request.store_of(seal.into(), Some(std::mem::replace(&mut self.room, empty)));
        let storing = spawn(async move { repo.execute(store.as_request()).await.map(drop) });
        self.storing = Some(storing.detach());
        Ok(())
    }

    /// Waits for the segment that is being stored. Dropping the wait loses nothing.
    async fn settle(&mut self) -> Result<(), End> {
        let Some(storing) = &mut self.storing else { return Ok(()) };
        let stored = storing.await;
        self.storing = None;
        stored.ok_or(End::Closed)?.map_err(fatal)
    }
}
