//! A cache edge under crowds, floods and a slow origin.

use hppr::wire::Command;
use hppr::wire::RefusalKind::{Busy, NotFound};

use crate::cache_edge::{GET, cache_edge, store_all};
use crate::monitoring::{METRICS, metric};
use crate::support::{Proxy, Server, allow_many_sockets, eventually, message, plex, wait_for};

#[test]
fn a_thousand_readers_share_one_fetch_and_hits_pass_them() {
    allow_many_sockets(1000);
    let (origin, hot, cold) = (Server::start(), plex("//u/a//hot", "x"), plex("//u/a//cold", "x"));
    store_all(&origin, [&hot, &cold]);
    let link = Proxy::to(&origin);
    let edge = cache_edge(&link.via(), &[]);
    edge.anyone().get("//u/a//hot").is(&hot);
    link.hold(Some(GET));

    let request = message(Command::Get, "//u/a//cold");
    let waiting = |_| {
        let socket = edge.udp();
        socket.send(&request);
        // Its shard has seen the miss by then, and the socket's buffer cannot overflow.
        socket.call(Command::Get, "//u/a//hot").is(&hot);
        socket
    };
    let sockets = Vec::from_iter((0..900).map(waiting));
    let mut sessions = Vec::from_iter((0..100).map(|_| edge.anyone()));
    for session in &mut sessions {
        let pipeline =
            ["//u/a//hot", "//u/a//cold"].map(|name| session.request(Command::Get, name));
        session.exchange(&pipeline.concat()).is(&hot);
    }
    link.hold(None);
    sockets.iter().for_each(|socket| socket.receive().is(&cold));
    sessions.iter_mut().for_each(|session| session.receive().is(&cold));
    assert_eq!(link.count("//u/a//cold"), 1);
}

#[test]
fn the_misses_of_a_pipeline_are_fetched_side_by_side() {
    let origin = Server::start();
    let packets = Vec::from_iter((0..4).map(|n| plex(&format!("//u/a//{n}"), "x")));
    store_all(&origin, &packets);
    let link = Proxy::to(&origin);
    let edge = cache_edge(&link.via(), &[]);
    link.hold(Some(GET));
    let mut session = edge.anyone();
    let pipeline = (0..4).flat_map(|n| session.request(Command::Get, format!("//u/a//{n}")));
    session.send(&Vec::from_iter(pipeline));
    eventually(4, || link.count(GET));
    link.hold(None);
    packets.iter().for_each(|packet| session.receive().is(packet));
    assert_eq!((link.count(GET), metric(&edge, "memory_hits")), (4, 0.0));
}

#[test]
fn a_flood_of_unknown_names_is_bounded_and_pushes_nothing_out() {
    let (origin, hot) = (Server::start(), plex("//u/a//hot", "x"));
    origin.ring0().store(&hot);
    let link = Proxy::to(&origin);
    let args =
        ["--upstream", &link.via(), "--cache-bytes=256KiB", "--skip-anonymous-signatures", METRICS];
    let edge = Server::launch().shards(1).args(&args).start();
    edge.anyone().get("//u/a//hot").is(&hot);
    link.hold(Some(GET));
    let (socket, paced) = (edge.udp(), edge.udp());
    for number in 0..2100 {
        socket.send(&message(Command::Get, format!("//u/a//{number}")));
        if number % 20 == 0 {
            paced.call(Command::Get, "//u/a//hot").is(&hot);
        }
    }
    // All are refused before the origin answers, or the last would take the places that come free.
    for _ in 2048..2100 {
        socket.receive().error(Busy);
    }
    assert!(link.count(GET) <= 1 + 8 * 64, "{}", link.count(GET));
    link.hold(None);
    eventually(2048.0, || metric(&edge, "origin_misses"));
    edge.anyone().get("//u/a//0").error(NotFound);
    edge.anyone().get("//u/a//hot").is(&hot);
    assert_eq!((link.count(GET), metric(&edge, "memory_evictions")), (2049, 0.0));
}

#[test]
fn a_network_that_asks_for_much_that_is_absent_loses_only_its_own_misses() {
    let origin = Server::start();
    let [hot, cold] = ["hot", "cold"].map(|key| plex(&format!("//u/a//{key}"), "x"));
    store_all(&origin, [&hot, &cold]);
    let edge = cache_edge(
        &origin.socket_via(),
        &["--gateway", "--trusted-proxy=127.0.0.1", "--absence-rate=1"],
    );
    let status = |address: &str, key: &str| {
        edge.http()
            .ask("GET", "x", &format!("/u/a//{key}"), &format!("X-Forwarded-For: {address}\r\n"))
            .status
    };
    assert_eq!([status("192.0.2.1", "hot"), status("192.0.2.1", "absent")], [200, 404]);
    let mut names = (0..).map(|number| format!("absent-{number}"));
    wait_for("the limit", || (status("192.0.2.1", &names.next()?) == 503).then_some(()));
    assert_eq!([status("192.0.2.1", "hot"), status("127.0.0.1", "cold")], [200, 200]);
}
