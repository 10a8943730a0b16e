//! The threads of failover. `store` has their steps, and here they are timed, logged and announced.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::engine::Repository;
use super::rescue::RescueFile;
use crate::store::{
    Duty, Gate, LeaseKeeper, Lost, OpenError, Role, Standby, Store, Sweeper, UploadError, Uploader,
};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_TAIL_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_SWEEP_PAUSE: Duration = Duration::from_secs(600);
/// For the last tail, and again for the successor's fence.
const HANDOVER_TIME: Duration = Duration::from_secs(5);
const POLL_TIME: Duration = Duration::from_millis(50);
/// How long a standby that stops tries to leave the lease.
const LEAVING_TIME: Duration = Duration::from_secs(2);
/// How long an active server that stops waits to learn of a new standby.
const LAST_LOOK_TIME: Duration = Duration::from_secs(1);
const PROMOTION_TIME: Duration = Duration::from_secs(60);

type Work = Box<dyn FnOnce(&Store, &Gate) + Send>;

pub(crate) struct Failover {
    store: Arc<Store>,
    /// Disconnects once this server follows no more.
    following: mpsc::Receiver<()>,
}

/// Logs each cause once.
fn report<T>(gate: &Gate, duty: Duty, outcome: Result<T, UploadError>) -> Option<T> {
    let work = match duty {
        Duty::Shipping => "upload the log's tail",
        Duty::Renewing => "renew the lease",
        Duty::Following => "follow the active server",
    };
    let is_news = gate.set_failure(duty, outcome.as_ref().err().map(ToString::to_string));
    match &outcome {
        _ if !is_news || gate.stop.is_set() => {}
        Ok(_) => tracing::info!("this server can {work} again"),
        Err(error) if gate.role() == Role::Restarting => tracing::error!("cannot {work}: {error}"),
        Err(error) => tracing::error!("cannot {work}, and keeps trying: {error}"),
    }
    outcome.ok()
}

fn is_over(gate: &Gate) -> bool {
    gate.stop.is_set() || gate.role() == Role::Restarting
}

fn ship_tails(store: &Store, gate: &Gate) {
    let (mut last, mut pause) = (Instant::now(), FIRST_PAUSE);
    while store.wait_for_tail(last) && !is_over(gate) {
        last = Instant::now();
        pause = match report(gate, Duty::Shipping, store.ship_tail()) {
            Some(_) => FIRST_PAUSE,
            None => {
                gate.stop.pause(pause);
                LONGEST_TAIL_PAUSE.min(pause * 2)
            }
        };
    }
}

fn sweep_tails(mut sweeper: Sweeper, gate: &Gate) {
    let (mut pause, mut logged) = (FIRST_PAUSE, None);
    while sweeper.wait() {
        let failure = sweeper.sweep().err().map(|error| error.to_string());
        if let Some(failure) = failure.as_ref().filter(|_| failure != logged) {
            tracing::warn!("cannot delete old tails, and tries later: {failure}");
        }
        pause = if failure.is_some() { LONGEST_SWEEP_PAUSE.min(pause * 2) } else { FIRST_PAUSE };
        logged = failure;
        gate.stop.pause(pause);
    }
}

fn keep_lease(store: &Store, gate: &Gate, mut keeper: LeaseKeeper) {
    while !is_over(gate) && gate.role() == Role::Active {
        if let Some(Some(successor)) = report(gate, Duty::Renewing, keeper.step(Instant::now())) {
            tracing::info!("a standby is being promoted, so this server hands over");
            store.send_last_tail(Some(&successor), Instant::now() + HANDOVER_TIME);
            // A start before the successor's fence would make this server the active one again.
            let deadline = Instant::now() + HANDOVER_TIME;
            while !store.has_successor() && Instant::now() < deadline && gate.stop.pause(POLL_TIME)
            {
            }
            return store.require_restart();
        }
        // The next start reads a few more tails.
        let _ = store.save_tail_position();
        gate.stop.pause(keeper.pause());
    }
}

fn step(repository: &Repository, gate: &Gate, standby: &mut Standby, uploader: &Uploader) {
    let outcome =
        standby.step(uploader, Instant::now(), &mut |it| repository.announce_received(it));
    report(gate, Duty::Following, outcome);
}

fn follow(repository: &Repository, gate: &Gate, mut standby: Standby, uploader: &Uploader) {
    while !is_over(gate) && gate.role() == Role::Standby {
        let was_wanted = gate.wants_promotion.load(SeqCst);
        let has_news = || gate.stop.is_set() || gate.wants_promotion.load(SeqCst) != was_wanted;
        gate.changed.block_until(Instant::now() + standby.pause(), || has_news().then_some(()));
        if !gate.stop.is_set() {
            step(repository, gate, &mut standby, uploader);
        }
    }
    if let Err(error) = standby.leave() {
        tracing::warn!("the active server may count on this standby for a while yet: {error}");
    }
}

impl Failover {
    /// The repository's shards must be running. Standbys send writers to `vias`.
    pub(crate) fn start(
        repository: &Arc<Repository>,
        uploader: &Arc<Uploader>,
        vias: Vec<String>,
    ) -> io::Result<Option<Self>> {
        let store = repository.store.clone();
        let Some(gate) = store.gate() else { return Ok(None) };
        let (mut standby, mut keeper) =
            (Standby::new(&store), LeaseKeeper::new(store.clone(), vias));
        // So that the server is ready once it says where it listens.
        if let Some(standby) = standby.as_mut().filter(|_| !uploader.is_failing()) {
            step(repository, gate, standby, uploader);
        }
        match gate.role() {
            Role::Standby => tracing::info!("this server is a standby"),
            _ => drop(report(gate, Duty::Renewing, keeper.step(Instant::now()))),
        }
        let start = |name: &str, work: Work| {
            let store = store.clone();
            let run = move || store.gate().map(|gate| work(&store, gate));
            std::thread::Builder::new().name(format!("hpprd-{name}")).spawn(run)
        };
        let (sweeper, (is_following, following)) = (Sweeper::new(store.clone()), mpsc::channel());
        let (repository, uploader) = (repository.clone(), uploader.clone());
        let follow_and_lead = move |store: &Store, gate: &Gate| {
            standby.into_iter().for_each(|standby| follow(&repository, gate, standby, &uploader));
            drop((is_following, repository));
            keep_lease(store, gate, keeper);
        };
        start("tails", Box::new(ship_tails))?;
        start("sweep", Box::new(|_, gate| sweep_tails(sweeper, gate)))?;
        start("lease", Box::new(follow_and_lead))?;
        Ok(Some(Self { store, following }))
    }

    /// Comes before the shards stop, so that a standby need not wait for them.
    pub(crate) fn begin_stop(&self) {
        let Some(gate) = self.store.gate() else { return };
        match gate.role() {
            Role::Standby => {
                self.store.stop_failover();
                let _ = self.following.recv_timeout(LEAVING_TIME);
            }
            Role::Active if gate.has_standby.load(SeqCst) || self.finds_standby_soon() => {
                match self.store.send_last_tail(Some(""), Instant::now() + HANDOVER_TIME) {
                    true => tracing::info!("handed over to a standby"),
                    false => tracing::warn!("cannot hand over, so a standby waits for the lease"),
                }
            }
            _ => {}
        }
    }

    fn finds_standby_soon(&self) -> bool {
        let (store, (report, answer)) = (self.store.clone(), mpsc::channel());
        let thread = std::thread::Builder::new().name("hpprd-lease".into());
        thread.spawn(move || report.send(store.finds_standby())).is_ok()
            && answer.recv_timeout(LAST_LOOK_TIME) == Ok(true)
    }

    /// Comes after the logs have closed.
    pub(crate) fn end_stop(self) {
        if self.store.gate().is_some_and(|gate| gate.role() == Role::Active && !gate.is_failing()) {
            self.store.send_last_tail(None, Instant::now() + LEAVING_TIME);
        }
        self.store.stop_failover();
        let _ = self.store.save_tail_position();
    }
}

impl Repository {
    /// Makes a standby the active server. False if it was that already.
    pub(super) fn promote(&self, is_cancelled: &dyn Fn() -> bool) -> Result<bool, String> {
        let gate = self
            .store
            .gate()
            .ok_or("this server is no standby: it is an edge, or has no --object-store")?;
        let (was_standby, deadline) =
            (gate.role() == Role::Standby, Instant::now() + PROMOTION_TIME);
        gate.wants_promotion.store(was_standby, SeqCst);
        gate.changed.notify();
        let is_waiting = || was_standby && !gate.is_open() && !is_over(gate) && !is_cancelled();
        while is_waiting() && Instant::now() < deadline {
            gate.stop.pause(POLL_TIME);
        }
        gate.wants_promotion.store(false, SeqCst);
        gate.check().map(|()| was_standby).map_err(|error| error.to_string())
    }

    /// Saves what only this folder has, and makes it a standby's. No shard may be running.
    pub(crate) fn step_down(self, takes_over: bool) -> Result<(), OpenError> {
        let mut rescue = RescueFile::new(&self);
        let has_diverged = self.store.find_lost(|mut lost| {
            // A Blob that is a lost packet's data is then saved only with that.
            lost.reverse();
            lost.into_iter().try_for_each(|lost| match lost {
                Lost::Packet(hash) => rescue.save(hash),
                Lost::Detachment(hash) => {
                    tracing::warn!("the active server lacks the detachment of {hash}. Repeat it");
                    Ok(())
                }
            })
        })?;
        rescue.sync()?;
        if let Some(path) = rescue.path() {
            tracing::warn!(
                "the bucket lacks writes of this server, with {} versions. They are saved in {}. \
                 `hppr import` stores that file at the active server",
                rescue.version_count,
                path.display()
            );
        }
        self.store.step_down(has_diverged, takes_over)
    }
}
