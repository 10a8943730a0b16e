//! The local disk of a server with an object store.

use std::path::Path;

use hppr::packet::Packet;
use hppr::wire::Scheme;

use crate::gc::store_all;
use crate::support::{MockBucket, Server, await_packet, noise, plex, version, wait_for};

fn mebibytes(count: u64) -> Vec<Packet> {
    (0..count).map(|n| plex(&format!("//u/b//{n:03}"), noise(n, 1 << 20))).collect()
}

fn local_mib(path: &Path) -> u64 {
    let files = std::fs::read_dir(path.join("log")).unwrap().flatten();
    let segments = files.filter(|file| file.path().extension().is_some_and(|it| it == "seg"));
    segments.flat_map(|file| file.metadata()).map(|found| found.len()).sum::<u64>() >> 20
}

#[test]
fn the_budget_is_met_without_waiting_for_the_segment_age() {
    // With eight shards, the smallest segments together are larger than the budget.
    for shards in [2, 8] {
        let (bucket, packets) = (MockBucket::start(), mebibytes(if shards == 2 { 40 } else { 16 }));
        let server = bucket.launch().shards(shards).args(&["--local-bytes", "16MiB"]).start();
        let mut ring0 = server.ring0();
        packets.iter().for_each(|packet| ring0.store(packet));
        wait_for("eviction", || (local_mib(server.path()) < 12).then_some(()));
        let objects = bucket.contents().objects.clone();
        let segments = objects.iter().filter(|(key, _)| key.ends_with(".seg"));
        let largest = segments.map(|(_, bytes)| bytes.len()).max().unwrap();
        assert!(largest < 6 << 20, "a segment has {largest} bytes");
        server.assert_has(&packets);
    }
}

#[test]
fn an_edges_first_copy_waits_for_uploads_and_says_why() {
    let (origin, bucket, packets) = (Server::start(), MockBucket::start(), mebibytes(64));
    store_all(&origin, &Vec::from_iter(&packets));
    bucket.set_fault(|request| request.key.ends_with(".seg").then_some((403, "AccountProblem")));
    let follow = origin.via(Scheme::Tcp).to_string();
    let edge = bucket.launch().args(&["--follow", &follow, "--local-bytes", "16MiB"]).start();
    let is_reason = |line: &str| line.contains("--local-bytes") && line.contains("AccountProblem");
    wait_for("the reason", || edge.stderr().lines().any(is_reason).then_some(()));

    // Reads and the edge's own clients go on meanwhile.
    edge.ring0().store(&plex("//own/b//k", noise(99, 100_000)));
    let has = |packet: &&Packet| edge.ring0().get(&version(packet)).0 == *packet.bytes();
    assert!((8..=21).contains(&packets.iter().filter(has).count()));

    bucket.set_fault(|_| None);
    let mut most = 0;
    std::thread::scope(|scope| {
        let copy = scope.spawn(|| packets.iter().for_each(|packet| await_packet(&edge, packet)));
        wait_for("the copy", || {
            most = most.max(local_mib(edge.path()));
            copy.is_finished().then_some(())
        });
    });
    // Twelve are for segments, and a batch has up to nine.
    assert!(most <= 21, "the segments came to {most} MiB");
}
