//! All that a cache edge has: in memory, on the disk and on its way.
//!
//! Whatever changes what a key leads to holds that key's lock among the flights. So an answer that
//! a change has overtaken is never kept.

use std::sync::{Arc, Mutex, MutexGuard};

use foldhash::HashMap;

use super::disk::{DiskCache, Slot};
use super::era::Era;
use super::flight::{Answer, Flight};
use super::key::{Key, Keys};
use super::memory::{Absence, Held, Memory};
use crate::packet::{Kind, Urc, Version};
use crate::runtime::lock;
use crate::wire::Refusal;

const STRIPES: usize = 256;

/// By key and origin, those whose answers may still be kept.
type Flights = HashMap<(Key, usize), Arc<Flight>>;

pub(super) enum Joined {
    Running(Arc<Flight>),
    /// It is yet to be queued.
    New(Arc<Flight>),
    /// An answer has come since the reader looked.
    Answered,
}

pub(super) struct Holdings {
    pub(super) keys: Keys,
    pub(super) memory: Memory,
    pub(super) disk: DiskCache,
    flights: Box<[Mutex<Flights>]>,
}

pub(super) fn is_blob(address: &Urc) -> bool {
    matches!(address, Urc::Hash(hash) if hash.kind == Kind::Blob)
}

fn is_running(flights: &Flights, flight: &Arc<Flight>) -> bool {
    flights.get(&(flight.key, flight.origin)).is_some_and(|found| Arc::ptr_eq(found, flight))
}

impl Holdings {
    pub(super) fn new(keys: Keys, memory: Memory, disk: DiskCache) -> Self {
        Self { keys, memory, disk, flights: (0..STRIPES).map(|_| Mutex::default()).collect() }
    }

    fn lock(&self, key: Key) -> MutexGuard<'_, Flights> {
        lock(&self.flights[key.place(STRIPES)])
    }

    /// Drops all that the coming or going of `version` at `origin` outdates.
    pub(super) fn invalidate(&self, origin: usize, version: &Version) {
        for key in self.keys.touched_by(version) {
            let mut flights = self.lock(key);
            flights.remove(&(key, origin));
            self.drop_locked(key);
        }
    }

    /// For a head whose data is gone.
    pub(super) fn forget(&self, key: Key) {
        let _flights = self.lock(key);
        self.drop_locked(key);
    }

    fn drop_locked(&self, key: Key) {
        self.disk.remove(key);
        self.memory.remove(key);
    }

    /// Keeps in memory what was read from `slot`.
    pub(super) fn promote(&self, key: Key, slot: Slot, held: &Held) {
        let _flights = self.lock(key);
        if self.disk.has(key, slot) {
            self.memory.keep(key, held.clone());
        }
    }

    /// Joins the fetch that `wanted` would repeat, or else makes it known if it is `admitted`.
    pub(super) fn join(
        &self,
        wanted: Flight,
        may_look_again: bool,
        admitted: impl FnOnce() -> Result<(), Refusal>,
    ) -> Result<Joined, Refusal> {
        let (Flight { key, origin, stamp, .. }, is_blob) = (&wanted, is_blob(&wanted.address));
        let mut flights = self.lock(*key);
        if let Some(running) =
            flights.get(&(*key, *origin)).filter(|it| is_blob || it.stamp.era == stamp.era)
        {
            return Ok(Joined::Running(running.clone()));
        }
        let era = self.memory.era_of(*key).or_else(|| Some(self.disk.find(*key)?.era));
        if may_look_again
            && era.is_some_and(|era| is_blob || (stamp.is_watched && era == stamp.era))
        {
            return Ok(Joined::Answered);
        }
        admitted()?;
        let flight = Arc::new(wanted);
        flights.insert((flight.key, flight.origin), flight.clone());
        Ok(Joined::New(flight))
    }

    /// Ends a flight, and leaves what the cache has as it is.
    pub(super) fn end(&self, flight: &Arc<Flight>) {
        let mut flights = self.lock(flight.key);
        if is_running(&flights, flight) {
            flights.remove(&(flight.key, flight.origin));
        }
    }

    /// Ends a flight whose answer replaces what the cache has. Without an era, nothing takes its place.
    pub(super) fn end_with(&self, flight: &Arc<Flight>, answer: &Answer, era: Option<Era>) {
        let (key, mut is_on_disk, mut record) = (flight.key, false, None);
        if let (Answer::Packet(stored), Some(era)) = (answer, era) {
            // A large Blob's record is its data's.
            is_on_disk = is_blob(&flight.address) && !stored.is_whole();
            if !is_on_disk {
                record = self
                    .disk
                    .append(key, era, &stored.bytes, || is_running(&self.lock(key), flight));
            }
        }
        let mut flights = self.lock(key);
        if !is_running(&flights, flight) {
            return;
        }
        flights.remove(&(key, flight.origin));
        self.memory.remove(key);
        match record {
            Some(record) => record.commit(),
            None if is_on_disk => {}
            None => self.disk.remove(key),
        }
        let Some(era) = era else { return };
        match answer.clone() {
            Answer::Packet(stored) => {
                self.memory.keep(key, Held { stored, era, origin: flight.origin as u32 })
            }
            Answer::Absent => self.memory.keep_absence(key, Absence { era, refusal: None }),
            Answer::Forbidden(refusal) => {
                self.memory.keep_absence(key, Absence { era, refusal: Some(refusal) })
            }
        }
    }
}
