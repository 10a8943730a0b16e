//! Sends the backlog to the bucket, a tail at a time.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::backlog::{Bookmark, Cut};
use super::gate::Role;
use super::position::Position;
use super::state::{Failover, Outgoing, Shipping};
use super::tail::{Head, Piece, put_new, tail_name};
use crate::runtime::lock;
use crate::store::Store;
use crate::store::catalog::{Catalog, Segment};
use crate::store::tier::{Durability, UploadError};

/// Bounds the requests a second, however many writes there are.
const SHORTEST_GAP: Duration = Duration::from_millis(4);
/// Only what a start finds in the logs can be more. A checkpoint takes that instead.
const MAX_TAIL_BYTES: usize = 96 << 20;
/// Writes that wait for a tail fail after this, and a second more for each MiB of it.
const PATIENCE: Duration = Duration::from_secs(5);
const IDLE_TIME: Duration = Duration::from_secs(3600);

impl Store {
    /// `None` if gc has removed a segment that the tails need.
    fn head_of(&self, cut: &Cut, position: &Position) -> Option<Head> {
        self.segments.with_catalog(|catalog| {
            let mut head = position.next_head();
            (head.below, head.next_segment) = (cut.below, catalog.next_segment);
            head.successor.clone_from(&cut.successor);
            // What a later start finds beyond a segment's end could never follow it.
            let may_close = !self.segments.has_unsaved_fence();
            for id in position.open.keys().copied().chain(position.next_segment..head.next_segment)
            {
                let segment = catalog.segments.get(&id)?;
                let start = position.len_of(id, &segment.salt)?;
                let end = cut.ends.get(&id).map_or(start, |&end| end.max(start));
                let segment = Segment {
                    end: segment.end.filter(|&it| it == end && may_close),
                    ..segment.clone()
                };
                if end > start || segment.end.is_some() || id >= position.next_segment {
                    head.pieces.push(Piece { id, segment, start, end });
                }
            }
            Some(head)
        })
    }

    fn next_outgoing(&self, failover: &Failover, shipping: &mut Shipping) -> Option<Outgoing> {
        let build = |cut: &Cut, position: &Position| {
            Some((
                self.head_of(cut, position)?,
                tail_name(&position.mark.chain, position.mark.next),
            ))
        };
        let (cut, built) = failover.backlog.take(build)?;
        let encoded =
            built.filter(|it| it.0.data_len() <= MAX_TAIL_BYTES).and_then(|(mut head, name)| {
                let listing = self.segments.listing();
                // The copies that replace a segment were queued before it went, so they are sent by now.
                if shipping.removed_count != Some(listing.removed_count())
                    && failover.backlog.is_empty()
                {
                    shipping.removed_count = Some(listing.removed_count());
                    head.kept = Some(listing.kept_below(head.next_segment));
                }
                let read = |piece: &Piece, bytes: &mut [u8]| {
                    self.segments.file(piece.id)?.read(bytes, piece.start.into())
                };
                let bytes = head.encode(read).inspect_err(|error| {
                    tracing::warn!(
                        "cannot read a tail from the log, and uploads its segment: {error}"
                    );
                });
                Some(Outgoing { name, bytes: bytes.ok()?, head, ticket: cut.ticket })
            });
        let wait = |it: &Outgoing| PATIENCE + Duration::from_secs(it.bytes.len() as u64 >> 20);
        let deadline = Instant::now() + encoded.as_ref().map(wait).unwrap_or_default();
        failover.gate.open_until(Durability::Bucket, Some(deadline));
        if encoded.is_none() {
            failover.backlog.note_gap();
            self.segments.note_change();
        }
        encoded
    }

    /// Sends one tail. False if there is none that could go.
    pub(crate) fn ship_tail(&self) -> Result<bool, UploadError> {
        let Some(failover) = &self.failover else { return Ok(false) };
        let (shipping, backlog) = (&mut *lock(&failover.shipping), &failover.backlog);
        let earlier = shipping.outgoing.take().filter(|it| backlog.awaits(it.head.number));
        let Some(tail) = earlier.or_else(|| self.next_outgoing(failover, shipping)) else {
            return Ok(false);
        };
        match put_new(&*failover.bucket, &tail.name, &tail.bytes) {
            Ok(true) => backlog.confirm(&tail.head, tail.ticket),
            Ok(false) if !backlog.awaits(tail.head.number) => return Ok(false),
            outcome => {
                shipping.outgoing = Some(tail);
                outcome?;
                failover.restart();
                return Err(UploadError::Replaced);
            }
        }
        if !backlog.needs_checkpoint() {
            failover.gate.open_until(Durability::Bucket, None);
        }
        Ok(true)
    }

    /// Blocks until a tail should go, if the last began at `last`. False once failover stops.
    pub(crate) fn wait_for_tail(&self, last: Instant) -> bool {
        let Some(Failover { backlog, gate, options, .. }) = &self.failover else { return false };
        let wait = |deadline, is_due: &dyn Fn(Option<bool>) -> bool| {
            let is_over = || (gate.stop.is_set() || is_due(backlog.urgency())).then_some(());
            backlog.grown.block_until(deadline, is_over);
        };
        gate.stop.pause(SHORTEST_GAP.saturating_sub(last.elapsed()));
        wait(last + options.upload_interval, &|urgency| urgency == Some(true));
        wait(Instant::now() + IDLE_TIME, &|urgency| urgency.is_some());
        !gate.stop.is_set()
    }

    /// Queues a tail with the segments that have closed or gone, and gives its ticket.
    fn ask_for_tail(&self, failover: &Failover, successor: Option<&str>) -> u64 {
        failover.backlog.add(0, true, |cut| {
            cut.below = self.written_below();
            cut.successor = successor.map(Into::into).or(cut.successor.take());
        })
    }

    /// Returns once the tails have all that the logs have now.
    pub(in crate::store) fn flush_tails(&self) -> Result<(), UploadError> {
        let Some(failover) = &self.failover else { return Ok(()) };
        let ticket = self.ask_for_tail(failover, None);
        while !failover.backlog.has_shipped(ticket) {
            if !self.ship_tail()? && !failover.backlog.has_shipped(ticket) {
                return Err(io::Error::other("the tails cannot go on before a checkpoint").into());
            }
        }
        Ok(())
    }

    /// For gc, which must not outrun the tails while they flow.
    pub(in crate::store) fn keep_pace_with_tails(&self) {
        let Some(failover) = &self.failover else { return };
        if failover
            .backlog
            .lag()
            .is_some_and(|lag| lag < failover.options.upload_interval + PATIENCE)
            && !failover.gate.is_failing()
        {
            // The thread that sends them reports a failure.
            let _ = self.flush_tails();
        }
    }

    /// Call it before a checkpoint that is to replace the bucket's catalog `remote`.
    pub(in crate::store) fn bookmark(&self, remote: &Catalog) -> Option<Bookmark> {
        Some(self.failover.as_ref()?.backlog.bookmark(remote, self.written_below()))
    }

    /// The bucket's catalog has become `remote`.
    pub(in crate::store) fn note_published(&self, remote: &Catalog, bookmark: &Bookmark) {
        // An earlier write may have arrived in the place of this one.
        if let Some((failover, ticket)) = self.failover.as_ref().zip(bookmark.skipped_ticket)
            && remote.tail_mark() == Some(&bookmark.mark)
        {
            failover.backlog.go_on_after(remote, ticket);
            self.ask_for_tail(failover, None);
            failover.gate.open_until(Durability::Bucket, None);
        }
    }

    /// Takes no more writes, and has the last tail name `successor`, if there is one. True if that
    /// has arrived by `deadline`.
    pub(crate) fn send_last_tail(&self, successor: Option<&str>, deadline: Instant) -> bool {
        let Some(failover @ Failover { backlog, gate, .. }) = &self.failover else { return false };
        gate.set_role(Role::Leaving);
        let (end, is_idle) = (self.next_seq(), backlog.urgency().is_none());
        if backlog.lag().is_none() || (is_idle && successor.is_none()) {
            return false;
        }
        self.sequence.block_until_written(end, deadline);
        // Writes that are refused from here on still take numbers.
        gate.uncertain_from.fetch_min(self.written_below(), SeqCst);
        let ticket = self.ask_for_tail(failover, successor);
        let has_ended = || backlog.has_shipped(ticket) || gate.role() == Role::Restarting;
        backlog.shipped.block_until(deadline, || has_ended().then_some(()));
        backlog.has_shipped(ticket)
    }

    /// Whether another server has written the next tail.
    pub(crate) fn has_successor(&self) -> bool {
        self.failover.as_ref().is_some_and(|Failover { backlog, bucket, .. }| {
            let name = backlog.position().map(|it| tail_name(&it.mark.chain, it.mark.next));
            name.is_some_and(|name| matches!(bucket.get(&name), Ok(Some(_))))
        })
    }

    /// Spares the next start the tails so far.
    pub(crate) fn save_tail_position(&self) -> io::Result<()> {
        self.failover.as_ref().map_or(Ok(()), |it| it.save_position(&*self.segments.disk))
    }

    /// Ends the waits of failover's threads.
    pub(crate) fn stop_failover(&self) {
        let Some(failover) = &self.failover else { return };
        failover.gate.stop.set();
        failover.gate.changed.notify();
        failover.backlog.grown.notify();
        failover.needed_from_changed.notify();
    }
}
