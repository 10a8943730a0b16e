//! An origin, a middle edge and an outer one under seeded changes and faults. The origin is the model.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;
use hppr::client::{self, Client};
use hppr::packet::Packet;
use hppr::wire::Command;

use crate::cache_edge::{GET, WATCH, await_feed, cache_edge};
use crate::set_policy;
use crate::support::{Proxy, Reply, Server, at, by_hash, key, noise, tai, version};

const POLICIES: [&[&str]; 4] = [
    &["r.l //u/"],
    &["r.l //u/", "d.d //u/m//0/"],
    &["r.l //u/", "..d //u/m//1/"],
    &["r.l //u/", "d.. //u/m//2/"],
];

fn names() -> Vec<String> {
    let keys = (0..3).flat_map(|folder| (0..2).map(move |key| format!("//u/m//{folder}/{key}")));
    keys.flat_map(|name| ["", "/|/plex", "/|/seal"].map(|selector| format!("{name}{selector}")))
        .collect()
}

fn new_version(random: &mut Rng) -> Packet {
    let plex =
        at(&format!("//u/m//{}/{}", random.u8(..3), random.u8(..2))).tai(tai(random.u64(..1000)));
    let data = noise(random.u64(..), if random.u8(..4) == 0 { 70_000 } else { 500 });
    if random.bool() { key("author").seal_new(&plex, &data) } else { plex.build(&data) }.unwrap()
}

/// Keeps fetches in flight while things change. The client checks each answer.
fn read_until(is_done: &AtomicBool, via: &str, seed: u64) {
    let (names, mut random) = (names(), Rng::with_seed(seed));
    while !is_done.load(SeqCst) {
        if let Ok(mut client) = Client::connect(&via.parse().unwrap(), client::Identity::Anyone) {
            for answer in
                client.get_many((0..8).map(|_| random.choice(&names).unwrap().parse().unwrap()))
            {
                assert!(!answer.is_err_and(|error| error.is_unverified()));
            }
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A refusal's words are each server's own.
fn essence(reply: Reply) -> Result<Reply, String> {
    reply.refusal().map_or(Ok(reply), |refusal| Err(refusal.kind.word().into()))
}

struct World {
    /// The origin, the middle edge and the outer one.
    servers: [Server; 3],
    links: [Proxy; 2],
    written: Vec<Packet>,
    random: Rng,
}

impl World {
    fn new(seed: u64) -> Self {
        let origin = Server::start_with(&["--watch-history=8"]);
        let inner_link = Proxy::to(&origin);
        let middle = cache_edge(&inner_link.via(), &["--disk-cache-bytes=1MiB", "--cache-bytes=0"]);
        let outer_link = Proxy::to(&middle);
        let outer = cache_edge(&outer_link.via(), &["--disk-cache-bytes=2MiB"]);
        let (servers, links) = ([origin, middle, outer], [inner_link, outer_link]);
        Self { servers, links, written: Vec::new(), random: Rng::with_seed(seed) }
    }

    fn step(&mut self) {
        let Self { servers, links, written, random } = self;
        let link = &links[random.usize(..2)];
        match random.u8(..32) {
            0..14 => {
                written.push(new_version(random));
                servers[0].ring0().store(&written[written.len() - 1]);
            }
            14..19 => {
                let hash = random.choice(&*written).map(|packet| packet.hash().to_string());
                hash.inspect(|hash| drop(servers[0].ring0().call(Command::Detach, hash)));
            }
            19..21 => set_policy(&servers[0], "anyone", POLICIES[random.usize(..POLICIES.len())]),
            21..23 => link.break_connections(),
            23..25 => link.refuse(Some(if random.bool() { WATCH } else { "" })),
            25..28 => link.hold(Some(if random.bool() { WATCH } else { GET })),
            28 => link.hold(None),
            29 => link.refuse(None),
            _ => servers[random.usize(..3)].restart(),
        }
    }

    /// Mends the links, and gives how many answers were the same.
    fn compare(&self, round: &str) -> usize {
        for link in &self.links {
            link.hold(None);
            link.refuse(None);
        }
        let [origin, middle, outer] = &self.servers;
        await_feed(origin, outer, "//u/marks//");
        let latest = self.written.iter().rev().take(10);
        let addresses = names().into_iter().chain(latest.flat_map(|it| [version(it), by_hash(it)]));
        let reads = addresses.map(|address| (Command::Get, address));
        let mut readers = [origin, outer, middle].map(Server::anyone);
        let compare = |(command, argument): &(Command, String)| {
            let [expected, found @ ..] =
                readers.each_mut().map(|it| essence(it.call(*command, argument)));
            assert_eq!(found, [expected.clone(), expected], "{round}: {command} {argument}");
        };
        reads
            .chain([(Command::Tips, "//u/m//".into()), (Command::List, "//u/m//".into())])
            .inspect(compare)
            .count()
    }
}

/// Sets the flag also when a comparison fails.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// `HPPR_CACHE_SEEDS` sets how many seeds it tries.
#[test]
fn once_the_feed_has_caught_up_no_edge_differs_from_the_origin() {
    let seeds = std::env::var("HPPR_CACHE_SEEDS").map_or(2, |count| count.parse().unwrap());
    let mut compared = 0;
    for seed in 0..seeds {
        let (mut world, is_done) = (World::new(seed), AtomicBool::new(false));
        std::thread::scope(|scope| {
            let _done = SetOnDrop(&is_done);
            for via in world.servers[1..].iter().map(Server::socket_via) {
                let is_done = &is_done;
                scope.spawn(move || read_until(is_done, &via, seed));
            }
            for round in 0..12 {
                (0..12).for_each(|_| world.step());
                compared += world.compare(&format!("seed {seed}, round {round}"));
            }
        });
    }
    println!("{compared} answers were the same at both edges");
}
