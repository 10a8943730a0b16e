//! Runs the real store on a fake disk, crashes it at random points, and compares it with a model.
//!
//! `HPPR_SIM_CRASHES` sets the length of the run, and `HPPR_SIM_SEED` its first seed.

mod bucket;
mod disk;
mod history;
mod model;
mod node;
mod takeovers;
mod writers;

use std::cell::RefCell;
use std::fs;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use fastrand::Rng;

use super::catalog::Catalog;
use super::disk::{Disk, replace};
use super::format::{self, FIRST_FORMAT, FORMAT_FILE};
use super::index::{Ids, IndexFolder};
use super::{Collector, OpenError, Options, Repartition, Store, StoreError};
use crate::packet::Version;
use disk::{FakeDisk, Faults};
use model::{FAMILIES, Model, setting};
use writers::{Clients, Writers};

const CRASHES_PER_SEED: usize = 10;

#[derive(Debug, Default)]
struct Counts {
    crashes: usize,
    crashes_in_recovery: usize,
    power_losses: usize,
    acknowledged: usize,
    refused_as_full: usize,
    failed: usize,
    collected_segments: u64,
    broken_collections: usize,
    acknowledged_during_gc: usize,
    merges: usize,
    broken_saves: usize,
    broken_upgrades: usize,
}

/// A disk with the kept sample of the first format, all of it durable.
fn first_format_disk(rng: Rng, skips_batch_syncs: bool) -> FakeDisk {
    let disk = FakeDisk::new(rng, skips_batch_syncs);
    for file in
        fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/format-1/log")).unwrap()
    {
        let path = file.unwrap().path();
        replace(&disk, path.file_name().unwrap().to_str().unwrap(), &fs::read(&path).unwrap())
            .unwrap();
    }
    replace(&disk, FORMAT_FILE, FIRST_FORMAT.as_bytes()).unwrap();
    disk
}

/// What the sample holds, by an upgrade that nothing disturbs. The server's tests check that one.
static INHERITED: LazyLock<Vec<Version>> = LazyLock::new(|| {
    let (disk, folder) = (first_format_disk(Rng::new(), false), tempfile::tempdir().unwrap());
    let store =
        Store::open(Arc::new(disk), &IndexFolder::at(folder.path()), Options::default()).unwrap();
    let rows = model::rows(&store.view().unwrap(), true);
    assert!(rows.len() > 20, "{rows:?}");
    rows.iter().map(|row| row.parse().unwrap()).collect()
});

struct Run<'a> {
    rng: RefCell<Rng>,
    disk: FakeDisk,
    model: RefCell<Model>,
    counts: &'a RefCell<Counts>,
    /// Its runs and its state are on `disk`.
    index: IndexFolder,
    /// The last cursor before a crash, and the last change to each version at that time.
    watched: RefCell<Option<(u64, Vec<Option<u64>>)>>,
}

fn last_changes(store: &Store) -> Vec<Option<u64>> {
    let (view, members) = (store.view().unwrap(), FAMILIES.iter().flat_map(|it| &it.members));
    members.map(|member| view.status(&member.1).unwrap().seq()).collect()
}

impl Run<'_> {
    fn one_in(&self, count: usize) -> bool {
        self.rng.borrow_mut().usize(..count) == 0
    }

    fn set_faults(&self, most_operations: u32) {
        let rng = &mut *self.rng.borrow_mut();
        self.disk.set_faults(Faults {
            operations_left: Some(rng.u32(..most_operations)),
            sync_fails_one_in: [None, None, Some(20), Some(4)][rng.usize(..4)],
            room_bytes: (rng.usize(..4) == 0).then(|| rng.usize(..60_000)),
            hides_fullness: rng.bool(),
        });
    }

    fn crash(&self) {
        self.counts.borrow_mut().crashes += 1;
        if !self.one_in(3) {
            self.counts.borrow_mut().power_losses += 1;
            self.disk.lose_power();
        }
        if self.one_in(8) {
            let _ = fs::remove_dir_all(&self.index.path);
        }
    }

    fn options(&self) -> Options {
        let rng = &mut *self.rng.borrow_mut();
        Options {
            partition_count: rng.usize(1..4),
            repartition: if rng.usize(..8) == 0 { Repartition::Always } else { Repartition::Never },
            save_entries: [20, 100, 100_000][rng.usize(..3)],
            // With few bits, many hashes share a fingerprint.
            ids: Some(Ids {
                secret: rng.u128(..).to_le_bytes(),
                fingerprint_bits: [4, 54][rng.usize(..2)],
            }),
            history_len: [5, 1000][rng.usize(..2)],
            segment_bytes: [4000, 30_000, 1 << 20][rng.usize(..3)],
            reserve_bytes: 40_000,
            ..Options::default()
        }
    }

    fn is_first_format(&self) -> bool {
        let mut found = vec![0; FIRST_FORMAT.len()];
        let read = self.disk.open(FORMAT_FILE).and_then(|file| file.read(&mut found, 0));
        read.is_ok() && found == FIRST_FORMAT.as_bytes()
    }

    /// As a data folder is opened.
    fn open(&self) -> Result<Arc<Store>, OpenError> {
        if self.is_first_format() {
            let catalog = Catalog::load(&self.disk)?.ok_or(OpenError::Catalog)?;
            assert!(catalog.spares.is_empty(), "an older program would not know these segments");
            let upgraded = format::upgrade(&self.disk, &self.index);
            self.counts.borrow_mut().broken_upgrades += usize::from(upgraded.is_err());
            upgraded?;
        }
        Store::open(Arc::new(self.disk.clone()), &self.index, self.options())
    }

    /// Starts the store, and crashes it while it recovers until one start gets through.
    fn recover(&self) -> Result<Arc<Store>, String> {
        loop {
            let is_upgrade = self.is_first_format();
            let has_faults = self.one_in(2) || (is_upgrade && self.one_in(2));
            if has_faults {
                self.set_faults(if is_upgrade || self.one_in(2) { 15 } else { 80 })
            } else {
                self.disk.set_faults(Faults::default())
            }
            match self.open() {
                Ok(store) => return Ok(store),
                Err(OpenError::Store(StoreError::Full | StoreError::Disk(_))) if has_faults => {}
                Err(error) => return Err(format!("the store does not open: {error}")),
            }
            self.counts.borrow_mut().crashes_in_recovery += 1;
            self.crash();
        }
    }

    /// The clients go on whenever gc asks whether it is cancelled, and while it waits for the logs.
    fn maybe_collect(&self, store: &Arc<Store>, clients: &Clients<'_>) -> Result<(), String> {
        if !self.one_in(3) {
            return Ok(());
        }
        let acknowledged = self.counts.borrow().acknowledged;
        let interleave = || {
            while self.one_in(2) && clients.step() {}
            false
        };
        let wake_logs = || clients.close_for_checkpoint();
        let mut collector = Collector::new(store, false, &wake_logs, &interleave);
        let (outcome, mut counts) = (collector.collect(Duration::ZERO), self.counts.borrow_mut());
        self.model.borrow_mut().note_collection();
        counts.collected_segments += collector.report.segments;
        counts.acknowledged_during_gc += counts.acknowledged - acknowledged;
        let is_harmless = |warning: &String| warning.contains("writes keep referring to it");
        match outcome {
            Ok(()) if collector.report.warnings.iter().all(is_harmless) => {}
            Err(StoreError::Full | StoreError::Disk(_)) => counts.broken_collections += 1,
            _ => return Err(format!("gc gave {outcome:?} and {:?}", collector.report)),
        }
        Ok(())
    }

    /// A failed write may turn up in a recovery, but never where a resuming watcher would miss it.
    fn check_cursor(&self, store: &Store) -> Result<(), String> {
        let Some((cursor, before)) = self.watched.take() else { return Ok(()) };
        let mut changes = before.into_iter().zip(last_changes(store));
        match changes.find(|&(before, after)| after > before && after < Some(cursor)) {
            Some((_, seq)) => {
                Err(format!("the change {seq:?} came back below the cursor {cursor}"))
            }
            None => Ok(()),
        }
    }

    fn live_and_crash(&self) -> Result<(), String> {
        let store = self.recover()?;
        self.model.borrow_mut().check(&store)?;
        self.check_cursor(&store)?;
        self.set_faults(400);
        let writers = Writers::new(self, &store);
        let client_count = self.rng.borrow_mut().usize(1..4);
        let clients = writers.start(client_count);
        for _ in 0..2 {
            self.maybe_collect(&store, &clients)?;
            while !self.one_in(30) && clients.step() {}
        }
        clients.finish()?;
        if self.one_in(2) {
            writers.close_logs(|_| true);
        }
        drop(writers);
        if self.one_in(4) {
            self.model.borrow().clone().check(&store)?;
        }
        let cursor = store.cursor_at(store.settled_below()).1;
        self.watched.replace(Some((cursor, last_changes(&store))));
        drop(store);
        self.crash();
        Ok(())
    }
}

/// Goes on until there have been `crashes`. An error starts with its seed.
fn simulate(first_seed: u64, crashes: usize, skips_batch_syncs: bool) -> Result<Counts, String> {
    let counts = RefCell::new(Counts::default());
    for seed in (first_seed..).take_while(|_| counts.borrow().crashes < crashes) {
        let folder = model::index_scratch();
        let mut rng = Rng::with_seed(seed);
        let (mut model, is_upgrade) = (Model::default(), seed % 4 == 3);
        let disk = if is_upgrade {
            model.inherit(&INHERITED);
            first_format_disk(rng.fork(), skips_batch_syncs)
        } else {
            FakeDisk::new(rng.fork(), skips_batch_syncs)
        };
        let run = Run {
            rng: rng.into(),
            index: IndexFolder { disk: Arc::new(disk.clone()), path: folder.path().join("index") },
            disk,
            model: model.into(),
            counts: &counts,
            watched: RefCell::default(),
        };
        let lived = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            (0..CRASHES_PER_SEED).try_for_each(|_| run.live_and_crash())?;
            let store = run.recover()?;
            run.model.borrow_mut().check(&store)
        }));
        lived
            .unwrap_or_else(|_| Err("it panicked".into()))
            .map_err(|fault| format!("HPPR_SIM_SEED={seed}: {fault}"))?;
    }
    Ok(counts.into_inner())
}

#[test]
fn every_acknowledged_change_survives() {
    let counts =
        simulate(setting("HPPR_SIM_SEED", 0), setting("HPPR_SIM_CRASHES", 600) as usize, false)
            .unwrap();
    println!("{counts:?}");
    let met = [
        counts.crashes_in_recovery,
        counts.power_losses,
        counts.acknowledged,
        counts.refused_as_full,
        counts.failed,
        counts.collected_segments as usize,
        counts.broken_collections,
        counts.acknowledged_during_gc,
        counts.merges,
        counts.broken_saves,
        counts.broken_upgrades,
    ];
    assert!(counts.crashes < 600 || !met.contains(&0), "some fault never happened: {counts:?}");
}

#[test]
fn without_the_sync_it_fails() {
    let fault = simulate(0, 100, true).unwrap_err();
    assert!(fault.starts_with("HPPR_SIM_SEED=") && !fault.contains("panicked"), "{fault}");
}
