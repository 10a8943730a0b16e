//! One start of one server: the real store, and the steps that its threads would take.

use std::cell::RefCell;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use futures_lite::future::block_on;

use super::bucket::Link;
use super::history::{History, Intent};
use super::model;
use crate::packet::{Hash, Version};
use crate::store::index::IndexFolder;
use crate::store::tier::Progress;
use crate::store::{
    Gate, LeaseKeeper, Log, Options, Role, Standby, Store, StoreError, Sweeper, UploadError,
    Uploader,
};

/// Enough for a batch to end, or to come to wait for the bucket.
const POLLS_TO_REST: usize = 100;

/// Gives the log back, and what has been acknowledged.
type Batch = Pin<Box<dyn Future<Output = (Log, Vec<(Hash, bool)>)>>>;

enum Writer {
    Idle(Log),
    Busy(Batch),
}

pub(super) struct Node {
    pub(super) store: Arc<Store>,
    pub(super) link: Arc<Link>,
    uploader: Arc<Uploader>,
    writers: RefCell<Vec<Writer>>,
    /// Since the history was last told.
    pub(super) acknowledged: RefCell<Vec<(Hash, bool)>>,
    progress: RefCell<Progress>,
    keeper: RefCell<LeaseKeeper>,
    standby: RefCell<Option<Standby>>,
    sweeper: RefCell<Sweeper>,
}

async fn write(mut log: Log, intents: Vec<Intent>) -> (Log, Vec<(Hash, bool)>) {
    let outcomes = log.write(&Vec::from_iter(intents.iter().map(|intent| &intent.0))).await;
    log.settle();
    let done = intents.iter().zip(outcomes).filter(|(_, outcome)| outcome.is_ok());
    let done = done.map(|(intent, _)| (intent.1, intent.2)).collect();
    (log, done)
}

impl Node {
    /// As a server starts. An error is what it would stop with.
    pub(super) fn start(
        folder: &IndexFolder,
        options: &Options,
        link: Arc<Link>,
        history: &RefCell<History>,
    ) -> Result<Self, Box<dyn std::error::Error>> {
        let open = || Store::open(folder.disk.clone(), folder, options.clone());
        let mut store = open()?;
        if !store.is_initialised() {
            store.mark_initialised()?;
        }
        let uploader = match Uploader::claim(store.clone()) {
            Err(cause @ (UploadError::Replaced | UploadError::Behind)) => {
                let has_diverged = store.find_lost(|lost| {
                    lost.iter().for_each(|lost| history.borrow_mut().note_reported(lost));
                    Ok(())
                })?;
                store.step_down(has_diverged, matches!(cause, UploadError::Behind))?;
                drop(store);
                store = open()?;
                Uploader::claim(store.clone())?
            }
            claimed => claimed?,
        };
        let idle = |partition| Writer::Idle(Log::of_partition(store.clone(), partition));
        Ok(Self {
            link,
            uploader: uploader.ok_or("there is no uploader")?,
            writers: RefCell::new((0..store.partition_count()).map(idle).collect()),
            acknowledged: RefCell::default(),
            progress: RefCell::default(),
            keeper: LeaseKeeper::new(store.clone(), Vec::new()).into(),
            standby: Standby::new(&store).into(),
            sweeper: Sweeper::new(store.clone()).into(),
            store,
        })
    }

    pub(super) fn gate(&self) -> &Gate {
        self.store.gate().unwrap()
    }

    pub(super) fn versions(&self) -> Result<Vec<Version>, StoreError> {
        Ok(model::rows(&self.store.view()?, true).iter().map(|row| row.parse().unwrap()).collect())
    }

    /// Begins a batch in each partition that has none. The other intents are never sent.
    pub(super) fn begin_writes(&self, mut intents: Vec<Intent>) {
        let writers = self.writers.take().into_iter().enumerate().map(|(partition, writer)| {
            let is_its = |intent: &mut Intent| self.store.route(&intent.0).0 == partition;
            match (writer, Vec::from_iter(intents.extract_if(.., is_its))) {
                (Writer::Idle(log), batch) if !batch.is_empty() => {
                    Writer::Busy(Box::pin(write(log, batch)))
                }
                (writer, _) => writer,
            }
        });
        self.writers.replace(writers.collect());
    }

    /// Lets each batch run until it waits.
    pub(super) fn poll_writes(&self) {
        for writer in self.writers.borrow_mut().iter_mut() {
            if let Writer::Busy(batch) = writer
                && let Poll::Ready((log, done)) =
                    batch.as_mut().poll(&mut Context::from_waker(Waker::noop()))
            {
                self.acknowledged.borrow_mut().extend(done);
                *writer = Writer::Idle(log);
            }
        }
    }

    /// Lets the batches get as far as they can, and closes the idle logs that are due.
    pub(super) fn wake_logs(&self, is_due: fn(&Log) -> bool) {
        self.store.failover.as_ref().inspect(|failover| failover.backlog.shipped.notify());
        (0..POLLS_TO_REST).for_each(|_| self.poll_writes());
        for writer in self.writers.borrow_mut().iter_mut() {
            match writer {
                Writer::Idle(log) if is_due(log) => block_on(log.close()),
                _ => {}
            }
        }
    }

    /// gc waits for the batches in flight. If the bucket does not take them soon, a restart ends them.
    pub(super) fn end_writes(&self) {
        for tries_left in (0..4).rev() {
            self.wake_logs(Log::must_close);
            if self.writers.borrow().iter().all(|writer| matches!(writer, Writer::Idle(_))) {
                return;
            }
            let _ = self.store.ship_tail();
            if tries_left == 0 {
                self.store.require_restart();
            }
        }
        self.wake_logs(Log::must_close);
    }

    /// Whether the lock for sending tails is free.
    pub(super) fn can_ship(&self) -> bool {
        self.link.tail_requests.load(SeqCst) == 0
    }

    pub(super) fn upload(&self) {
        let outcome = self
            .uploader
            .round(&|| self.wake_logs(Log::must_close), &mut self.progress.borrow_mut());
        if let Err(UploadError::Replaced | UploadError::Behind) = outcome {
            self.store.require_restart();
        }
    }

    pub(super) fn sweep(&self) {
        let _ = self.sweeper.borrow_mut().sweep();
    }

    /// One step of the lease's thread. True if this server has taken over.
    pub(super) fn watch_or_renew(&self, now: Instant) -> bool {
        match (self.gate().role(), self.standby.borrow_mut().as_mut()) {
            (Role::Standby, Some(standby)) => {
                return standby.step(&self.uploader, now, &mut |_| {}).unwrap_or(false);
            }
            (Role::Active, _) => {
                self.gate().wants_promotion.store(false, SeqCst);
                if let Ok(Some(successor)) = self.keeper.borrow_mut().step(now) {
                    self.store.send_last_tail(Some(&successor), Instant::now());
                }
                let _ = self.store.save_tail_position();
            }
            (Role::Leaving, _) if self.store.has_successor() => self.store.require_restart(),
            _ => {}
        }
        false
    }
}
