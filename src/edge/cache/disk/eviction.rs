//! Making room in the disk cache, and writing its tombstones. One thread does both.

use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::Relaxed;

use super::cache::{DiskCache, intact_header};
use super::index::Slot;
use super::record::{HEADER_BYTES, Header, Queue, SegmentId, read_summary};
use crate::edge::cache::key::Key;
use crate::runtime::lock;

/// The small queue gives way while it has more than one part in this many.
const SMALL_SHARE: u64 = 10;

impl DiskCache {
    /// The size of its files, its count of records, and how many it has evicted.
    pub(in crate::edge::cache) fn figures(&self) -> (u64, u64, u64) {
        let bytes = lock(&self.log).bytes();
        (bytes, self.index.len() as u64, self.evictions.load(Relaxed))
    }

    /// Holds the cache to what leaves `reserve_bytes` of its disk free.
    pub(in crate::edge::cache) fn leave_free(&self, reserve_bytes: u64) {
        let Some(space) = rustix::fs::statvfs(&self.files.folder).ok().filter(|it| it.f_blocks > 0)
        else {
            return;
        };
        let mut log = lock(&self.log);
        let available = log.bytes() + space.f_bavail.saturating_mul(space.f_frsize);
        log.limit = self.limit.min(available.saturating_sub(reserve_bytes));
    }

    /// Evicts a segment if room is short, and is false if it is not. `on_moved` is told of each key
    /// that gets another turn.
    pub(in crate::edge::cache) fn evict_one(&self, on_moved: &dyn Fn(Key)) -> bool {
        let Some(segment) = self.take_victim() else { return false };
        // Deleted first, so that the folder never holds both it and the copies.
        if let Err(error) = self.files.delete(segment) {
            tracing::error!("cannot delete cache/{}: {error}", segment.file_name());
        }
        let summary = self.files.get(segment).and_then(|file| read_summary(&file));
        if summary.is_none() {
            self.evictions.fetch_add(self.index.remove_all_in(segment) as u64, Relaxed);
        }
        let ghost_limit = self.index.len();
        for Header { key, .. } in summary.unwrap_or_default() {
            let Some(slot) = self.find(key).filter(|slot| slot.place.segment == segment) else {
                continue;
            };
            if slot.hits > 0 && self.move_to_main(key, slot).is_some() {
                on_moved(key);
            } else if self.index.change_at(key, slot.place, |_| None) {
                self.evictions.fetch_add(1, Relaxed);
                if segment.queue() == Queue::Small {
                    lock(&self.log).ghosts.insert(key, ghost_limit);
                }
            }
        }
        self.files.close(segment);
        lock(&self.log).evicting_bytes = 0;
        self.room_made.notify();
        true
    }

    fn take_victim(&self) -> Option<SegmentId> {
        let mut log = lock(&self.log);
        if log.is_closed || log.fits(log.wanted_bytes + 2 * self.segment_bytes) {
            (log.wanted_bytes, log.is_starved) = (0, false);
            return None;
        }
        let [small, main] = log.queues.each_ref().map(|queue| queue.bytes());
        let queue =
            if small > log.limit / SMALL_SHARE || main == 0 { Queue::Small } else { Queue::Main };
        let Some((segment, bytes)) = log.queues[queue as usize].pop(&self.files) else {
            log.wanted_bytes = 0;
            return None;
        };
        log.evicting_bytes = bytes;
        Some(segment)
    }

    fn move_to_main(&self, key: Key, slot: Slot) -> Option<()> {
        let mut record = vec![0; HEADER_BYTES + slot.len as usize];
        self.files
            .get(slot.place.segment)?
            .read_exact_at(&mut record, slot.place.offset.into())
            .ok()?;
        let header = Header { era: slot.era, ..intact_header(key, &record)? };
        let place =
            self.write(&mut lock(&self.log), Queue::Main, header, &record[HEADER_BYTES..])?;
        let hits = if slot.place.segment.queue() == Queue::Main { slot.hits - 1 } else { 0 };
        if !self.index.change_at(key, slot.place, |slot| Some(Slot { place, hits, ..slot })) {
            self.end(Some(place));
        }
        Some(())
    }

    /// Writes those of all records that have left the index so far.
    pub(in crate::edge::cache) fn write_tombstones(&self, on_moved: &dyn Fn(Key)) {
        let ended = {
            // A record that is being appended may have to be among them.
            let _log = lock(&self.log);
            std::mem::take(&mut *lock(&self.ended))
        };
        for place in ended {
            while !lock(&self.log).fits(2 * HEADER_BYTES as u64) && self.evict_one(on_moved) {}
            let (queue, mut log) = (place.segment.queue(), lock(&self.log));
            if log.queues[queue as usize].has(place.segment.number()) {
                self.write(&mut log, queue, Header::tombstone(place), &[]);
            }
        }
    }
}
