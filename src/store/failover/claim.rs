//! Becoming the active server: a fence at the end of the tails, and then the bucket's catalog.

use super::position::Position;
use super::state::Failover;
use super::tail::{Fence, Head, Piece, READ_AT_ONCE, Tail, put_new, tail_name};
use crate::store::Store;
use crate::store::catalog::{Catalog, Segment, TailMark};
use crate::store::tier::{Durability, Prefix, UploadError, read_catalog};

/// The server that is being replaced can change the catalog once more, and so can a rival.
const CATALOG_ATTEMPTS: usize = 4;

/// Writes `head` as a fence, and takes the catalog. Gives the position after it.
pub(super) fn fence_off(
    failover: &Failover,
    prefix: &mut Prefix,
    mut position: Position,
    head: &Head,
) -> Result<Position, UploadError> {
    let (bucket, name) = (&*failover.bucket, tail_name(&position.mark.chain, head.number));
    if !put_new(bucket, &name, &head.encode(|_, _| Ok(()))?)? {
        return Err(UploadError::Replaced);
    }
    position.advance(head);
    for _ in 0..CATALOG_ATTEMPTS {
        let (remote, tag) = read_catalog(bucket)?.ok_or(UploadError::Empty)?;
        let found = remote.tail_mark().filter(|it| it.chain == position.mark.chain);
        let found = found.ok_or(UploadError::Taken)?;
        // The name was free only because its tail had been deleted, or a later fence has come.
        if found.next > head.number || found.fences.last() > Some(&head.number) {
            break;
        }
        position.mark.has_had_takeover |= found.has_had_takeover;
        let mark = TailMark { next: found.next, below: found.below, ..position.mark.clone() };
        match prefix.seize(remote, mark, &tag) {
            Err(UploadError::Replaced) => {}
            seized => return seized.map(|()| position),
        }
    }
    Err(UploadError::Replaced)
}

impl Store {
    /// Makes the prefix this server's, unless it is already.
    pub(in crate::store) fn claim(&self, prefix: &mut Prefix) -> Result<(), UploadError> {
        if prefix.is_claimed {
            return Ok(());
        }
        let (remote, tag) = prefix.catalog_to_take()?;
        let position = match self.failover.as_ref().zip(Position::after(&remote)) {
            Some((failover, published)) => {
                prefix.probe()?;
                Some(self.resume_tails(failover, prefix, published)?)
            }
            None => {
                if prefix.remote().is_none() {
                    prefix.replace(remote, None, tag.as_deref())?;
                }
                prefix.probe().map(|()| None)?
            }
        };
        prefix.is_claimed = true;
        if let Some(failover) = &self.failover {
            let has_new_history =
                position.as_ref().is_some_and(|it| it.history != self.history().0);
            failover.backlog.begin(position, has_new_history);
            if !failover.backlog.needs_checkpoint() {
                failover.gate.open_until(Durability::Bucket, None);
            }
            // The tails tell the next start as much.
            let _ = self.save_tail_position();
        }
        Ok(())
    }

    /// Reads to the end of the tails, which must all be this folder's, and begins a term.
    fn resume_tails(
        &self,
        failover: &Failover,
        prefix: &mut Prefix,
        published: Position,
    ) -> Result<Position, UploadError> {
        let (marker, local) = (failover.marker(), self.segments.catalog());
        let is_later = |saved: &Position| {
            saved.mark.chain == published.mark.chain && saved.mark.next >= published.mark.next
        };
        let mut position = marker.position.filter(is_later).unwrap_or(published);
        // What gc has removed here counts as held.
        let holds = |id: u32, salt: Option<&str>, len: u32| match local.segments.get(&id) {
            Some(Segment { salt: its, end, .. }) => {
                salt.is_none_or(|salt| salt == its) && *end >= Some(len)
            }
            None => id < local.next_segment,
        };
        let (mut is_behind, mut count) =
            (position.open.iter().any(|it| !holds(*it.0, None, *it.1)), 1);
        loop {
            let tails =
                Tail::read(&*failover.bucket, &position.mark.chain, position.mark.next, count)?;
            for Tail { head, .. } in &tails {
                if head.fence.is_some() && local.epochs.end_of(&head.term).is_none() {
                    return Err(UploadError::Replaced);
                }
                let is_held = |piece: &Piece| holds(piece.id, Some(&piece.segment.salt), piece.end);
                is_behind |= !position.is_followed_by(head) || !head.pieces.iter().all(is_held);
                position.advance(head);
            }
            if tails.len() < count {
                break;
            }
            count = READ_AT_ONCE;
        }
        if is_behind {
            return Err(UploadError::Behind);
        }
        let Catalog { history, epochs, .. } = local;
        let (term, fence) =
            (epochs.current().into(), Fence { server: marker.server, history, epochs });
        let head = Head { term, fence: Some(fence), ..position.next_head() };
        fence_off(failover, prefix, position, &head)
    }

    /// Whether the bucket is known to have every record, before any write of this start.
    pub(in crate::store) fn is_all_in_tails(&self) -> bool {
        let position = self.failover.as_ref().and_then(|failover| failover.marker().position);
        position.is_some_and(|position| self.segments.with_catalog(|it| position.matches(it)))
    }

    /// At an active server's start: queues what may be in no tail yet.
    pub(in crate::store) fn queue_recovered(&self) {
        let Some(failover) = self.failover.as_ref().filter(|_| !self.is_standby()) else { return };
        let local = self.segments.catalog();
        let unpublished = local.segments.range(local.published_below()..);
        failover.backlog.add(0, true, |cut| {
            cut.ends.extend(unpublished.filter_map(|(&id, segment)| Some((id, segment.end?))));
            cut.below = self.written_below();
        });
    }
}
