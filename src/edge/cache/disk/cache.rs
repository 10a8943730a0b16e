//! Reading from the disk cache, and adding to it.

use std::io;
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::ghosts::Ghosts;
use super::index::{Index, Slot};
use super::record::{HEADER_BYTES, Header, Place, Queue};
use super::recovery::Recovery;
use super::segments::{End, Files, SegmentQueue};
use crate::edge::cache::era::Era;
use crate::edge::cache::key::Key;
use crate::runtime::{Notifier, Pace, lock, read_file, read_up_to};
use crate::store::FileSpan;

const SEGMENT_COUNT: u64 = 128;
const SEGMENT_SIZES: [u64; 2] = [32 << 10, 1 << 30];
/// For the folder, the checkpoint, and the rounding of the open segments.
const OTHER_BYTES: u64 = 32 << 10;
/// How long a fetch waits for room, before its packet goes without a record.
const ROOM_TIME: Duration = Duration::from_millis(250);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
const CHECKED_STEP_BYTES: usize = 256 << 10;

pub(super) struct Log {
    pub(super) queues: [SegmentQueue; 2],
    /// The setting, or less while the disk is short of room.
    pub(super) limit: u64,
    /// The size of the segment whose records are being moved out.
    pub(super) evicting_bytes: u64,
    /// The largest record that waits for room.
    pub(super) wanted_bytes: u64,
    /// A wait for room has been in vain, so no more wait until there is some.
    pub(super) is_starved: bool,
    pub(super) ghosts: Ghosts,
    failed_at: Option<Instant>,
    pub(super) is_closed: bool,
}

impl Log {
    pub(super) fn bytes(&self) -> u64 {
        self.queues.iter().map(SegmentQueue::bytes).sum()
    }

    /// Whether `more` would still be within the limit.
    pub(super) fn fits(&self, more: u64) -> bool {
        self.bytes() + self.evicting_bytes + more + OTHER_BYTES <= self.limit
    }
}

pub(in crate::edge::cache) struct DiskCache {
    pub(super) files: Files,
    pub(super) index: Index,
    pub(super) log: Mutex<Log>,
    /// The records that have left the index, and whose tombstones are yet to be written.
    pub(super) ended: Mutex<Vec<Place>>,
    started: Instant,
    pub(super) limit: u64,
    pub(super) segment_bytes: u64,
    pub(super) evictions: AtomicU64,
    needs_upkeep: AtomicBool,
    /// Notified with [`Self::ask_for_upkeep`].
    pub(in crate::edge::cache) upkeep: Notifier,
    pub(super) room_made: Notifier,
}

/// A record that is in no index yet. Unless it is committed, it gets a tombstone.
///
/// It holds the log, so that no checkpoint falls between the two.
pub(in crate::edge::cache) struct Appended<'a> {
    disk: &'a DiskCache,
    key: Key,
    slot: Option<Slot>,
    _log: MutexGuard<'a, Log>,
}

impl Appended<'_> {
    /// Its last `len` bytes.
    pub(in crate::edge::cache) fn span(&self, len: usize) -> Option<FileSpan> {
        self.disk.span(self.slot?, len)
    }

    pub(in crate::edge::cache) fn commit(mut self) {
        self.slot = self.slot.and_then(|slot| self.disk.index.insert(self.key, slot));
    }
}

impl Drop for Appended<'_> {
    fn drop(&mut self) {
        self.disk.end(self.slot.map(|slot| slot.place));
    }
}

impl DiskCache {
    /// `ends` are from the last checkpoint. It also gives the latest era of any record.
    pub(super) fn recover(folder: PathBuf, limit: u64, ends: [End; 2]) -> io::Result<(Self, Era)> {
        let (files, index) = (Files::new(folder), Index::new());
        let mut recovery =
            Recovery { files: &files, index: &index, displaced: Vec::new(), latest_era: Era::NONE };
        let queues =
            [recovery.queue(Queue::Small, ends[0])?, recovery.queue(Queue::Main, ends[1])?];
        let Recovery { displaced, latest_era, .. } = recovery;
        let (evicting_bytes, wanted_bytes, is_starved, ghosts, failed_at, is_closed) =
            Default::default();
        let log = Log {
            queues,
            limit,
            evicting_bytes,
            wanted_bytes,
            is_starved,
            ghosts,
            failed_at,
            is_closed,
        };
        let (evictions, needs_upkeep, upkeep, room_made) = Default::default();
        let cache = Self {
            files,
            index,
            log: log.into(),
            ended: displaced.into(),
            started: Instant::now(),
            limit,
            segment_bytes: (limit / SEGMENT_COUNT).clamp(SEGMENT_SIZES[0], SEGMENT_SIZES[1]),
            evictions,
            needs_upkeep,
            upkeep,
            room_made,
        };
        Ok((cache, latest_era))
    }

    pub(in crate::edge::cache) fn ask_for_upkeep(&self) {
        if !self.needs_upkeep.swap(true, SeqCst) {
            self.upkeep.notify();
        }
    }

    pub(in crate::edge::cache) fn take_upkeep_request(&self) -> bool {
        self.needs_upkeep.swap(false, SeqCst)
    }

    pub(super) fn end(&self, place: Option<Place>) {
        if let Some(place) = place {
            lock(&self.ended).push(place);
            self.ask_for_upkeep();
        }
    }

    pub(in crate::edge::cache) fn find(&self, key: Key) -> Option<Slot> {
        self.index.get(key)
    }

    /// Whether `slot` is still the record of `key`.
    pub(in crate::edge::cache) fn has(&self, key: Key, slot: Slot) -> bool {
        self.find(key).is_some_and(|present| present.place == slot.place)
    }

    pub(in crate::edge::cache) fn note_hit(&self, key: Key) {
        self.index.note_hit(key);
    }

    pub(in crate::edge::cache) fn remove(&self, key: Key) {
        self.end(self.index.remove(key).map(|slot| slot.place));
    }

    fn drop_damaged(&self, key: Key, Slot { place, .. }: Slot) {
        if self.index.change_at(key, place, |_| None) {
            let name = place.segment.file_name();
            tracing::warn!(
                "cache/{name} is damaged at byte {}, so a packet is fetched again",
                place.offset
            );
            self.end(Some(place));
        }
    }

    /// The body of a small record.
    pub(in crate::edge::cache) async fn read(&self, key: Key, slot: Slot) -> Option<Bytes> {
        let file = self.files.get(slot.place.segment)?;
        let mut bytes = vec![0; HEADER_BYTES + slot.len as usize];
        let read = read_file(&file, &mut bytes, slot.place.offset.into()).await;
        if read.is_err() || intact_header(key, &bytes).is_none() {
            self.drop_damaged(key, slot);
            return None;
        }
        Some(Bytes::from(bytes).slice(HEADER_BYTES..))
    }

    /// As [`Self::read`], if it is in the page cache. Damage is left for that to find.
    pub(in crate::edge::cache) fn read_at_once(&self, key: Key, slot: Slot) -> Option<Bytes> {
        let (file, mut bytes) =
            (self.files.get(slot.place.segment)?, vec![0; HEADER_BYTES + slot.len as usize]);
        let count = read_up_to(&file, &mut bytes, slot.place.offset.into(), false).ok()?;
        intact_header(key, &bytes[..count]).map(|_| Bytes::from(bytes).slice(HEADER_BYTES..))
    }

    fn now(&self) -> Option<NonZeroU16> {
        NonZeroU16::new((self.started.elapsed().as_secs() as u16).wrapping_add(1))
    }

    /// A large record goes out by `sendfile`, and checking it costs as much again. So the reads of
    /// one second share a check.
    pub(in crate::edge::cache) fn needs_check(&self, slot: Slot) -> bool {
        slot.checked_at.is_none() || slot.checked_at != self.now()
    }

    /// The last `len` bytes of a large record, if that is intact.
    pub(in crate::edge::cache) async fn checked_span(
        &self,
        key: Key,
        slot: Slot,
        len: usize,
    ) -> Option<FileSpan> {
        let whole = self.span(slot, HEADER_BYTES + slot.len as usize)?;
        if self.needs_check(slot) {
            if Box::pin(has_right_crc(key, &whole)).await != Some(true) {
                self.drop_damaged(key, slot);
                return None;
            }
            self.index
                .change_at(key, slot.place, |slot| Some(Slot { checked_at: self.now(), ..slot }));
        }
        let skipped = whole.len.checked_sub(len)?;
        Some(FileSpan { offset: whole.offset + skipped as u64, len, ..whole })
    }

    /// As [`Self::checked_span`], if that needs no look at the disk.
    pub(in crate::edge::cache) fn span_if_checked(&self, key: Key, len: usize) -> Option<FileSpan> {
        self.span(self.find(key).filter(|&slot| !self.needs_check(slot))?, len)
    }

    fn span(&self, slot: Slot, len: usize) -> Option<FileSpan> {
        let skipped = (HEADER_BYTES + slot.len as usize).checked_sub(len)? as u64;
        let file = self.files.get(slot.place.segment)?;
        Some(FileSpan { file, offset: u64::from(slot.place.offset) + skipped, len })
    }

    /// For a thread that is no shard. It writes nothing unless the record `is_wanted` once the log
    /// is held, and has room.
    pub(in crate::edge::cache) fn append(
        &self,
        key: Key,
        era: Era,
        body: &[u8],
        is_wanted: impl FnOnce() -> bool,
    ) -> Option<Appended<'_>> {
        let header = Header::of(key, era, body);
        let mut log = self.log_with_room(header.record_bytes()).filter(|_| is_wanted())?;
        let was_in_main =
            self.find(key).is_some_and(|old| old.place.segment.queue() == Queue::Main);
        let queue = if log.ghosts.take(key) || was_in_main { Queue::Main } else { Queue::Small };
        let place = self.write(&mut log, queue, header, body)?;
        let slot = Some(Slot { place, len: header.len, era, hits: 0, checked_at: self.now() });
        Some(Appended { disk: self, key, slot, _log: log })
    }

    fn log_with_room(&self, bytes: u64) -> Option<MutexGuard<'_, Log>> {
        let try_now = || {
            let mut log = lock(&self.log);
            let is_paused = log.failed_at.is_some_and(|time| time.elapsed() < PAUSE_AFTER_FAILURE);
            if log.is_closed || is_paused || bytes > log.limit / 4 {
                return Some(None);
            }
            // Half a segment stays for tombstones.
            if log.fits(bytes + self.segment_bytes / 2) {
                return Some(Some(log));
            }
            log.wanted_bytes = log.wanted_bytes.max(bytes);
            self.ask_for_upkeep();
            log.is_starved.then_some(None)
        };
        let waited =
            try_now().or_else(|| self.room_made.block_until(Instant::now() + ROOM_TIME, try_now));
        waited.unwrap_or_else(|| {
            lock(&self.log).is_starved = true;
            None
        })
    }

    pub(super) fn write(
        &self,
        log: &mut Log,
        queue: Queue,
        header: Header,
        body: &[u8],
    ) -> Option<Place> {
        let written =
            log.queues[queue as usize].append(&self.files, header, body, self.segment_bytes);
        if !log.fits(2 * self.segment_bytes) {
            self.ask_for_upkeep();
        }
        match &written {
            Ok(_) => log.failed_at = None,
            Err(error) if log.failed_at.replace(Instant::now()).is_none() => {
                tracing::error!("cannot write to the disk cache, and goes on without: {error}");
            }
            Err(_) => {}
        }
        written.ok()
    }
}

/// The header of a whole record, if that is `key`'s and undamaged.
pub(super) fn intact_header(key: Key, record: &[u8]) -> Option<Header> {
    let (header, body) = (Header::decode(record)?, &record[HEADER_BYTES..]);
    (header.key == key && header.len as usize == body.len() && header.crc == crc32c::crc32c(body))
        .then_some(header)
}

async fn has_right_crc(key: Key, record: &FileSpan) -> Option<bool> {
    let (mut buffer, mut crc, mut pace) =
        (vec![0; CHECKED_STEP_BYTES.min(record.len)], 0, Pace::start());
    record.file.read_async(&mut buffer[..HEADER_BYTES], record.offset).await.ok()?;
    let header = Header::decode(&buffer)?;
    for done in (HEADER_BYTES..record.len).step_by(CHECKED_STEP_BYTES) {
        let part = &mut buffer[..CHECKED_STEP_BYTES.min(record.len - done)];
        record.file.read_async(part, record.offset + done as u64).await.ok()?;
        crc = crc32c::crc32c_append(crc, part);
        pace.step().await;
    }
    Some(header.key == key && header.crc == crc)
}
