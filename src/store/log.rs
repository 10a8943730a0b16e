//! One log: batches of records that share a sync.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::appender::{MAX_SUMMARY_BYTES, OpenSegment};
use super::change::Change;
use super::error::is_full;
use super::index::SegmentProgress;
use super::plan::{Plan, Planned};
use super::record::Entry;
use super::{Event, Store, StoreError, Urgency, Write};
use crate::runtime::{Detached, on_shard, spawn, unblock};

/// What a write did: its events, which are none for a Blob or a duplicate.
pub(crate) type Outcome = Result<Vec<Event>, StoreError>;

/// A batch's records, and how far they bring their segment.
type Appended = (Vec<Entry>, (u32, SegmentProgress));

fn queue_for_tail(store: &Store, log: Option<usize>, appended: Option<&Appended>) -> u64 {
    let grown = appended.map(|(_, (id, progress))| (*id, progress.indexed_to));
    let start = appended.and_then(|(entries, _)| entries.first()).map(Entry::start);
    let bytes = grown.zip(start).map_or(0, |((_, end), start)| end - start);
    store.queue_for_tail(log, grown, bytes as usize)
}

pub(crate) struct Log {
    store: Arc<Store>,
    /// The one whose writes it takes. Without one it takes any, and gives no events.
    partition: Option<usize>,
    /// Begun at the first write, so that a start without writes leaves no file.
    segment: Option<OpenSegment>,
    /// The segment whose successor has been asked for.
    has_spare_after: u32,
    /// The closing of the last segment, or the making of the next.
    chore: Option<Detached<()>>,
}

/// A batch, and the place of each of its changes among the outcomes.
struct Batch {
    planned: Vec<Planned>,
    positions: Vec<usize>,
    outcomes: Vec<Outcome>,
}

impl Batch {
    fn refuse_up_to(&mut self, urgency: Urgency, error: &StoreError) {
        let mut is_refused = self.planned.iter().map(|planned| planned.urgency <= urgency);
        for position in self.positions.extract_if(.., |_| is_refused.next() == Some(true)) {
            self.outcomes[position] = Err(error.clone());
        }
        self.planned.retain(|planned| planned.urgency > urgency);
    }

    fn has(&self, is_wanted: impl Fn(Urgency) -> bool) -> bool {
        self.planned.iter().any(|planned| is_wanted(planned.urgency))
    }
}

impl Log {
    /// A partition has one log at a time.
    pub(crate) fn of_partition(store: Arc<Store>, partition: usize) -> Self {
        Self { partition: Some(partition), ..Self::mixed(store) }
    }

    /// For gc's copies, or for writes while no partition has a log.
    pub(crate) fn mixed(store: Arc<Store>) -> Self {
        Self { store, partition: None, segment: None, has_spare_after: 0, chore: None }
    }

    /// Plans and commits writes, for a caller that has no others in flight.
    pub(crate) async fn write(&mut self, writes: &[&Write]) -> Vec<Outcome> {
        let Plan { steps, reservation: _held } = self.store.plan(writes).await;
        let mut planned = Vec::new();
        let steps = steps.into_iter().map(|step| Ok(step?.map(|it| planned.push(it)).is_some()));
        let steps: Vec<Result<bool, StoreError>> = steps.collect();
        let mut outcomes = self.commit(planned).await.into_iter();
        let outcome = |is_planned: Result<bool, _>| match is_planned? {
            true => outcomes.next().unwrap_or(Ok(Vec::new())),
            false => Ok(Vec::new()),
        };
        steps.into_iter().map(outcome).collect()
    }

    /// Makes changes durable and then visible. Call [`Self::settle`] once their events have been
    /// announced.
    pub(crate) async fn commit(&mut self, planned: Vec<Planned>) -> Vec<Outcome> {
        let (positions, outcomes) =
            ((0..planned.len()).collect(), vec![Ok(Vec::new()); planned.len()]);
        let mut batch = Batch { planned, positions, outcomes };
        self.admit(&mut batch).await;
        if batch.planned.is_empty() {
            return batch.outcomes;
        }
        let first_seq = self.store.sequence.take(self.partition.unwrap_or(0), batch.planned.len());
        batch
            .planned
            .iter_mut()
            .zip(first_seq..)
            .for_each(|(planned, seq)| planned.change.seq = seq);
        let applied = match self.make_durable(&mut batch, first_seq).await {
            Ok((entries, progress)) => self.apply(entries, batch.planned, progress).await,
            Err(error) => Err(error),
        };
        match applied {
            Ok(events) => {
                batch
                    .positions
                    .iter()
                    .zip(events)
                    .for_each(|(&at, it)| batch.outcomes[at] = Ok(it));
            }
            Err(error) => {
                if !matches!(error, StoreError::NotActive(_)) {
                    tracing::error!("a batch of {} writes failed: {error}", batch.positions.len());
                }
                batch.positions.iter().for_each(|&at| batch.outcomes[at] = Err(error.clone()));
            }
        }
        batch.outcomes
    }

    /// On the disk, and in the bucket too if the durability says so.
    async fn make_durable(
        &mut self,
        batch: &mut Batch,
        first_seq: u64,
    ) -> Result<Appended, StoreError> {
        let (store, log) = (self.store.clone(), Some(self.partition.unwrap_or(0)));
        // Asked once the numbers are taken, so that a handover knows which batches to wait for.
        let appended = match self.partition.map_or(Ok(()), |_| store.check_writable()) {
            Ok(()) => self.append_what_fits(batch, first_seq).await.map_err(StoreError::from),
            Err(error) => Err(error),
        };
        let ticket = queue_for_tail(&store, log, appended.as_ref().ok());
        while appended.is_ok() && self.partition.is_some() {
            match store.await_bucket((ticket, first_seq), || self.must_close()).await {
                Some(outcome) => return outcome.and(appended),
                None => self.begin_closing().await,
            }
        }
        appended
    }

    async fn append_what_fits(
        &mut self,
        batch: &mut Batch,
        first_seq: u64,
    ) -> io::Result<Appended> {
        let appended = self.append(&mut batch.planned, first_seq).await;
        if !(appended.as_ref().is_err_and(is_full) && batch.has(|it| it == Urgency::Essential)) {
            return appended;
        }
        batch.refuse_up_to(Urgency::Delegated, &StoreError::Full);
        let store = self.store.clone();
        unblock(move || store.reserve.free_ballast()).await;
        self.append(&mut batch.planned, first_seq).await
    }

    async fn apply(
        &self,
        entries: Vec<Entry>,
        planned: Vec<Planned>,
        progress: (u32, SegmentProgress),
    ) -> Result<Vec<Vec<Event>>, StoreError> {
        let (store, partition) = (self.store.clone(), self.partition);
        let may_wait = entries.iter().any(|entry| entry.change.detach);
        let known = Vec::from_iter(planned.into_iter().map(|planned| planned.known));
        let apply = move || {
            let changes = || entries.iter().map(|entry| &entry.change);
            store.note_chosen_tai(&entries);
            let events = match partition {
                Some(partition) => store.index.apply(partition, &entries, &known, progress)?,
                None => store.index.apply_mixed(&entries, progress).map(|()| Vec::new())?,
            };
            store.damage.end(changes().filter(|it| !it.detach).flat_map(Change::hashes));
            Ok(events)
        };
        // A detachment looks for the folders that it leaves empty.
        if may_wait { unblock(apply).await } else { apply() }
    }

    /// Makes records durable again under their old numbers, each with its change, body and CRC.
    /// The entries of the first copies come first.
    pub(super) async fn copy(
        &mut self,
        records: impl Iterator<Item = (Change, Bytes, u32)>,
    ) -> io::Result<Appended> {
        let urgency = Urgency::Ordinary;
        let plan =
            |(change, body, body_crc)| Planned { urgency, change, body, body_crc, known: None };
        // A copy that comes back after a failure is news to no watcher.
        let appended = self.append(&mut records.map(plan).collect::<Vec<_>>(), u64::MAX).await?;
        queue_for_tail(&self.store, None, Some(&appended));
        Ok(appended)
    }

    /// Whether somebody is waiting for [`Self::close`].
    pub(crate) fn must_close(&self) -> bool {
        self.segment.as_ref().is_some_and(|open| self.store.segments.must_close(open.id))
    }

    /// Lets cursors move past the last batch.
    pub(crate) fn settle(&self) {
        self.store.sequence.settle(self.partition.unwrap_or(0));
    }

    /// Refuses the writes for which the disk or the index has no room.
    async fn admit(&self, batch: &mut Batch) {
        for urgency in [Urgency::Ordinary, Urgency::Delegated] {
            if !batch.has(|its| its <= urgency) {
                continue;
            }
            let bytes = batch.planned.iter().map(|planned| planned.body.len() as u64).sum();
            let has_room = match urgency {
                Urgency::Ordinary => self.store.reserve.has_room_for(bytes),
                _ => self.store.reserve.has_room_for_delegate(bytes),
            };
            if has_room {
                break;
            }
            batch.refuse_up_to(urgency, &StoreError::Full);
        }
        if let Some(partition) = self.partition.filter(|_| batch.has(|it| it == Urgency::Ordinary))
            && !self.store.index.wait_for_room(partition).await
        {
            batch.refuse_up_to(Urgency::Ordinary, &StoreError::IndexBehind);
        }
    }

    /// Takes the changes out of `planned`, unless it fails.
    async fn append(&mut self, planned: &mut [Planned], first_seq: u64) -> io::Result<Appended> {
        let (mut segment, store) = (self.writable_segment().await?, self.store.clone());
        let batch = segment.encode(planned);
        let zeros = segment.zeros_after(&batch, store.options.segment_bytes);
        // The zeros must not eat into the reserve.
        let mut zeros =
            if zeros > 0 && store.reserve.has_room_for(2 * u64::from(zeros)) { zeros } else { 0 };
        let started = Instant::now();
        while let Err(error) = segment.write(&batch, zeros, &store.segments.disk).await {
            if !is_full(&error) || unblock(segment.cut_back()).await.is_err() {
                unblock(move || segment.abandon(&store.segments, first_seq)).await;
                return Err(error);
            } else if std::mem::take(&mut zeros) == 0 {
                self.segment = Some(segment);
                return Err(error);
            }
        }
        store.sync_observer.get().inspect(|observe| observe(started.elapsed()));
        let entries = segment.add(batch, planned);
        let progress = SegmentProgress { indexed_to: segment.synced, mirrored: segment.mirrored };
        let progress = (segment.id, progress);
        self.segment = Some(segment);
        store.segments.note_change();
        Ok((entries, progress))
    }

    /// Whether the open segment has reached one `share` of a limit.
    fn has_reached(&self, share: u32) -> bool {
        self.segment.as_ref().is_some_and(|open| {
            open.synced >= self.store.options.segment_bytes / share
                || open.summary_len >= MAX_SUMMARY_BYTES / share as usize
        })
    }

    async fn writable_segment(&mut self) -> io::Result<OpenSegment> {
        if self.must_close() || self.has_reached(1) {
            self.begin_closing().await;
        }
        let id = self.segment.as_ref().map_or(0, |open| open.id);
        if self.partition.is_some() && self.has_reached(2) && self.has_spare_after != id {
            self.has_spare_after = id;
            // If it fails, beginning the next segment meets the cause.
            self.in_background(|store| drop(store.segments.add_spares(1))).await;
        }
        if let Some(segment) = self.segment.take() {
            return Ok(segment);
        }
        let store = self.store.clone();
        let begun = match store.segments.begin_in_spare() {
            Some(begun) => begun,
            None => unblock(move || store.segments.begin()).await?,
        };
        Ok(OpenSegment::new(begun))
    }

    /// Off a shard it runs in place.
    async fn in_background(&mut self, work: impl FnOnce(&Store) + Send + 'static) {
        let store = self.store.clone();
        if let Some(earlier) = self.chore.take() {
            earlier.await;
        }
        match on_shard() {
            true => self.chore = Some(spawn(unblock(move || work(&store))).detach()),
            false => work(&store),
        }
    }

    /// The next batch need not wait for it.
    pub(crate) async fn begin_closing(&mut self) {
        if let Some(segment) = self.segment.take() {
            self.in_background(|store| segment.close(&store.segments)).await;
        }
    }

    pub(crate) async fn close(&mut self) {
        self.begin_closing().await;
        if let Some(chore) = self.chore.take() {
            chore.await;
        }
    }
}
