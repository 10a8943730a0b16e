//! A cache edge while its origin changes, or is out of reach.

use hppr::packet::Packet;
use hppr::wire::Command;
use hppr::wire::RefusalKind::{Busy, NotFound};

use crate::cache_edge::{GET, WATCH, await_feed, await_state, cache_edge, states, store_all};
use crate::edge::{await_log, detach, follow};
use crate::monitoring::{METRICS, get, metric};
use crate::support::{
    Proxy, Server, at, by_hash, chore, eventually, key, noise, plex, tai, version, wait_for,
};

const FOLDER: &str = "//u/a//";
const NAME: &str = "//u/a//k";

fn versions<const N: usize>() -> [Packet; N] {
    std::array::from_fn(|n| key("author").seal_new(&at(NAME).tai(tai(n as u64)), b"x").unwrap())
}

#[test]
fn the_feed_ends_tips_absences_and_detached_packets() {
    let (origin, [old, new]) = (Server::start(), versions());
    let edge = cache_edge(&origin.socket_via(), &[]);
    let names = [NAME.into(), format!("{NAME}/|/seal"), version(&new), by_hash(&new)];
    let compare = || {
        await_feed(&origin, &edge, FOLDER);
        for name in &names {
            assert_eq!(edge.anyone().get(name), origin.anyone().get(name), "{name}");
        }
    };
    compare();
    for packet in [&old, &new] {
        origin.ring0().store(packet);
        compare();
    }
    detach(&origin, &new);
    compare();
    // The detached packet has been read by its hash since, and no event tells of its end.
    chore(origin.path(), &["gc", "--grace", "0"]);
    origin.anyone().get(&by_hash(&new)).error(NotFound);
    compare();
}

#[test]
fn a_fetch_that_a_change_overtakes_is_not_kept() {
    let (origin, [old, new]) = (Server::start(), versions());
    origin.ring0().store(&old);
    let link = Proxy::to(&origin);
    let mut edge = cache_edge(&link.via(), &[]);
    link.hold(Some(GET));
    let mut early = edge.anyone();
    early.send(&early.request(Command::Get, NAME));
    wait_for("the old answer", || link.has_held_an_answer().then_some(()));
    origin.ring0().store(&new);
    await_feed(&origin, &edge, FOLDER);
    link.hold(None);
    early.receive().is(&old);
    edge.anyone().get(NAME).is(&new);
    edge.stop();
    edge.restart();
    edge.anyone().get(NAME).is(&new);
}

#[test]
fn while_the_feed_is_refused_names_are_asked_for_again() {
    let (mut origin, [old, new]) = (Server::start(), versions());
    let (steady, large) = (plex("//u/a//steady", "x"), plex("//u/a//large", noise(1, 1 << 20)));
    store_all(&origin, [&old, &steady, &large]);
    let link = Proxy::to(&origin);
    let edge = cache_edge(&link.via(), &[]);
    let read = |tip: &Packet| {
        let (before, mut reader) = (link.count(GET), edge.anyone());
        [(NAME, tip), ("//u/a//steady", &steady), ("//u/a//large", &large)]
            .iter()
            .for_each(|it| reader.get(it.0).is(it.1));
        link.count(GET) - before
    };
    assert_eq!(read(&old), 3);

    origin.restart_with(|launch| launch.args(&["--max-watchers=0"]));
    await_state(&edge, "unwatched");
    origin.ring0().store(&new);
    // Large data is confirmed by its head.
    assert_eq!([read(&new), read(&new)], [2, 2]);
    edge.anyone().watch(FOLDER).err().unwrap().error(Busy);

    origin.restart_with(|launch| launch.args(&[]));
    await_state(&edge, "in_step");
    assert_eq!([read(&new), read(&new)], [1, 0]);
}

#[test]
fn an_edge_serves_what_it_has_for_the_stale_time_and_says_so() {
    let (mut origin, [old, new]) = (Server::start(), versions());
    origin.ring0().store(&old);
    let [mut lasting, brief, never] = ["1h", "1s", "0"]
        .map(|time| cache_edge(&origin.socket_via(), &["--stale-time", time, "--gateway"]));
    let outer = cache_edge(&never.socket_via(), &["--stale-time=0"]);
    for edge in [&lasting, &brief, &never, &outer] {
        edge.anyone().get(NAME).is(&old);
    }
    origin.kill();

    await_state(&lasting, "stale");
    lasting.udp().call(Command::Get, NAME).is(&old);
    assert!(lasting.anyone().get("//u/a//unknown").error(Busy).contains("does not answer"));
    lasting.anyone().list(FOLDER).error(Busy);
    assert_eq!(lasting.http().ask("GET", "x", "/u/a//unknown", "").status, 503);
    await_log(&lasting, "is away, so this edge serves what it has, which may be stale");
    assert!(get(&lasting, "/status").1.contains(": stale, lag "));
    assert_eq!((metric(&lasting, "stale_hits"), get(&lasting, "/readyz").0), (1.0, 200));
    lasting.stop();
    lasting.restart();
    lasting.anyone().get(NAME).is(&old);
    for edge in [&brief, &never] {
        await_state(edge, "away");
        edge.anyone().get(NAME).error(Busy);
    }
    await_state(&outer, "unwatched");
    outer.anyone().get(NAME).error(Busy);

    origin.restart();
    origin.ring0().store(&new);
    never.anyone().get(NAME).is(&new);
    for edge in [&lasting, &brief, &outer] {
        await_feed(&origin, edge, FOLDER);
        edge.anyone().get(NAME).is(&new);
    }
}

#[test]
fn a_plain_server_has_its_names_dropped_at_each_reconnection() {
    let (origin, [first, second, third]) = (Server::start(), versions());
    origin.ring0().store(&first);
    let link = Proxy::rewriting(&origin, "Extension: ", "Withholds: ");
    let edge = cache_edge(&link.via(), &[]);
    (0..2).for_each(|_| edge.anyone().get(NAME).is(&first));
    assert_eq!(link.count(GET), 1);
    origin.ring0().store(&second);
    await_feed(&origin, &edge, FOLDER);
    edge.anyone().get(NAME).is(&second);

    link.refuse(Some(WATCH));
    await_log(&edge, "lost the feed");
    origin.ring0().store(&third);
    link.refuse(None);
    await_state(&edge, "in_step");
    edge.anyone().get(NAME).is(&third);
    for (command, argument) in
        [(Command::List, FOLDER), (Command::Tips, FOLDER), (Command::Tips, "//u/\nVersions: all")]
    {
        assert_eq!(edge.anyone().call(command, argument), origin.anyone().call(command, argument));
    }
    assert!(
        !["Since", "Limit", "Coverage", "Versions"].iter().any(|option| link.has_carried(option))
    );
}

#[test]
fn vias_are_tried_in_turn_and_each_keeps_its_key() {
    let (origin, [old, new]) = (Server::start(), versions());
    origin.ring0().store(&old);
    let (full, link) = (follow(&origin.socket_via(), &[]), Proxy::to(&origin));
    let absent = format!("unix+{}/absent.sock", origin.path().display());
    let mut edge = cache_edge(&format!("{absent},{},{}", link.via(), full.socket_via()), &[]);
    edge.anyone().get(NAME).is(&old);
    assert_eq!(link.count(GET), 1);
    link.refuse(Some(""));
    origin.ring0().store(&new);
    eventually(true, || edge.anyone().get(NAME).0 == *new.bytes());

    let stranger = Server::start();
    let via = stranger.socket_via();
    edge.stop();
    edge.restart_with(|launch| launch.args(&["--upstream", &via, METRICS]));
    await_log(&edge, "has another key");
    assert_eq!((states(&edge), get(&edge, "/readyz").0), (vec!["wrong_key".into()], 503));
    edge.anyone().get(NAME).is(&new);
    let key = stranger.anyone().hello().verifier().unwrap().to_string();
    edge.restart_with(|launch| launch.args(&["--upstream", &via, "--upstream-verifier", &key]));
    edge.anyone().get(NAME).error(NotFound);
}
