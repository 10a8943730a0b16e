//! A cache edge's disk.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use hppr::packet::Packet;
use hppr::wire::Command;

use crate::cache_edge::{GET, await_feed, await_state, cache_edge, store_all};
use crate::edge::detach;
use crate::monitoring::metric;
use crate::support::{Proxy, Server, chore, eventually, noise, plex};

fn packets(folder: &str, count: u64, len: usize) -> Vec<Packet> {
    (0..count).map(|n| plex(&format!("//u/{folder}//{n}"), noise(n + len as u64, len))).collect()
}

fn name(packet: &Packet) -> String {
    packet.head().plex.unwrap().coordinate().to_string()
}

/// Reads them in one pipeline, and gives how many had to be fetched.
#[track_caller]
fn fetches(edge: &Server, link: &Proxy, packets: &[Packet]) -> usize {
    let (before, mut session) = (link.count(GET), edge.anyone());
    for packets in packets.chunks(16) {
        session.send(&Vec::from_iter(
            packets.iter().flat_map(|it| session.request(Command::Get, name(it))),
        ));
        packets.iter().for_each(|packet| session.receive().is(packet));
    }
    link.count(GET) - before
}

fn files(edge: &Server) -> Vec<PathBuf> {
    fs::read_dir(edge.path().join("cache")).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn a_scan_of_five_times_the_cache_stays_within_it_and_spares_what_is_hot() {
    let origin = Server::start();
    let hot = [packets("hot", 40, 10_000), packets("large", 3, 100_000)].concat();
    let scanned =
        [packets("a", 500, 10_000), packets("b", 50, 100_000), packets("c", 1, 3 << 20)].concat();
    store_all(&origin, hot.iter().chain(&scanned));
    let link = Proxy::to(&origin);
    let edge = cache_edge(&link.via(), &["--disk-cache-bytes=2MiB", "--cache-bytes=256KiB"]);
    assert_eq!([(); 2].map(|()| fetches(&edge, &link, &hot)), [43, 0]);
    for packets in scanned.chunks(32) {
        fetches(&edge, &link, packets);
        let blocks: u64 = files(&edge).iter().flat_map(fs::metadata).map(|it| it.blocks()).sum();
        assert!(blocks * 512 <= 2 << 20, "{blocks}");
    }
    assert_eq!(fetches(&edge, &link, &hot), 0);
    assert!(metric(&edge, "disk_evictions") > 400.0);
}

#[test]
fn it_is_warm_after_a_stop_or_a_kill_and_resumes_from_its_cursor() {
    let origin = Server::start();
    let mut all = [packets("a", 20, 1000), packets("b", 2, 200_000)].concat();
    store_all(&origin, &all);
    let link = Proxy::to(&origin);
    let mut edge = cache_edge(&link.via(), &[]);
    assert_eq!(fetches(&edge, &link, &all), 22);
    for (round, end) in [Server::stop, Server::kill].into_iter().enumerate() {
        let (seen, missed) =
            (plex(&name(&all[0]), format!("{round}")), plex(&name(&all[1]), format!("{round}")));
        origin.ring0().store(&seen);
        await_feed(&origin, &edge, "//u/a//");
        end(&mut edge);
        origin.ring0().store(&missed);
        detach(&origin, &all.pop().unwrap());
        all.splice(..2, [seen, missed]);
        edge.restart();
        await_state(&edge, "in_step");
        assert_eq!(fetches(&edge, &link, &all), 2);
        assert_eq!(metric(&edge, "disk_hits"), (all.len() - 2) as f64);
        assert!(edge.anyone().get("//u/b//1").refusal().is_some());
    }
    edge.stop();
    chore(edge.path(), &["check"]);
}

#[test]
fn damage_costs_a_fetch() {
    let origin = Server::start();
    let all = [packets("a", 50, 2000), packets("b", 3, 200_000)].concat();
    store_all(&origin, &all);
    let link = Proxy::to(&origin);
    let mut edge = cache_edge(&link.via(), &["--disk-cache-bytes=8MiB", "--cache-bytes=0"]);
    assert_eq!(fetches(&edge, &link, &all), 53);
    for packet in [&all[7], &all[51]] {
        for (file, mut bytes) in files(&edge).iter().filter_map(|it| Some((it, fs::read(it).ok()?)))
        {
            if let Some(at) = memchr::memmem::find(&bytes, &packet.data()[1000..1100]) {
                bytes[at] ^= 1;
                fs::write(file, bytes).unwrap();
            }
        }
    }
    // A large record's check holds for the rest of its second.
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!([(); 2].map(|()| fetches(&edge, &link, &all)), [2, 0]);

    let harms: [fn(&PathBuf); 3] = [
        |file| fs::write(file, &fs::read(file).unwrap()[..100]).unwrap(),
        |file| fs::write(file, noise(1, 70_000)).unwrap(),
        |file| fs::remove_file(file).unwrap(),
    ];
    for harm in harms {
        edge.stop();
        files(&edge).iter().filter(|file| fs::metadata(file).unwrap().len() > 100).for_each(harm);
        edge.restart();
        await_state(&edge, "in_step");
        assert_eq!([(); 2].map(|()| fetches(&edge, &link, &all)), [53, 0]);
    }
}

#[test]
fn without_a_disk_small_packets_stay_in_memory_and_large_ones_pass_through() {
    let origin = Server::start();
    let (small, large) = (packets("a", 5, 1000), packets("b", 1, 5 << 20));
    store_all(&origin, small.iter().chain(&large));
    let link = Proxy::to(&origin);
    let mut edge = cache_edge(&link.via(), &[]);
    fetches(&edge, &link, &large);
    edge.restart_with(|launch| launch.args(&["--upstream", &link.via(), "--disk-cache-bytes=0"]));
    eventually(1, || files(&edge).len());
    assert_eq!(
        [&small, &small, &large, &large].map(|packets| fetches(&edge, &link, packets)),
        [5, 0, 1, 1]
    );
}
