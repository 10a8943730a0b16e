//! Clients that write side by side, a step at a time, as a server's connections would.

use std::cell::RefCell;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_lite::future::{block_on, yield_now};

use super::model::{FAMILIES, Family};
use super::{Counts, Run};
use crate::packet::{Hash, Packet};
use crate::store::{LARGE_DATA_BYTES, Log, Put, Store, StoreError, Urgency, Write};

/// A write, the hashes that it affects, and whether it stores them.
type Intent = (Write, Vec<Hash>, bool);
type Client<'a> = Pin<Box<dyn Future<Output = Result<(), String>> + 'a>>;

pub(super) struct Writers<'a> {
    run: &'a Run<'a>,
    store: &'a Arc<Store>,
    /// Each partition's, unless a client is using it.
    logs: Vec<RefCell<Option<Log>>>,
}

pub(super) struct Clients<'a> {
    writers: &'a Writers<'a>,
    running: RefCell<Vec<Client<'a>>>,
    fault: RefCell<Option<String>>,
}

fn put_of(packet: &Packet, is_mirrored: bool) -> Intent {
    let head = packet.head();
    let is_head_alone = head.plex.is_some() && packet.data().len() > LARGE_DATA_BYTES;
    let len = if is_head_alone { head.frame.head_len } else { packet.bytes().len() };
    let mut put = Put::new(&head, packet.bytes().slice(..len));
    put.may_reindex = true;
    if is_mirrored {
        put.mirror();
        put.urgency = Urgency::Essential;
    }
    (Write::Put(put), head.hashes().collect(), true)
}

impl<'a> Writers<'a> {
    pub(super) fn new(run: &'a Run<'a>, store: &'a Arc<Store>) -> Self {
        let log = |partition| Some(Log::of_partition(store.clone(), partition)).into();
        Self { run, store, logs: (0..store.partition_count()).map(log).collect() }
    }

    /// Each has families of its own.
    pub(super) fn start(&'a self, count: usize) -> Clients<'a> {
        let client = |number| Box::pin(self.write_until_down(number, count)) as Client<'a>;
        Clients {
            writers: self,
            running: RefCell::new((0..count).map(client).collect()),
            fault: None.into(),
        }
    }

    pub(super) fn close_logs(&self, is_due: impl Fn(&Log) -> bool) {
        for log in &self.logs {
            if let Some(log) = log.borrow_mut().as_mut().filter(|log| is_due(log)) {
                block_on(log.close());
            }
        }
    }

    /// Gives whether all were acknowledged.
    async fn commit(&self, mut intents: Vec<Intent>) -> Result<bool, String> {
        let mut are_acknowledged = true;
        for (partition, slot) in self.logs.iter().enumerate() {
            let is_its = |intent: &mut Intent| self.store.route(&intent.0).0 == partition;
            let batch = Vec::from_iter(intents.extract_if(.., is_its));
            if batch.is_empty() {
                continue;
            }
            let mut log = loop {
                match slot.take() {
                    Some(log) => break log,
                    None => yield_now().await,
                }
            };
            let outcomes = log.write(&Vec::from_iter(batch.iter().map(|intent| &intent.0))).await;
            log.settle();
            slot.replace(Some(log));
            for ((_, hashes, is_put), outcome) in batch.iter().zip(outcomes) {
                let counts = &mut *self.run.counts.borrow_mut();
                match &outcome {
                    Err(StoreError::NotIndexed(_)) if hashes.is_empty() => {}
                    Ok(_) if !hashes.is_empty() => counts.acknowledged += 1,
                    Err(StoreError::Full) => counts.refused_as_full += 1,
                    Err(StoreError::Disk(_)) => counts.failed += 1,
                    _ => return Err(format!("a write to {hashes:?} gave {outcome:?}")),
                }
                are_acknowledged &= outcome.is_ok();
                self.run.model.borrow_mut().note(hashes, *is_put, outcome.is_ok());
            }
        }
        Ok(are_acknowledged)
    }

    async fn write_until_down(&self, number: usize, count: usize) -> Result<(), String> {
        let run = self.run;
        for _ in 0..30 {
            let own = FAMILIES.iter().skip(number).step_by(count);
            let (detached, stored): (Vec<&Family>, Vec<_>) =
                own.filter(|_| run.one_in(8)).partition(|_| run.one_in(3));
            let mut needed = Vec::from_iter(stored.iter().flat_map(|family| &family.needs));
            needed.sort_by_key(|blob| blob.hash());
            needed.dedup_by_key(|blob| blob.hash());
            let _pin = self.store.pin(needed.iter().map(|blob| blob.hash()).collect());
            let has_blobs =
                self.commit(needed.iter().map(|blob| put_of(blob, false)).collect()).await?;
            yield_now().await;
            let member = || run.rng.borrow_mut().usize(..3);
            let put = |family: &&Family| put_of(&family.members[member()].0, family.is_mirrored);
            let detach = |family: &&Family| {
                let (member, plex) = (member(), family.members[0].1.hash);
                let write = Write::Detach {
                    version: family.members[member].1.clone(),
                    plex,
                    is_alone: false,
                };
                (write, run.model.borrow().detached_with(family, member), false)
            };
            let puts = stored.iter().filter(|family| has_blobs || family.needs.is_empty()).map(put);
            self.commit(puts.chain(detached.iter().map(detach)).collect()).await?;
            if run.disk.is_down() {
                break;
            } else if run.one_in(3) {
                self.keep_index()?;
            } else if run.one_in(10) {
                run.disk.make_room();
            }
        }
        Ok(())
    }

    /// One step of what the index's threads do.
    fn keep_index(&self) -> Result<(), String> {
        let (index, choice) = (&self.store.index, self.run.rng.borrow_mut().usize(..60));
        let outcome = match choice / 10 {
            0 => index.save_state().map(|()| false),
            1 => index.save_all().map(|()| false),
            2 | 3 => index.merge_once(&|_| true),
            _ => index.save_partition(choice % self.logs.len()).map(|()| false),
        };
        let Counts { merges, broken_saves, .. } = &mut *self.run.counts.borrow_mut();
        match outcome {
            Ok(is_merge) => *merges += usize::from(is_merge),
            Err(StoreError::Full | StoreError::Disk(_)) => *broken_saves += 1,
            Err(error) => return Err(format!("keeping the index gave {error:?}")),
        }
        Ok(())
    }
}

impl Clients<'_> {
    /// Lets one client run until it waits. False once all have ended.
    pub(super) fn step(&self) -> bool {
        let mut running = self.running.borrow_mut();
        if running.is_empty() {
            return false;
        }
        let turn = self.writers.run.rng.borrow_mut().usize(..running.len());
        if let Poll::Ready(outcome) =
            running[turn].as_mut().poll(&mut Context::from_waker(Waker::noop()))
        {
            drop(running.swap_remove(turn));
            let mut fault = self.fault.borrow_mut();
            *fault = fault.take().or(outcome.err());
        }
        true
    }

    /// Has each log close its segment, once the batch that it is writing has ended.
    pub(super) fn close_for_checkpoint(&self) {
        for log in &self.writers.logs {
            while log.borrow().is_none() && self.step() {}
            self.writers.close_logs(Log::must_close);
        }
    }

    pub(super) fn finish(self) -> Result<(), String> {
        while self.step() {}
        self.fault.into_inner().map_or(Ok(()), Err)
    }
}
