//! Copies what is needed out of a segment, and removes it.

use bytes::Bytes;
use foldhash::HashMap;
use futures_lite::future::block_on;

use super::Collector;
use crate::packet::{Hash, Head, Kind};
use crate::store::catalog::Segment;
use crate::store::change::Change;
use crate::store::record::{Entry, Location};
use crate::store::segments::file_name;
use crate::store::{DiskFile, StoreError};

const BATCH_RECORDS: usize = 256;
const BATCH_BYTES: usize = 4 << 20;
/// Shards wait while this many are taken out of the index.
const UNINDEXED_AT_ONCE: usize = 64;
/// A segment is copied if a tenth of it is garbage, or if it has any and keeps no more than this.
const CHEAP_BYTES: u64 = 4 << 20;
/// Backups and uploads close segments early. This many small ones are merged.
const MERGED_COUNT: usize = 16;
const ATTEMPTS: usize = 3;

/// A record to be copied.
struct Kept {
    /// It and its second copy.
    records: Vec<Entry>,
    /// The layers that are read from it.
    layers: Vec<Hash>,
    /// The outermost layer that is needed. A detachment or a renewal has none.
    outer: Option<Kind>,
}

#[derive(Default)]
struct Plan {
    kept: Vec<Kept>,
    kept_bytes: u64,
    /// Layers that are read from this segment, and that go, with their records.
    dropped: Vec<(Hash, Location)>,
    /// It holds a candidate, even if that is read from elsewhere.
    has_candidate: bool,
    has_garbage: bool,
}

impl Collector<'_> {
    pub(super) fn sweep(&mut self, segments: &[(u32, &Segment)]) -> Result<(), StoreError> {
        let is_purge = !self.purged.is_empty();
        let small_bytes = (self.store.options.segment_bytes / 16).min(CHEAP_BYTES as u32);
        let is_small = |segment: &Segment| segment.end < Some(small_bytes);
        let merges = segments.iter().filter(|it| is_small(it.1)).count() >= MERGED_COUNT;
        let mut selected = Vec::new();
        for &(id, segment) in segments {
            let Some(plan) = self.plan(id, segment)? else { continue };
            let is_worth_it = plan.kept_bytes * 10 <= u64::from(segment.end.unwrap_or(0)) * 9
                || plan.kept_bytes <= CHEAP_BYTES;
            let is_selected = match is_purge {
                true => plan.has_candidate,
                false => (plan.has_garbage && is_worth_it) || (merges && is_small(segment)),
            };
            if is_selected {
                selected.push((plan.kept_bytes, id, segment));
            } else {
                self.unindex(&plan.dropped)?;
            }
        }
        // On a full disk, the cheap ones make room for the others.
        selected.sort_by_key(|it| (it.0, it.1));
        selected.into_iter().try_for_each(|(_, id, segment)| self.compact(id, segment))
    }

    fn plan(&mut self, id: u32, segment: &Segment) -> Result<Option<Plan>, StoreError> {
        self.trace_newly_live()?;
        let Some(entries) = self.entries(id, segment)? else { return Ok(None) };
        let (mut groups, mut places) = (Vec::<Vec<Entry>>::new(), HashMap::default());
        for entry in entries {
            let place = match entry.change.mirrored {
                true => *places.entry(entry.change.seq).or_insert(groups.len()),
                false => groups.len(),
            };
            groups.resize_with(groups.len().max(place + 1), Vec::new);
            groups[place].push(entry);
        }
        let mut plan = Plan::default();
        for records in groups {
            let (mut layers, first) = (Vec::new(), &records[0]);
            for record in &records {
                for (hash, _) in self.layers_read_from(record)? {
                    if self.is_candidate(hash) {
                        plan.dropped.push((hash, record.location));
                    } else {
                        layers.push(hash);
                    }
                }
            }
            let outer = layers.iter().map(|layer| layer.kind).max();
            if !first.change.detach {
                plan.has_candidate |= first.change.hashes().any(|hash| self.is_candidate(hash));
                plan.has_garbage |= outer != first.change.hashes().next().map(|hash| hash.kind);
            }
            let is_renewing = self.young_renewal(first).is_some();
            plan.has_garbage |= first.change.renewed_blob.is_some() && !is_renewing;
            if first.change.detach || is_renewing || outer.is_some() {
                plan.kept_bytes += records.iter().map(Entry::stored_bytes).sum::<u64>();
                plan.kept.push(Kept { records, layers, outer });
            }
        }
        Ok(Some(plan))
    }

    /// Takes layers out of the index. False if a write has marked one as live meanwhile.
    fn unindex(&mut self, dropped: &[(Hash, Location)]) -> Result<bool, StoreError> {
        let index = &self.store.index;
        for layers in dropped.chunks(UNINDEXED_AT_ONCE) {
            // Before the lock, since it can wait for the disk. A later write makes a new record.
            let places = layers.iter().map(|&(hash, from)| index.places_to_drop(hash, from));
            let places = places.collect::<Result<Vec<_>, _>>()?.concat();
            let pins = self.store.pins.lock();
            let is_candidate =
                |(hash, _): &_| pins.candidates.contains(hash) || self.purged.contains(hash);
            if !pins.newly_live.is_empty() || !layers.iter().all(is_candidate) {
                return Ok(false);
            }
            if !self.is_dry_run {
                index.drop_places(&places)?;
                self.store.damage.end(places.iter().map(|place| place.0));
            }
            drop(pins);
            let blobs = layers.iter().filter(|layer| layer.0.kind == Kind::Blob).count();
            self.report.blobs += blobs as u64;
            self.report.packets += (layers.len() - blobs) as u64;
            // Writers would be slowed if gc filled the index's tables faster than they are saved.
            index.save_if_due()?;
        }
        Ok(true)
    }

    fn compact(&mut self, id: u32, segment: &Segment) -> Result<(), StoreError> {
        let (file, mut copied_bytes) = (self.store.segments.file_in_order(id)?, 0);
        for _ in 0..ATTEMPTS {
            let Some(plan) = self.plan(id, segment)? else { return Ok(()) };
            copied_bytes += plan.kept_bytes;
            if !self.is_dry_run {
                if !self.store.reserve.has_room_for_gc(plan.kept_bytes) {
                    return Err(StoreError::Full);
                }
                self.copy(&*file, plan.kept)?;
            }
            if self.unindex(&plan.dropped)? {
                self.report.freed_bytes += file.len()?.saturating_sub(copied_bytes);
                self.report.segments += 1;
                return if self.is_dry_run { Ok(()) } else { self.remove(id, segment) };
            }
        }
        self.warn(format!("log/{} stays, since writes keep referring to it", file_name(id)));
        Ok(())
    }

    fn copy(&mut self, file: &dyn DiskFile, kept: Vec<Kept>) -> Result<(), StoreError> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        for kept in kept {
            let (change, body, crc) = kept.read(file)?;
            // An interrupted run leaves a change in two segments.
            if change.mirrored && !self.mirrored_seqs.insert(change.seq) {
                if change.detach {
                    continue;
                }
                self.append(std::mem::take(&mut batch))?;
                self.close_log();
                self.mirrored_seqs.insert(change.seq);
            }
            bytes += body.len();
            batch.push((kept, change, body.into(), crc));
            if batch.len() >= BATCH_RECORDS || bytes >= BATCH_BYTES {
                self.append(std::mem::take(&mut batch))?;
                bytes = 0;
            }
        }
        self.append(batch)?;
        if self.log.must_close() {
            self.close_log();
        }
        Ok(())
    }

    fn append(&mut self, batch: Vec<(Kept, Change, Bytes, u32)>) -> Result<(), StoreError> {
        if batch.is_empty() {
            return Ok(());
        }
        let records =
            batch.iter().map(|(_, change, body, crc)| (change.clone(), body.clone(), *crc));
        let (entries, progress) = block_on(self.log.copy(records))?;
        let (index, mirrored) = (&self.store.index, batch.iter().filter(|it| it.1.mirrored));
        for ((kept, ..), copy) in batch.iter().chain(mirrored).zip(&entries) {
            index.note_copy(copy, &kept.layers)?;
        }
        index.note_copied_to(progress);
        self.store.keep_pace_with_tails();
        index.save_if_due()
    }

    fn remove(&mut self, id: u32, segment: &Segment) -> Result<(), StoreError> {
        let Some(entries) = self.entries(id, segment)? else { return Ok(()) };
        self.store.remove_segment(id, &entries)?;
        self.store.keep_pace_with_tails();
        Ok(())
    }
}

impl Kept {
    /// The change, body and CRC of the new record, without the layers that are not needed.
    /// A damaged body stays as it is, so that it is still reported and no older tip returns.
    fn read(&self, file: &dyn DiskFile) -> Result<(Change, Vec<u8>, u32), StoreError> {
        let Entry { change, location, .. } = &self.records[0];
        for record in &self.records {
            let Some(mut body) = record.location.read(file)? else { continue };
            let is_stripped = |outer: &Kind| change.hashes().any(|hash| hash.kind > *outer);
            let (Some(outer), Ok(head)) = (self.outer.filter(is_stripped), Head::parse(&body))
            else {
                return Ok((change.clone(), body, record.location.crc));
            };
            body.drain(..head.offset_of(outer));
            let crc = crc32c::crc32c(&body);
            return Ok((change.inner(outer), body, crc));
        }
        let mut body = vec![0; location.len as usize];
        file.read(&mut body, location.offset.into())?;
        Ok((change.clone(), body, location.crc))
    }
}
