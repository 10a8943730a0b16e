//! Partitions change where a write goes, and nothing that a reader sees.

use std::fs::{self, File};

use hppr::packet::Packet;
use hppr::wire::Command;
use rustix::fs::{Advice, fadvise};

use crate::support::{Server, by_hash, chore, plex, seal, version};
use crate::watch::{added, removed};

fn partition_count(server: &Server) -> usize {
    let files = fs::read_dir(server.path().join("index")).unwrap().map(|it| it.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|it| it == "mdb")).count()
}

/// Rows that sort around `/` and `|`, keys that are folders too, and several versions of some.
fn packets() -> Vec<Packet> {
    let rows = ["a", "a-", "a0", "~", "é"];
    let keys =
        rows.iter().flat_map(|row| [row.to_string(), format!("{row}/b"), format!("k/{row}")]);
    let names =
        keys.flat_map(|key| ["//u/a", "//u/a/b", "//v/a"].map(|api| format!("{api}//{key}")));
    names.flat_map(|name| [plex(&name, "older"), seal(&name, "newer")]).collect()
}

/// Every listing below `path`, depth first.
fn listings(server: &Server, path: &str, rows: &mut Vec<String>) {
    for row in server.ring0().call(Command::List, path).rows() {
        let child = format!("{path}{}", if row == "//" { "/" } else { &row });
        rows.push(child.clone());
        if child.ends_with('/') && !child.contains('|') {
            listings(server, &child, rows);
        }
    }
}

#[test]
fn listings_tips_and_cursors_do_not_depend_on_partitions_or_shards() {
    let (mut server, packets) = (Server::start_with(&["--partitions", "7"]), packets());
    let cursor = server.ring0().watch("//u/\nSince: now").unwrap().line().replace("@ ", "Since: ");
    let (mut ring0, mut events) = (server.ring0(), Vec::new());
    for packet in &packets {
        ring0.store(packet);
        events.extend(
            packet.inner().filter(|inner| inner.head().plex.is_some()).map(|it| added(&it)),
        );
        events.push(added(packet));
    }
    for packet in packets.iter().step_by(4) {
        ring0.call(Command::Detach, packet.hash().to_string()).data();
        events.push(removed(packet));
    }
    events.retain(|line| line[2..].starts_with("//u/"));
    let answers = |server: &Server| {
        let mut feed = server.ring0().watch(&format!("//u/\n{cursor}")).unwrap();
        assert_eq!(Vec::from_iter(events.iter().map(|_| feed.event())), events);
        let mut rows = server.ring0().tips("//u/").rows();
        assert_eq!(rows.len(), 30);
        listings(server, "//u/", &mut rows);
        rows
    };
    let expected = answers(&server);
    assert_eq!(partition_count(&server), 7);
    let path = server.path().to_owned();
    server.kill();
    for (shards, flags, count) in [(3, &["--partitions", "7"][..], 7), (1, &[], 1), (4, &[], 4)] {
        let mut server = Server::launch().path(&path).shards(shards).args(flags).start();
        assert_eq!(partition_count(&server), count);
        assert_eq!(answers(&server), expected, "{shards} shards");
        assert!(server.stop().status.success());
        // Work without a server leaves the partitions as they are.
        chore(&path, &["gc"]);
        assert_eq!(partition_count(&server), count);
    }
}

#[test]
fn reads_and_writes_are_right_when_nothing_is_in_the_page_cache() {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let launch = Server::launch().path(folder.path().join("d")).args(&["--cache-bytes", "0"]);
    let (mut server, packets) = (launch.start(), packets());
    packets.iter().for_each(|packet| server.ring0().store(packet));
    let tips = server.ring0().tips("//").rows();
    server.stop();
    server.restart();
    let evict = || {
        for file in
            ["log", "index"].iter().flat_map(|it| fs::read_dir(server.path().join(it)).unwrap())
        {
            // A merge can take a file away.
            let _ =
                File::open(file.unwrap().path()).map(|it| fadvise(it, 0, None, Advice::DontNeed));
        }
    };
    let mut ring0 = server.ring0();
    for packet in packets.iter().step_by(7) {
        for address in [version(packet), by_hash(packet)] {
            evict();
            ring0.get(&address).is(packet);
        }
        evict();
        ring0.store(packet);
    }
    evict();
    assert_eq!(ring0.tips("//").rows(), tips);
    for packet in packets.iter().step_by(9) {
        evict();
        ring0.call(Command::Detach, packet.hash().to_string()).data();
        ring0.get(&version(packet)).refusal().unwrap();
    }
}
