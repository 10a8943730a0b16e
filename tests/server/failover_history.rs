//! Takeovers under load, with a checker that compares every client's history with the final state.
//!
//! `HPPR_TAKEOVERS` sets their number on SeaweedFS.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use hppr::client::{Client, Error, Identity, Options};
use hppr::packet::{Coordinate, Hash, Version};
use hppr::wire::{IfTip, Via};
use rustix::process::Signal;

use crate::failover_clients::ring0_of;
use crate::support::{
    MockBucket, Seaweed, Server, Site, TcpRelay, at, await_role, has_role, plex, wait_for,
};

/// Every write to these keys is conditional.
const CHAINS: [&str; 2] = ["//u/chain//0", "//u/chain//1"];

#[derive(Clone, Copy)]
enum Fault {
    Kill,
    Pause,
    Cut,
}

#[derive(Default)]
struct History {
    acknowledged: HashSet<Hash>,
    read: HashSet<Hash>,
    /// Conditional writes that were told of a conflict.
    refused: HashSet<Hash>,
    /// The key and the tip that each conditional write has named.
    parents: HashMap<Hash, (&'static str, Option<Hash>)>,
}

#[derive(Default)]
struct Clients {
    history: Mutex<History>,
    is_over: AtomicBool,
}

struct Cluster {
    site: Site,
    servers: Vec<(Server, TcpRelay)>,
    clients: Arc<Clients>,
    threads: Vec<thread::JoinHandle<()>>,
    _folders: tempfile::TempDir,
}

impl History {
    fn faults(&self, versions: &[Version]) -> Vec<String> {
        let kept = HashSet::from_iter(versions.iter().map(|version| version.hash));
        let mut faults = Vec::new();
        faults.extend(
            self.acknowledged
                .difference(&kept)
                .map(|it| format!("{it} was acknowledged, and is lost")),
        );
        faults.extend(self.read.difference(&kept).map(|it| format!("{it} was read, and is lost")));
        faults.extend(
            self.refused.intersection(&kept).map(|it| format!("{it} was refused, and is stored")),
        );
        let (mut followed, mut added) = (HashSet::new(), HashSet::new());
        for (hash, parent) in
            self.parents.iter().filter(|it| self.acknowledged.contains(it.0) || kept.contains(it.0))
        {
            faults.extend(
                (!followed.insert(parent))
                    .then(|| format!("{hash} conflicts with another write after {parent:?}")),
            );
        }
        let plain = versions.iter().filter(|version| !self.parents.contains_key(&version.hash));
        faults.extend(
            plain
                .filter(|it| !added.insert(&it.coordinate))
                .map(|it| format!("{it} was stored twice")),
        );
        faults
    }
}

impl Clients {
    fn write_once(&self, client: &mut Client, name: &str) -> Result<Hash, Error> {
        match fastrand::u8(..3) {
            0 => return Ok(client.store(&plex(&format!("//u/plain//{name}"), name))?[0]),
            1 => {
                return Ok(client.add(&[("Group", "u"), ("API", "added"), ("Key", name)], b"x")?[0]);
            }
            _ => {}
        }
        let chain = CHAINS[fastrand::usize(..CHAINS.len())];
        let tip = match client.headers(&chain.parse::<Coordinate>().unwrap().into()) {
            Err(error) if error.is_absent() => None,
            tip => Some(tip?.head().hash()),
        };
        let packet = at(chain).build(name.as_bytes()).unwrap();
        self.history.lock().unwrap().read.extend(tip);
        self.history.lock().unwrap().parents.insert(packet.hash(), (chain, tip));
        let stored = client.store_if(&packet, tip.map_or(IfTip::None, IfTip::Is));
        self.history
            .lock()
            .unwrap()
            .refused
            .extend(stored.as_ref().is_err_and(Error::is_conflict).then(|| packet.hash()));
        Ok(stored?[0])
    }

    /// With one via it stays with that server, as a client would that has not heard of a takeover.
    fn run(&self, number: usize, vias: &[Via], identity: &Identity) {
        let (mut options, mut count) = (Options::default(), 0);
        options.timeout = Duration::from_secs(if vias.len() > 1 { 1 } else { 10 });
        while !self.is_over.load(SeqCst) {
            let connected = match vias {
                [via] => Client::connect_with(via, identity.clone(), options.clone()),
                _ => Client::connect_any(vias, identity.clone(), options.clone()),
            };
            if let Ok(mut client) = connected {
                while !self.is_over.load(SeqCst) {
                    count += 1;
                    match self.write_once(&mut client, &format!("{number}/{count}")) {
                        Ok(hash) => _ = self.history.lock().unwrap().acknowledged.insert(hash),
                        Err(error) if error.is_conflict() => {}
                        Err(_) => break,
                    }
                    thread::sleep(Duration::from_millis(10));
                }
            }
            thread::sleep(Duration::from_millis(50));
        }
    }
}

impl Cluster {
    fn start(site: Site, standby_count: usize) -> Self {
        let folders = tempfile::tempdir().unwrap();
        let path = |number: usize| folders.path().join(number.to_string());
        let mut servers = vec![site.start_first(|it| it.path(path(0)))];
        servers.extend(
            (1..=standby_count).map(|number| site.start_standby(|it| it.path(path(number)))),
        );
        let all = Vec::from_iter(
            servers.iter().map(|(server, _)| server.socket_via().parse::<Via>().unwrap()),
        );
        let (clients, identity) = (Arc::<Clients>::default(), ring0_of(&servers[0].0));
        let lists = all.iter().map(|via| vec![via.clone()]).chain([all.clone()]);
        let start = |(number, vias): (usize, Vec<Via>)| {
            let (clients, identity) = (clients.clone(), identity.clone());
            thread::spawn(move || clients.run(number, &vias, &identity))
        };
        let threads = lists.flat_map(|vias| [vias.clone(), vias]).enumerate().map(start).collect();
        Self { site, servers, clients, threads, _folders: folders }
    }

    fn await_active(&self, but: Option<usize>) -> usize {
        let is_active =
            |&number: &usize| Some(number) != but && has_role(&self.servers[number].0, "active");
        wait_for("an active server", || (0..self.servers.len()).find(is_active))
    }

    fn await_writes(&self) {
        let count = || self.clients.history.lock().unwrap().acknowledged.len();
        let enough = count() + fastrand::usize(10..60);
        wait_for("writes", || (count() > enough).then_some(()));
    }

    /// Gives the server that was replaced, which is dead in the end.
    fn take_over(&mut self, fault: Fault) -> usize {
        self.await_writes();
        let old = self.await_active(None);
        match fault {
            Fault::Kill => drop(self.servers[old].0.kill()),
            Fault::Pause => self.servers[old].0.signal(Signal::STOP),
            Fault::Cut => self.servers[old].1.set_cut(true),
        }
        self.await_active(Some(old));
        self.await_writes();
        // It gets its chance to acknowledge what its clients have sent meanwhile.
        self.servers[old].0.signal(Signal::CONT);
        self.servers[old].1.set_cut(false);
        self.await_writes();
        self.servers[old].0.kill();
        old
    }

    fn replace(&mut self, number: usize) {
        let path: Box<Path> = self.servers[number].0.path().into();
        std::fs::remove_dir_all(&path).unwrap();
        self.servers[number] = self.site.start_standby(|it| it.path(path));
        await_role(&self.servers[number].0, "standby");
    }

    fn faults(mut self) -> Vec<String> {
        self.clients.is_over.store(true, SeqCst);
        self.threads.drain(..).for_each(|thread| thread.join().unwrap());
        let active = &self.servers[self.await_active(None)].0;
        let mut client =
            Client::connect_to_folder(active.path(), None, Options::default()).unwrap();
        let (versions, history) = (
            client.versions(&"//u/".parse().unwrap()).unwrap(),
            self.clients.history.lock().unwrap(),
        );
        client
            .get_many(versions.iter().map(|it| it.hash.into()))
            .for_each(|packet| drop(packet.unwrap()));
        let conditional =
            history.parents.keys().filter(|hash| history.acknowledged.contains(hash)).count();
        let (acknowledged, refused) = (history.acknowledged.len(), history.refused.len());
        println!(
            "{acknowledged} writes acknowledged, {conditional} of them conditional, and {refused} conflicts"
        );
        assert!(conditional > 0);
        history.faults(&versions)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.clients.is_over.store(true, SeqCst);
    }
}

fn assert_nothing_is_lost(site: Site, takeovers: usize) {
    let mut cluster = Cluster::start(site, 2);
    let faults = [Fault::Kill, Fault::Pause, Fault::Cut].into_iter().cycle();
    for (number, fault) in (1..=takeovers).zip(faults) {
        let old = cluster.take_over(fault);
        cluster.replace(old);
        println!("takeover {number} of {takeovers}");
    }
    assert_eq!(cluster.faults(), [""; 0]);
}

#[test]
fn kills_pauses_and_cuts_lose_nothing() {
    let bucket = MockBucket::start();
    assert_nothing_is_lost(Site::on(&bucket, "bucket", "2s"), 3);
}

#[test]
#[ignore = "needs SeaweedFS"]
fn kills_pauses_and_cuts_lose_nothing_on_seaweedfs() {
    let seaweed = Seaweed::start();
    let takeovers = std::env::var("HPPR_TAKEOVERS").map_or(9, |text| text.parse().unwrap());
    // Each new standby reads every segment's summary, so a long run has larger segments.
    let segment_age = format!("{}s", usize::max(takeovers / 3, 3));
    let launch = seaweed.launch("a").env("HPPRD_SEGMENT_AGE", &segment_age);
    assert_nothing_is_lost(Site::new(launch, seaweed.address(), "bucket", "1s"), takeovers);
}

#[test]
fn without_fencing_the_checker_fails() {
    let is_found_out = |_| {
        let bucket = MockBucket::start();
        let mut cluster = Cluster::start(Site::on(&bucket, "bucket", "1s"), 1);
        bucket.set_fault(|request| {
            request
                .headers
                .retain(|name, _| name != "if-none-match" || !request.key.contains("/tail-"));
            // Or the lease would mostly tell the old server first.
            thread::sleep(Duration::from_millis(if request.key.ends_with("LEASE") {
                100
            } else {
                0
            }));
            None
        });
        cluster.take_over(Fault::Cut);
        cluster.faults().iter().any(|fault| fault.contains("was acknowledged, and is lost"))
    };
    assert!((0..10).any(is_found_out));
}
