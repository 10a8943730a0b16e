//! One shard's way to stored packets. Nothing leaves here unchecked.

use std::cell::RefCell;
use std::sync::Arc;

use bytes::Bytes;

use super::cache::Cache;
use super::index::{Tip, digest_key};
use super::packet_cache::{CacheRoom, PacketCache};
use super::read_counts::ShardReadCounts;
use super::record::{Location, Place};
use super::records::{AtPlace, Record};
use super::segments::file_name;
use super::stored::{FileSpan, Stored};
use super::{LARGE_DATA_BYTES, Store, StoreError};
use crate::packet::{
    Coordinate, Hash, Kind, MARKLINE_BYTES, MAX_EXTRA_HEADERS, MAX_LINE_BYTES, Selector,
};

/// Small data under the longest head. Only a large Blob's record is longer.
const MAX_SMALL_RECORD_BYTES: usize =
    LARGE_DATA_BYTES + (MAX_EXTRA_HEADERS + 10) * (MAX_LINE_BYTES + 1);
const CHECKED_BLOBS_BYTES: usize = 8 << 20;

/// A tip, on the way to its packet.
pub(crate) struct FoundTip {
    pub(crate) tip: Tip,
    packet: Option<Stored>,
    /// It is the newest of all its coordinate's versions.
    is_kept: bool,
}

impl FoundTip {
    /// For a packet that lies in no store. `None` for a Blob.
    pub(crate) fn of_packet(stored: Stored) -> Option<Self> {
        let tip = Tip::of(&stored.head(), Place::default(), (0, 0))?;
        Some(Self { tip, packet: Some(stored), is_kept: false })
    }

    /// Its packet, if that was found with it.
    pub(crate) fn into_packet(self) -> Option<Stored> {
        self.packet
    }
}

pub(crate) struct Reader {
    store: Arc<Store>,
    counts: ShardReadCounts,
    packets: RefCell<PacketCache>,
    /// The large Blobs that have been checked since the start.
    checked: RefCell<Cache<Location, ()>>,
}

impl Reader {
    pub(crate) fn new(store: Arc<Store>, room: CacheRoom, counts: ShardReadCounts) -> Self {
        let packets = PacketCache::new(room, counts.clone()).into();
        Self { store, counts, packets, checked: Cache::new(CHECKED_BLOBS_BYTES).into() }
    }

    /// The newest of all a coordinate's versions, if it is at hand. `text` need not be a coordinate.
    pub(crate) fn cached_tip(&self, text: &str) -> Option<Stored> {
        let cached = self.packets.borrow_mut().by_name(text)?;
        self.is_current(cached.generation).then(|| self.count_memory_hit(cached.stored))
    }

    fn count_memory_hit(&self, stored: Stored) -> Stored {
        self.counts.memory_hits.add(1);
        stored
    }

    pub(crate) async fn tip(
        &self,
        coordinate: &Coordinate,
        selector: &Selector,
    ) -> Result<Option<FoundTip>, StoreError> {
        let is_kept = *selector == Selector::default();
        let cached = match is_kept
            .then(|| self.packets.borrow_mut().by_name(coordinate.as_str())?.with_tip())
            .flatten()
        {
            Some((tip, stored)) if self.is_current(tip.generation) => {
                return Ok(Some(FoundTip { tip, packet: Some(stored), is_kept }));
            }
            outdated => outdated,
        };
        let found = self.store.look_up(|view| view.tip(coordinate, selector)).await?;
        self.counts.disk_misses.add(found.is_none().into());
        Ok(found.map(|tip| {
            // Coordinates share generations, so an outdated tip is often still the newest.
            let packet = cached.filter(|(old, _)| old.hash == tip.hash).map(|(_, stored)| stored);
            if let Some(stored) = &packet {
                self.packets.borrow_mut().keep_by_name(coordinate, tip, stored);
            }
            FoundTip { tip, packet, is_kept }
        }))
    }

    /// The packet of a tip that was found at `coordinate`.
    pub(crate) async fn tip_packet(
        &self,
        coordinate: &Coordinate,
        FoundTip { tip, packet, is_kept }: FoundTip,
    ) -> Result<Option<Stored>, StoreError> {
        if let Some(stored) = packet {
            return Ok(Some(self.count_memory_hit(stored)));
        }
        if !is_kept {
            return self.get_with(tip.hash, Some(&tip)).await;
        }
        let stored = Box::pin(self.read(tip.hash, Some(&tip))).await?;
        Ok(stored.inspect(|stored| self.packets.borrow_mut().keep_by_name(coordinate, tip, stored)))
    }

    /// A counter, and its value for as long as no version of `coordinate` comes or goes.
    pub(crate) fn generation(&self, coordinate: &Coordinate) -> (u64, u64) {
        let id = self.store.index.ids.of_name(coordinate.as_str());
        (id, self.store.index.name_generations.of(id))
    }

    pub(crate) fn is_current(&self, (key, generation): (u64, u64)) -> bool {
        self.store.index.name_generations.of(key) == generation
    }

    /// The packet with this hash, indexed or detached.
    pub(crate) async fn get(&self, hash: Hash) -> Result<Option<Stored>, StoreError> {
        self.get_with(hash, None).await
    }

    /// What [`Self::get`] would give, if that is at hand.
    pub(crate) fn cached(&self, hash: Hash) -> Option<Stored> {
        let generation = self.store.index.hash_generations.of(digest_key(hash));
        let stored = self.packets.borrow_mut().by_hash(hash, generation)?;
        Some(self.count_memory_hit(stored))
    }

    async fn get_with(&self, hash: Hash, tip: Option<&Tip>) -> Result<Option<Stored>, StoreError> {
        if let Some(stored) = self.cached(hash) {
            return Ok(Some(stored));
        }
        let generation = self.store.index.hash_generations.of(digest_key(hash));
        let stored = Box::pin(self.read(hash, tip)).await?;
        Ok(stored
            .inspect(|stored| self.packets.borrow_mut().keep_by_hash(hash, generation, stored)))
    }

    /// The packet's `tip` spares the look-up by hash. While that is current, gc has not dropped it.
    async fn read(&self, hash: Hash, tip: Option<&Tip>) -> Result<Option<Stored>, StoreError> {
        if let Some(tip) = tip.filter(|tip| self.is_current(tip.generation))
            && let Ok(AtPlace::Record(mut record)) =
                self.store.look_up(|view| view.at(tip.place)).await
            && !record.is_cold()
            && let Some(stored) = self.read_from(&mut record, hash).await
        {
            return Ok(Some(stored));
        }
        let mut records = self.store.local_records(hash).await?;
        for record in &mut records {
            if let Some(stored) = self.read_from(record, hash).await {
                return Ok(Some(stored));
            }
            report_bad_copy(hash, record.location());
        }
        self.counts.disk_misses.add(1);
        if records.is_empty() { Ok(None) } else { Err(self.store.report_damage(hash, hash)) }
    }

    async fn read_from(&self, record: &mut Record, hash: Hash) -> Option<Stored> {
        let body = if record.location().len as usize > MAX_SMALL_RECORD_BYTES {
            self.large_blob_head(record).await
        } else {
            record.read().await
        };
        Stored::from_body(body?, hash).inspect(|_| self.counts.disk_hits.add(1))
    }

    async fn large_blob_head(&self, record: &Record) -> Option<Vec<u8>> {
        let mut start = vec![0; 2 * MARKLINE_BYTES];
        (self.check(record).await && record.read_at(0, &mut start).await).then_some(start)
    }

    /// The data of a packet whose data is large.
    pub(crate) async fn data(&self, stored: &Stored) -> Result<FileSpan, StoreError> {
        let (outer, blob, len) = (stored.head().hash(), stored.head().blob, stored.data_len);
        let records = match self.store.local_records(blob).await {
            Err(StoreError::Damaged(_)) => return Err(self.store.report_damage(outer, blob)),
            records => records?,
        };
        match records.into_iter().next() {
            Some(record) if record.location().len > len && self.check(&record).await => {
                let offset = record.offset + u64::from(record.location().len - len);
                Ok(FileSpan { file: record.file, offset, len: len as usize })
            }
            // gc can drop a detached packet's Blob before its head.
            None if self
                .store
                .look_up(|view| view.state(outer))
                .await?
                .is_none_or(|it| it.detached) =>
            {
                Err(StoreError::Collected(outer))
            }
            _ => Err(self.store.report_damage(outer, blob)),
        }
    }

    /// Whether the disk has an undamaged record of this hash. It passes over the caches, since
    /// they can hide damage that storing the packet again should repair.
    pub(crate) async fn is_intact(&self, hash: Hash) -> Result<bool, StoreError> {
        let records = match self.store.local_records(hash).await {
            // A write succeeds without the object store, by making a new record.
            Err(StoreError::Cold | StoreError::ColdBusy | StoreError::Damaged(_)) => {
                return Ok(false);
            }
            records => records?,
        };
        for record in &records {
            if !record.has_right_crc().await {
                return Ok(false);
            }
        }
        // A read of the old record can have reported it just after its repair.
        self.store.damage.end([hash]);
        Ok(!records.is_empty())
    }

    /// Whether a stored packet and its large data seem readable. It reads at most `budget` bytes of
    /// large data and nothing from the object store, and for the rest goes by the known damage.
    pub(crate) async fn seems_intact(
        &self,
        hash: Hash,
        budget: &mut usize,
    ) -> Result<bool, StoreError> {
        match self.inspect(hash, hash, budget).await? {
            None => Ok(!self.store.is_known_damaged(hash)),
            Some(true) if hash.kind != Kind::Blob => match self.get(hash).await? {
                Some(stored) => self.has_intact_data(&stored, budget).await,
                None => Ok(false),
            },
            Some(is_good) => Ok(is_good),
        }
    }

    /// As [`Self::seems_intact`], for a packet whose head has been read.
    pub(crate) async fn has_intact_data(
        &self,
        stored: &Stored,
        budget: &mut usize,
    ) -> Result<bool, StoreError> {
        if stored.is_whole() {
            return Ok(true);
        }
        let (outer, blob) = (stored.head().hash(), stored.head().blob);
        match self.inspect(outer, blob, budget).await? {
            Some(is_good) => Ok(is_good),
            None => Ok(!self.store.is_known_damaged(blob)),
        }
    }

    /// Checks the records of `part`, which `packet` needs. `None` if that would cost too much.
    async fn inspect(
        &self,
        packet: Hash,
        part: Hash,
        budget: &mut usize,
    ) -> Result<Option<bool>, StoreError> {
        let records = match self.store.records(part).await {
            Err(StoreError::Damaged(_)) => {
                self.store.report_damage(packet, part);
                return Ok(Some(false));
            }
            records => records?,
        };
        for record in &records {
            let len = record.location().len as usize;
            let is_good = if record.is_cold() {
                return Ok(None);
            } else if len <= LARGE_DATA_BYTES || part.kind != Kind::Blob {
                record.has_right_crc().await
            } else if self.checked.borrow().get(&record.location()).is_some() {
                true
            } else if let Some(left) = budget.checked_sub(len) {
                *budget = left;
                self.check(record).await
            } else {
                return Ok(None);
            };
            if !is_good {
                self.store.report_damage(packet, part);
                return Ok(Some(false));
            }
        }
        Ok(Some(!records.is_empty()))
    }

    async fn check(&self, record: &Record) -> bool {
        if self.checked.borrow().get(&record.location()).is_none() {
            if !record.has_right_crc().await {
                return false;
            }
            self.checked.borrow_mut().insert(record.location(), (), 0);
        }
        true
    }
}

fn report_bad_copy(hash: Hash, Location { segment, offset, .. }: Location) {
    tracing::warn!("log/{} has a damaged copy of {hash} at byte {offset}", file_name(segment));
}

impl Store {
    /// Reads a Plex or Seal, for a thread that is no shard.
    pub(crate) fn read_blocking(&self, hash: Hash) -> Result<Stored, StoreError> {
        self.read_body_blocking(hash, |body| Stored::from_body(body, hash))
    }

    fn read_body_blocking<T>(
        &self,
        hash: Hash,
        parse: impl Fn(Vec<u8>) -> Option<T>,
    ) -> Result<T, StoreError> {
        let records = match self.view()?.records(hash) {
            Err(StoreError::Damaged(_)) => Default::default(),
            records => records?,
        };
        for record in records {
            let location = record.location();
            let body = match location.read(&*record.file) {
                Err(error) if record.is_cold() => return Err(error.into()),
                body => body.ok().flatten(),
            };
            if let Some(parsed) = body.and_then(&parse) {
                return Ok(parsed);
            }
            report_bad_copy(hash, location);
        }
        Err(self.report_damage(hash, hash))
    }

    /// All of a packet, for a thread that is no shard.
    pub(crate) fn read_whole_blocking(&self, hash: Hash) -> Result<Bytes, StoreError> {
        let stored = self.read_blocking(hash)?;
        if stored.is_whole() {
            return Ok(stored.bytes);
        }
        let blob = self.read_body_blocking(stored.head().blob, Some)?;
        let data = &blob[blob.len().saturating_sub(stored.data_len as usize)..];
        Ok([&stored.bytes, data].concat().into())
    }
}
