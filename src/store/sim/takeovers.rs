//! Runs three real stores on one fake bucket, and compares what their clients were told with the
//! final state. While one waits for the bucket, the others go on for any length of time.
//!
//! `HPPR_SIM_TAKEOVERS` sets the length of the run, and `HPPR_SIM_SEED` its first seed.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fastrand::Rng;
use tempfile::TempDir;

use super::bucket::{FakeBucket, Link, MEANWHILE};
use super::disk::{FakeDisk, Faults};
use super::history::{CHAIN, History};
use super::model::{index_scratch, setting};
use super::node::Node;
use crate::runtime::lock;
use crate::store::index::{Ids, IndexFolder};
use crate::store::{Collector, Durability, FailoverOptions, Log, Options, Role, TierOptions};

const LEASE_TIME: Duration = Duration::from_secs(10);
/// A standby's pause between two steps.
const TICK: Duration = Duration::from_millis(250);
const STEPS_PER_SEED: usize = 900;
const MAX_DEPTH: usize = 3;

#[derive(Debug, Default)]
struct Counts {
    takeovers: usize,
    acknowledged: usize,
    deleted_folders: usize,
    /// Steps of an active server while another was active too.
    steps_beside_a_rival: usize,
    lost_answers: usize,
    late_writes: usize,
    collected_segments: u64,
    reported_losses: usize,
}

/// The threads of a server that ask the bucket. Each does one thing at a time.
#[derive(Clone, Copy)]
enum Thread {
    Main,
    Tails,
    Lease,
    Upload,
    Sweep,
}

struct Machine {
    disk: RefCell<(FakeDisk, TempDir)>,
    node: RefCell<Option<Rc<Node>>>,
    /// By [`Thread`].
    is_busy: [Cell<bool>; 5],
    is_cut: Cell<bool>,
    /// It was started with `--standby`.
    has_standby_flag: Cell<bool>,
    /// Each runs as it likes.
    clock: Cell<Instant>,
}

struct World {
    rng: RefCell<Rng>,
    durability: Durability,
    bucket: Arc<Mutex<FakeBucket>>,
    machines: [Machine; 3],
    history: RefCell<History>,
    counts: Rc<RefCell<Counts>>,
    steps_left: Cell<usize>,
    depth: Cell<usize>,
    fault: RefCell<Option<String>>,
}

impl Machine {
    fn node(&self) -> Option<Rc<Node>> {
        self.node.borrow().clone().filter(|_| !self.disk.borrow().0.is_down())
    }

    fn is_idle(&self) -> bool {
        !self.is_busy.iter().any(Cell::get)
    }

    /// Does nothing if that thread is waiting for the bucket.
    fn on(&self, thread: Thread, work: impl FnOnce()) {
        if !self.is_busy[thread as usize].replace(true) {
            work();
            self.is_busy[thread as usize].set(false);
        }
    }

    fn set_cut(&self, is_cut: bool) {
        self.is_cut.set(is_cut);
        self.node().inspect(|node| node.link.is_cut.store(is_cut, SeqCst));
    }

    /// Threads that wait for the bucket come back, and can change nothing any more.
    fn kill(&self) {
        if let Some(node) = self.node() {
            node.link.is_cut.store(true, SeqCst);
            self.disk
                .borrow()
                .0
                .set_faults(Faults { operations_left: Some(0), ..Faults::default() });
        }
    }
}

impl World {
    fn below(&self, count: usize) -> usize {
        self.rng.borrow_mut().usize(..count)
    }

    fn options(&self, link: Arc<Link>, is_standby: bool) -> Options {
        let (durability, rng) = (self.durability, &mut *self.rng.borrow_mut());
        let upload_interval = Duration::from_secs(1);
        Options {
            partition_count: rng.usize(1..4),
            ids: Some(Ids { secret: rng.u128(..).to_le_bytes(), fingerprint_bits: 54 }),
            segment_bytes: [4000, 30_000][rng.usize(..2)],
            reserve_bytes: 40_000,
            tier: Some(TierOptions {
                bucket: link,
                local_bytes: None,
                segment_age: Duration::from_secs(3600),
                failover: Some(FailoverOptions {
                    durability,
                    upload_interval,
                    lease_time: LEASE_TIME,
                    is_standby,
                }),
            }),
            ..Options::default()
        }
    }

    /// Ends what is left of the last start, and tries a new one.
    fn restart(&self, number: usize, deletes_folder: bool) {
        let machine = &self.machines[number];
        if let Some(node) = machine.node() {
            node.store.require_restart();
            node.wake_logs(|_| true);
            self.note_answers(number, &node);
            let _ = node.store.save_tail_position();
        }
        machine.node.take();
        if deletes_folder {
            machine
                .disk
                .replace((FakeDisk::new(self.rng.borrow_mut().fork(), false), index_scratch()));
            machine.has_standby_flag.set(true);
            self.counts.borrow_mut().deleted_folders += 1;
            if self.durability == Durability::Disk {
                self.history.borrow_mut().forget_folder(number);
            }
        }
        let (disk, path) =
            (machine.disk.borrow().0.clone(), machine.disk.borrow().1.path().join("index"));
        if disk.is_down() && self.below(2) == 0 {
            disk.lose_power();
        }
        let operations_left =
            (self.steps_left.get() > 0 && self.below(6) == 0).then(|| self.below(120) as u32);
        disk.set_faults(Faults { operations_left, ..Faults::default() });
        let (folder, link) = (
            IndexFolder { disk: Arc::new(disk), path },
            Link::to(&self.bucket, machine.is_cut.get()),
        );
        let options = self.options(link.clone(), machine.has_standby_flag.get());
        machine.on(Thread::Main, || match Node::start(&folder, &options, link, &self.history) {
            Ok(node) => _ = machine.node.replace(Some(node.into())),
            Err(error) => {
                _ = self.fault.replace(Some(format!("server {number} does not start: {error}")))
            }
        });
    }

    fn note_answers(&self, number: usize, node: &Node) {
        for (hash, is_stored) in node.acknowledged.take() {
            self.history.borrow_mut().note_told(hash, is_stored, number);
            self.counts.borrow_mut().acknowledged += 1;
        }
    }

    /// Clients read, and write on the strength of what they have seen.
    fn serve(&self, number: usize, node: &Node) {
        let (Ok(mut versions), history) = (node.versions(), &mut *self.history.borrow_mut()) else {
            return;
        };
        versions.iter().for_each(|version| history.note_told(version.hash, true, number));
        let chain = versions.extract_if(.., |version| version.coordinate.as_str() == CHAIN);
        let tip = chain.max_by_key(|version| version.tai).map(|version| version.hash);
        let mut intents = vec![history.write_after(tip)];
        intents.extend((0..self.below(3)).map(|_| history.plain_write([10, 900][self.below(2)])));
        if !versions.is_empty() && self.below(2) == 0 {
            intents.push(history.detachment(versions.swap_remove(self.below(versions.len()))));
        }
        node.begin_writes(intents);
    }

    fn collect(&self, node: &Node) {
        let wake_logs = || node.end_writes();
        let mut collector = Collector::new(&node.store, false, &wake_logs, &|| false);
        let _ = collector.collect(Duration::ZERO);
        self.counts.borrow_mut().collected_segments += collector.report.segments;
    }

    fn run_thread(&self, machine: &Machine, node: &Node, thread: Thread) {
        let is_active = node.gate().role() == Role::Active;
        let is_waiting = |thread: Thread| machine.is_busy[thread as usize].get();
        machine.on(thread, || match thread {
            Thread::Tails if node.can_ship() => drop(node.store.ship_tail()),
            // A takeover and an upload need the same lock.
            Thread::Lease if is_active || !is_waiting(Thread::Upload) => {
                let has_taken_over = node.watch_or_renew(machine.clock.get());
                self.counts.borrow_mut().takeovers += usize::from(has_taken_over);
            }
            Thread::Upload if node.can_ship() && (is_active || !is_waiting(Thread::Lease)) => {
                node.upload()
            }
            Thread::Sweep => node.sweep(),
            Thread::Main if is_active && node.can_ship() => self.collect(node),
            _ => {}
        });
    }

    fn actives(&self) -> Vec<usize> {
        let is_active =
            |machine: &Machine| machine.node().is_some_and(|it| it.gate().role() == Role::Active);
        (0..self.machines.len()).filter(|&number| is_active(&self.machines[number])).collect()
    }

    fn step(&self) {
        self.steps_left.set(self.steps_left.get().saturating_sub(1));
        let (actives, choice) = (self.actives(), self.below(200));
        let number = actives.get(self.below(4)).copied().unwrap_or_else(|| self.below(3));
        let machine = &self.machines[number];
        let Some(node) = machine.node().filter(|node| node.gate().role() != Role::Restarting)
        else {
            if machine.is_idle() && choice < 60 {
                machine.set_cut(machine.is_cut.get() && choice < 30);
                self.restart(number, machine.node().is_none() && choice % 4 == 0);
            }
            return;
        };
        self.counts.borrow_mut().steps_beside_a_rival +=
            usize::from(actives.len() > 1 && actives.contains(&number));
        match choice {
            0..30 => self.serve(number, &node),
            30..65 => (0..=self.below(6)).for_each(|_| node.poll_writes()),
            65..100 => self.run_thread(machine, &node, Thread::Tails),
            100..150 => {
                machine.clock.set(machine.clock.get() + TICK * [1, 2, 8, 16][self.below(4)]);
                self.run_thread(machine, &node, Thread::Lease);
            }
            150..166 => self.run_thread(machine, &node, Thread::Upload),
            166..174 => self.run_thread(machine, &node, Thread::Sweep),
            174..177 => self.run_thread(machine, &node, Thread::Main),
            177..181 => _ = lock(&self.bucket).deliver_late(),
            181..183 => machine.set_cut(true),
            183..193 => machine.set_cut(false),
            193 => node.gate().wants_promotion.store(node.store.is_standby(), SeqCst),
            194 if actives.contains(&number) => {
                _ = node.store.send_last_tail(Some(""), Instant::now())
            }
            195 | 196 => machine.kill(),
            _ if node.gate().role() == Role::Leaving => node.store.require_restart(),
            _ => drop(node.store.save_index()),
        }
        self.note_answers(number, &node);
    }

    /// A request is on its way: mostly nothing happens, and sometimes a whole takeover.
    fn meanwhile(&self) {
        if self.depth.get() < MAX_DEPTH && self.below(8) == 0 {
            self.depth.set(self.depth.get() + 1);
            let count = if self.below(24) == 0 { 120 } else { 2 };
            (0..count).take_while(|_| self.steps_left.get() > 0).for_each(|_| self.step());
            self.depth.set(self.depth.get() - 1);
        }
    }

    /// Every thread of these machines takes a step, with clocks that agree.
    fn tick(&self, numbers: &[usize]) {
        for &number in numbers {
            let machine = &self.machines[number];
            machine.clock.set(machine.clock.get() + TICK);
            match machine
                .node()
                .filter(|it| matches!(it.gate().role(), Role::Active | Role::Standby))
            {
                None => self.restart(number, false),
                Some(node) => {
                    for thread in [Thread::Upload, Thread::Tails, Thread::Lease, Thread::Sweep] {
                        self.run_thread(machine, &node, thread);
                    }
                    node.wake_logs(Log::must_close);
                    self.note_answers(number, &node);
                }
            }
        }
    }

    fn ticks_in(time: Duration) -> std::ops::Range<u128> {
        0..time.as_millis() / TICK.as_millis()
    }

    fn run(&self) -> Result<(), String> {
        (0..2).for_each(|_| self.tick(&[0]));
        self.steps_left.set(STEPS_PER_SEED);
        lock(&self.bucket).fails_one_in = [None, Some(40), Some(12)][self.below(3)];
        while self.steps_left.get() > 0 {
            self.step();
        }
        lock(&self.bucket).fails_one_in = None;
        while lock(&self.bucket).deliver_late() {}
        for machine in &self.machines {
            machine.set_cut(false);
            machine.node().inspect(|node| node.gate().wants_promotion.store(false, SeqCst));
            machine.node().inspect(|_| machine.disk.borrow().0.set_faults(Faults::default()));
        }
        Self::ticks_in(LEASE_TIME * 3 / 2).for_each(|_| self.tick(&[0, 1, 2]));
        self.check_lease()?;
        self.check_contents()
    }

    /// A server that renews its lease keeps it, and one that dies is replaced once it has run out.
    fn check_lease(&self) -> Result<(), String> {
        let (actives, takeovers) = (self.actives(), self.counts.borrow().takeovers);
        self.fault.take();
        Self::ticks_in(LEASE_TIME * 3 / 2).for_each(|_| self.tick(&[0, 1, 2]));
        self.fault.take().map_or(Ok(()), Err)?;
        if actives.len() != 1 || self.counts.borrow().takeovers != takeovers {
            return Err(format!(
                "in calm, the active servers were {actives:?} and then {:?}",
                self.actives()
            ));
        }
        self.machines[actives[0]].kill();
        let others = Vec::from_iter((0..3).filter(|number| !actives.contains(number)));
        for (time, expected) in [(LEASE_TIME / 2, 0), (LEASE_TIME / 2 + 4 * TICK, 1)] {
            Self::ticks_in(time).for_each(|_| self.tick(&others));
            if self.actives().len() != expected {
                return Err(format!(
                    "after a kill, {:?} are active in place of {expected}",
                    self.actives()
                ));
            }
        }
        (0..6).for_each(|_| self.tick(&[0, 1, 2]));
        Ok(())
    }

    fn check_contents(&self) -> Result<(), String> {
        let (history, mut agreed) = (self.history.borrow(), None);
        for (number, machine) in self.machines.iter().enumerate() {
            let node = machine
                .node()
                .ok_or_else(|| format!("server {number} is down: {:?}", self.fault.take()))?;
            let versions = node.versions().map_err(|error| error.to_string())?;
            history.check(&versions, self.durability == Durability::Disk)?;
            for version in &versions {
                let read = node.store.read_whole_blocking(version.hash);
                if read.as_ref().ok() != history.packet(version.hash).map(|packet| packet.bytes()) {
                    return Err(format!("server {number} reads {version} as {read:?}"));
                }
            }
            let first = agreed.get_or_insert_with(|| versions.clone());
            let is_missing = |it: &&_| !first.contains(it) || !versions.contains(it);
            if let Some(version) = first.iter().chain(&versions).find(is_missing) {
                return Err(format!("only one of the servers 0 and {number} has {version}"));
            }
        }
        Ok(())
    }
}

/// Goes on until there have been `takeovers`. An error starts with its seed.
fn simulate(
    first_seed: u64,
    takeovers: usize,
    durability: Durability,
    has_fencing: bool,
) -> Result<Counts, String> {
    let counts = Rc::new(RefCell::new(Counts::default()));
    for seed in (first_seed..).take_while(|_| counts.borrow().takeovers < takeovers) {
        let mut rng = Rng::with_seed(seed);
        let machines = [false, true, true].map(|is_standby| Machine {
            disk: (FakeDisk::new(rng.fork(), false), index_scratch()).into(),
            node: None.into(),
            is_busy: Default::default(),
            is_cut: false.into(),
            has_standby_flag: is_standby.into(),
            clock: Instant::now().into(),
        });
        let bucket = Arc::new(Mutex::new(FakeBucket::new(rng.fork(), has_fencing)));
        let (history, steps_left, depth, fault) = Default::default();
        let (rng, totals) = (rng.into(), counts.clone());
        let world = Rc::new(World {
            rng,
            durability,
            bucket,
            machines,
            history,
            counts: totals,
            steps_left,
            depth,
            fault,
        });
        let shared = world.clone();
        MEANWHILE.set(Some(Rc::new(move || shared.meanwhile())));
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| world.run()));
        MEANWHILE.take();
        outcome
            .unwrap_or_else(|_| Err("it panicked".into()))
            .map_err(|fault| format!("HPPR_SIM_SEED={seed}: {fault}"))?;
        let (counts, bucket) = (&mut *counts.borrow_mut(), lock(&world.bucket));
        counts.lost_answers += bucket.lost_answers;
        counts.late_writes += bucket.late_writes;
        counts.reported_losses += world.history.borrow().reported.len();
    }
    Ok(counts.take())
}

fn run_as_set(durability: Durability) {
    let takeovers = setting("HPPR_SIM_TAKEOVERS", 100) as usize;
    let counts = simulate(setting("HPPR_SIM_SEED", 0), takeovers, durability, true).unwrap();
    println!("{counts:?}");
    let met = [
        counts.acknowledged,
        counts.deleted_folders,
        counts.steps_beside_a_rival,
        counts.lost_answers,
        counts.late_writes,
        counts.collected_segments as usize,
        counts.reported_losses,
    ];
    assert!(takeovers < 100 || !met.contains(&0), "some fault never happened: {counts:?}");
}

#[test]
fn with_the_bucket_nothing_acknowledged_or_shown_is_lost() {
    run_as_set(Durability::Bucket);
}

#[test]
fn with_the_disk_whatever_is_lost_is_reported() {
    run_as_set(Durability::Disk);
}

#[test]
fn without_fencing_it_fails() {
    let faults = (0..100).filter_map(|seed| simulate(seed, 1, Durability::Bucket, false).err());
    assert!({ faults }.any(|fault| fault.contains("told of, is lost")));
}

/// A write and the catalog's next save both fail there, and the next start finds the write.
#[test]
fn a_segment_whose_end_is_not_saved_stays_open_in_the_tails() {
    for (seed, durability) in [(217, Durability::Bucket), (262, Durability::Disk)] {
        simulate(seed, 1, durability, true).unwrap();
    }
}
