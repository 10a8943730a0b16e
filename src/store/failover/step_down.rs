//! Turns the folder of a replaced server into a standby's, and says what only this folder has.

use std::collections::BTreeMap;
use std::io;

use super::position::Position;
use super::tail::{READ_AT_ONCE, Tail};
use crate::packet::Hash;
use crate::store::catalog::Catalog;
use crate::store::scan::Scanner;
use crate::store::tier::{Bucket, read_catalog};
use crate::store::{OpenError, Store};

const ATTEMPTS: usize = 8;

/// A write that the bucket lacks.
pub(crate) enum Lost {
    Packet(Hash),
    Detachment(Hash),
}

/// How much the bucket has of each segment, by its id and salt.
fn lengths_in(bucket: &dyn Bucket) -> io::Result<BTreeMap<(u32, String), u32>> {
    let read = || {
        let remote = read_catalog(bucket)?.map(|found| found.0);
        let found = remote.and_then(|remote| Some((Position::after(&remote)?.mark, remote)));
        found.ok_or_else(|| io::Error::other("the bucket's catalog has lost its tails"))
    };
    for _ in 0..ATTEMPTS {
        let (mut mark, remote) = read()?;
        let listed = remote.segments.into_iter();
        let mut lengths =
            BTreeMap::from_iter(listed.filter_map(|(id, it)| Some(((id, it.salt), it.end?))));
        loop {
            let tails = Tail::read(bucket, &mark.chain, mark.next, READ_AT_ONCE)?;
            let count = tails.len();
            for piece in tails.into_iter().flat_map(|tail| tail.head.pieces) {
                let len = lengths.entry((piece.id, piece.segment.salt)).or_default();
                *len = piece.end.max(*len);
            }
            mark.next += count as u64;
            if count < READ_AT_ONCE {
                break;
            }
        }
        if read()?.0.next <= mark.next {
            return Ok(lengths);
        }
    }
    Err(io::Error::other("the tails are deleted faster than they can be read"))
}

impl Store {
    /// Gives `save` the lost writes of each segment, before any write of this start. True if the
    /// logs have records that the bucket lacks.
    pub(crate) fn find_lost(
        &self,
        mut save: impl FnMut(Vec<Lost>) -> Result<(), OpenError>,
    ) -> Result<bool, OpenError> {
        let Some(failover) = self.failover.as_ref().filter(|_| !self.is_all_in_tails()) else {
            return Ok(false);
        };
        let lengths = lengths_in(&*failover.bucket).map_err(OpenError::Bucket)?;
        let (local, known, mut has_more) =
            (self.segments.catalog(), failover.marker().position, false);
        for (&id, segment) in local.segments.range(local.published_below()..) {
            // The successor's gc may have removed what is known to have been sent.
            let Some(sent) = known.as_ref().map_or(Some(0), |it| it.len_of(id, &segment.salt))
            else {
                continue;
            };
            let sent = sent.max(lengths.get(&(id, segment.salt.clone())).copied().unwrap_or(0));
            let mut entries =
                Scanner::new(&*self.segments.file(id)?, id, segment)?.contents(0)?.entries;
            entries.retain(|entry| entry.location.end() > sent);
            has_more |= !entries.is_empty();
            // gc's copies have old numbers.
            let first_seq = known.as_ref().map_or(0, |known| known.mark.below);
            let changes = entries.iter().filter(|it| !it.is_copy && it.change.seq >= first_seq);
            let lost = changes.map(|entry| &entry.change).filter_map(|change| {
                let hash = change.hashes().next()?;
                Some(if change.detach { Lost::Detachment(hash) } else { Lost::Packet(hash) })
            });
            save(lost.collect())?;
        }
        Ok(has_more)
    }

    /// The next opening is a standby's. With `takes_over` it becomes active once it has caught up.
    pub(crate) fn step_down(&self, has_diverged: bool, takes_over: bool) -> Result<(), OpenError> {
        let Some(failover) = &self.failover else { return Ok(()) };
        let matching = failover.marker().position.filter(|_| self.is_all_in_tails());
        if let Some(Position { open, mark, .. }) = &matching {
            self.segments.update(|local: &mut Catalog| {
                let reopened = local.segments.iter_mut().filter(|(id, _)| open.contains_key(id));
                reopened.for_each(|(_, segment)| segment.end = None);
                // The successor may use the numbers that only this folder's starts have reached.
                local.clock.retain(|time| time.seq <= mark.below);
            })?;
        }
        Ok(failover.update_marker(&*self.segments.disk, |marker| {
            (marker.is_standby, marker.needs_copy) = (true, matching.is_none());
            (marker.has_diverged, marker.takes_over) = (has_diverged, takes_over);
        })?)
    }
}
