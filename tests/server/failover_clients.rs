//! Clients, cursors and edges across a takeover.

use std::thread;
use std::time::Duration;

use hppr::client::{Client, Credential, Event, Identity, Options, WatchOptions};
use hppr::packet::Hash;
use hppr::wire::{IfTip, RefusalKind, Via};

use crate::edge::{await_log, await_step, follow, versions};
use crate::support::{
    MockBucket, Proxy, Server, Site, await_packet, await_role, chore, plex, wait_for,
};
use crate::watch::added;

pub fn ring0_of(server: &Server) -> Identity {
    Identity::Ring1 { name: "ring0".into(), credential: Credential::Key(server.ring0_key()) }
}

fn via_list(servers: [&Server; 2]) -> String {
    Vec::from_iter(Site::vias(servers).iter().map(Via::to_string)).join(",")
}

#[test]
fn a_client_finds_the_active_server_and_follows_each_takeover() {
    let bucket = MockBucket::start();
    let [(mut first, _a), (second, _b)] = Site::on(&bucket, "bucket", "3s").start_pair();
    let vias = Site::vias([&second, &first]);
    let connect = || Client::connect_any(&vias, ring0_of(&first), Options::default()).unwrap();
    let (mut writer, reader) = (connect(), connect());
    assert_eq!(writer.via(), &vias[1]);
    let mut watch = reader.watch(&"//u/".parse().unwrap(), &WatchOptions::default()).unwrap();
    let packets = [1, 2, 3].map(|number| plex(&format!("//u/a//{number}"), ""));
    writer.store(&packets[0]).unwrap();
    chore(second.path(), &["promote"]);
    writer.store(&packets[1]).unwrap();
    assert_eq!(writer.via(), &vias[0]);
    await_role(&first, "standby");
    drop(second);
    writer.store(&packets[2]).unwrap();
    for packet in &packets {
        let is_its =
            |event| matches!(event, Ok(Event::Added(version)) if version.hash == packet.hash());
        assert!(watch.any(is_its));
    }

    first.kill();
    let mut options = Options::default();
    options.failover_time = Duration::from_millis(100);
    assert!(Client::connect_any(&vias, Identity::Anyone, options).unwrap_err().is_network());
}

#[test]
fn a_write_whose_answer_is_lost_takes_effect_once() {
    let bucket = MockBucket::start();
    let (server, _link) = Site::on(&bucket, "bucket", "10s").start_first(|it| it);
    let proxy = Proxy::to(&server);
    let vias = [proxy.via().parse().unwrap()];
    let lose_answer = |command, write: &(dyn Fn(&mut Client) -> Vec<Hash> + Sync)| {
        let mut client = Client::connect_any(&vias, ring0_of(&server), Options::default()).unwrap();
        let (before, sent) = (versions(&server, "//u/"), proxy.count(command));
        proxy.hold(Some(command));
        let hashes = thread::scope(|scope| {
            let writing = scope.spawn(|| write(&mut client));
            wait_for("the write", || (versions(&server, "//u/") != before).then_some(()));
            proxy.break_connections();
            proxy.hold(None);
            writing.join().unwrap()
        });
        assert!(proxy.count(command) >= sent + 2);
        hashes
    };
    let name = [("Group", "u"), ("API", "a"), ("Key", "k")];
    let first = lose_answer("🖧ADD", &|client| client.add(&name, b"1").unwrap())[0];
    let second =
        lose_answer("🖧ADD", &|client| client.add_if(&name, b"2", IfTip::Is(first)).unwrap())[0];
    let third = plex("//u/a//k", "3");
    lose_answer("🖧STORE", &|client| client.store_if(&third, IfTip::Is(second)).unwrap());
    assert_eq!(versions(&server, "//u/").len(), 3);
    lose_answer("🖧DETACH", &|client| client.detach(first).map(|()| Vec::new()).unwrap());
    let sealed = [&name[..], &[("Seal-By", "ring0")]].concat();
    lose_answer("🖧ADD", &|client| client.add(&sealed, b"4").unwrap());
    assert_eq!(versions(&server, "//u/").len(), 4, "two Plexes, and a Seal with its own");
}

#[test]
fn cursors_and_edges_carry_on_without_a_comparison() {
    for durability in ["disk", "bucket"] {
        let bucket = MockBucket::start();
        let [(mut first, _a), (second, _b)] = Site::on(&bucket, durability, "3s").start_pair();
        let vias = via_list([&second, &first]);
        let (edge, cache) = (follow(&vias, &[]), Server::start_with(&["--upstream", &vias]));
        let cursor = first.anyone().watch("//u/\nSince: now").unwrap().line();
        let [before, after] = ["before", "after"].map(|data| plex("//u/a//k", data));
        first.ring0().store(&before);
        [&second, &edge, &cache].iter().for_each(|server| await_packet(server, &before));
        let comparisons = edge.stderr().matches("compar").count();
        first.kill();
        await_role(&second, "active");
        second.ring0().store(&after);

        let mut feed = second.anyone().watch(&format!("//u/\nSince: {}", &cursor[2..])).unwrap();
        assert_eq!([feed.event(), feed.event()], [added(&before), added(&after)]);
        await_step(&second, &edge);
        assert_eq!(edge.stderr().matches("compar").count(), comparisons, "{}", edge.stderr());
        wait_for("the cache edge", || {
            (cache.anyone().get("//u/a//k").0 == *after.bytes()).then_some(())
        });
    }
}

#[test]
fn whoever_has_seen_a_lost_change_notices() {
    let bucket = MockBucket::start();
    let [(mut first, _a), (second, _b)] = Site::on(&bucket, "disk", "6s").start_pair();
    let edge = follow(&via_list([&first, &second]), &[]);
    let mut feed = first.anyone().watch("//u/\nSince: now").unwrap();
    bucket.set_fault(|request| {
        memchr::memmem::find(&request.body, b"never sent").map(|_| (403, "AccessDenied"))
    });
    let (lost, after) = (plex("//u/a//lost", "never sent"), plex("//u/a//after", ""));
    first.ring0().store(&lost);
    assert_eq!(feed.event(), added(&lost));
    let cursor = feed.line();
    await_packet(&edge, &lost);
    first.kill();
    await_role(&second, "active");
    second.ring0().store(&after);

    let refused = second.anyone().watch(&format!("//u/\nSince: {}", &cursor[2..])).err().unwrap();
    refused.error(RefusalKind::NotFound);
    await_step(&second, &edge);
    await_log(&edge, "lacks 1 version");
    assert!(edge.stderr().contains("compar"), "{}", edge.stderr());
}
