//! A cache edge while all goes well.

use hppr::packet::Packet;
use hppr::wire::RefusalKind::{Busy, Forbidden, Internal, NotFound};
use hppr::wire::{Command, Scheme};

use crate::edge::{await_log, await_step, follow, manifest};
use crate::monitoring::{METRICS, get, metric};
use crate::support::{
    Identity, Proxy, Server, at, by_hash, eventually, key, member, noise, plex, seal, tai, version,
    wait_for,
};
use crate::{head_of, set_policy};

pub const GET: &str = "API: 🖧GET";
pub const WATCH: &str = "API: 🖧WATCH";

/// A cache edge that is in step with each of its origins.
pub fn cache_edge(upstream: &str, args: &[&str]) -> Server {
    let edge = Server::start_with(&[&["--upstream", upstream, METRICS], args].concat());
    await_state(&edge, "in_step");
    edge
}

pub fn states(edge: &Server) -> Vec<String> {
    let status: serde_json::Value = serde_json::from_str(&get(edge, "/status.json").1).unwrap();
    status["origins"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["state"].as_str().unwrap().into())
        .collect()
}

#[track_caller]
pub fn await_state(edge: &Server, state: &str) {
    eventually(vec![state.to_owned(); states(edge).len()], || states(edge));
}

/// Waits until `edge` has applied every change that `origin` has made under `folder`'s prefix.
#[track_caller]
pub fn await_feed(origin: &Server, edge: &Server, folder: &str) {
    wait_for("the feed to catch up", || {
        let mut feed = edge.ring0().watch(folder).ok()?;
        let marker = plex(&format!("{folder}marker"), "");
        origin.ring0().store(&marker);
        std::iter::from_fn(|| feed.try_line()).find(|line| line.ends_with(&version(&marker)))
    });
}

pub fn store_all<'a>(origin: &Server, packets: impl IntoIterator<Item = &'a Packet>) {
    let (mut session, packets) = (origin.ring0(), Vec::from_iter(packets));
    for packets in packets.chunks(100) {
        packets.iter().for_each(|it| session.send(&session.request(Command::Store, it.bytes())));
        packets.iter().for_each(|_| assert!(!session.receive().rows().is_empty()));
    }
}

#[test]
fn each_packet_is_fetched_once_and_served_on_every_transport() {
    let origin = Server::start_with(&[METRICS]);
    let (small, large) =
        (seal("//u/a//index.html", "hello"), plex("//u/a//large", noise(1, 3 << 20)));
    let blob = Packet::blob(b"bare").unwrap();
    store_all(&origin, [&small, &large, &blob]);
    let link = Proxy::to(&origin);
    let binds = ["tcp", "http", "udp", "quib"].map(|scheme| format!("{scheme}+127.0.0.1:0"));
    let args = ["--upstream", &link.via(), METRICS, "--gateway", "--site", "site=//u/a//"];
    let edge = Server::launch().binds(&binds.each_ref().map(String::as_str)).args(&args).start();

    // It is asked before it has met its origin.
    edge.udp().call(Command::Get, "//u/a//index.html").is(&small);
    await_state(&edge, "in_step");
    assert_eq!(edge.udp().call(Command::Headers, "//u/a//large").data(), head_of(&large));
    let signer = format!("//u/a//index.html/|/seal/{}", key("author").verifier());
    let names = ["//u/a//index.html".into(), signer, version(&small), by_hash(&small)];
    for _ in 0..2 {
        for name in &names {
            edge.anyone().get(name).is(&small);
            edge.http().call(Command::Get, name).is(&small);
            edge.quib().login(Identity::anyone()).get(name).is(&small);
        }
        edge.anyone().get("//u/a//index.html/|/plex").is(&small.inner().unwrap());
        edge.unix().login(Identity::anyone()).get("//u/a//large").is(&large);
        edge.anyone().get(&format!("////{}", large.head().blob)).is(&large.inner().unwrap());
        edge.udp().call(Command::Get, by_hash(&blob)).is(&blob);
        edge.udp().call(Command::Get, "//u/a//absent").error(NotFound);
        assert_eq!(edge.http().ask("GET", "site", "/", "").body.0, b"hello");
        assert!(edge.http().ask("GET", "x", "/u/a//large", "").body.0 == large.data());
        // The last is for the site's release, which is absent.
        assert_eq!(link.count(GET), 9);
    }
    assert_eq!(link.count(WATCH), 1);
    assert_eq!([7.0, 2.0], ["origin_hits", "origin_misses"].map(|name| metric(&edge, name)));
    let (served, fetched) = (metric(&origin, "served_bytes"), metric(&edge, "fetched_bytes"));
    // A packet that is asked for by its hash is also looked for by its name.
    let head = origin.anyone().call(Command::Headers, version(&small));
    assert_eq!(served, fetched + head.0.len() as f64);
}

#[test]
fn a_range_fetches_only_its_pieces() {
    let origin = Server::start();
    let pieces = [0, 1, 2, 3].map(|seed| Packet::blob(&noise(seed, 100_000)).unwrap());
    let inner = manifest("//u/a//inner", &[(&pieces[2], 100_000), (&pieces[3], 100_000)]);
    let file =
        manifest("//u/a//file", &[(&pieces[0], 100_000), (&pieces[1], 100_000), (&inner, 200_000)]);
    store_all(&origin, pieces.iter().chain([&inner, &file]));
    let link = Proxy::to(&origin);
    let edge = cache_edge(&link.via(), &["--site", "site=//u/a//"]);

    assert_eq!(
        edge.http().ask("HEAD", "site", "/file", "").header("Content-Length"),
        Some("400000")
    );
    let part = edge.http().ask("GET", "site", "/file", "Range: bytes=199990-200009\r\n");
    assert_eq!(part.body.0, [&pieces[1].data()[99_990..], &pieces[2].data()[..10]].concat());
    assert_eq!(pieces.each_ref().map(|piece| link.count(&by_hash(piece))), [0, 1, 1, 0]);
    let whole = edge.http().ask("GET", "site", "/file", "").body.0;
    assert!(whole == pieces.each_ref().map(Packet::data).concat());
    assert_eq!(pieces.each_ref().map(|piece| link.count(&by_hash(piece))), [1; 4]);
}

#[test]
fn the_longest_prefix_picks_the_origin_and_listings_are_merged() {
    let [wide, narrow, other] = [(); 3].map(|()| Server::start());
    set_policy(&other, "anyone", &["r.l //g/"]);
    let many = |api: &str, data| {
        Vec::from_iter((0..300).map(|n| plex(&format!("//u/{api}//{n:03}"), data)))
    };
    let (before, inside, after) = (many("a", "wide"), many("b", "narrow"), many("c", "wide"));
    let (shadowed, grouped) = (plex("//u/b//shadowed", "wide"), plex("//g/a//k", "other"));
    store_all(&wide, before.iter().chain(&after).chain([&shadowed]));
    store_all(&narrow, &inside);
    store_all(&other, [&grouped]);
    let routes =
        [format!("//u/b/={}", narrow.socket_via()), format!("//g/={}", other.socket_via())];
    let edge =
        cache_edge(&wide.socket_via(), &["--upstream", &routes[0], "--upstream", &routes[1]]);

    let mut reader = edge.anyone();
    for packet in [&before[0], &inside[0], &grouped] {
        reader.get(&by_hash(packet)).is(packet);
        reader.get(&version(packet)).is(packet);
    }
    reader.get(&version(&shadowed)).error(NotFound);
    reader.get(&by_hash(&shadowed)).error(NotFound);
    assert_eq!(reader.list("//u/").rows(), ["a/", "b/", "c/"]);
    assert_eq!(edge.ring0().list("//").rows(), ["g/", "repo/", "u/"]);
    assert_eq!(reader.list("//u/b/").rows(), ["//"]);
    assert_eq!(reader.list("//u/b//").rows(), narrow.anyone().list("//u/b//").rows());
    reader.list("//u/absent/").error(NotFound);
    let all = Vec::from_iter([before, inside, after].iter().flatten().map(version));
    assert!(reader.tips("//u/").rows() == all);
    assert!(reader.tips("//u/\nVersions: all").rows() == all);
    for start in [10, 295, 595] {
        let page = reader.tips(&format!("//u/\nLimit: 10\nAfter: {}", all[start]));
        assert_eq!(page.rows(), all[start + 1..][..10]);
    }
}

#[test]
fn writes_are_refused_with_the_origin_and_the_rules_stay_the_edges_own() {
    let origin = Server::start();
    let (via, packet) = (origin.via(Scheme::Tcp).to_string(), seal("//u/a//k", "x"));
    origin.ring0().store(&packet);
    set_policy(&origin, "anyone", &["r.l //", "d.d //lab/"]);
    let edge = cache_edge(&format!("//={via}"), &[]);
    let (large, blob) = (plex("//u/a//large", noise(1, 1 << 20)), Packet::blob(b"x").unwrap());
    let large_add = [b"Group: u\nAPI: a\nKey: k\n\n", large.data()].concat();
    for mut session in [edge.anyone(), edge.ring0()] {
        for (command, argument) in [
            (Command::Store, &packet.bytes()[..]),
            (Command::Store, large.bytes()),
            (Command::Store, blob.bytes()),
            (Command::Add, b"Group: u\nAPI: a\nKey: k\n\nx"),
            (Command::Add, &large_add),
            (Command::Ingest, packet.bytes()),
            (Command::Detach, packet.hash().to_string().as_bytes()),
            (Command::StreamPub, b"//u/a//"),
        ] {
            let detail = session.call(command, argument).error(Forbidden);
            assert!(detail.contains(&via), "{command}: {detail}");
        }
    }
    let ann = edge.ring0().make_account("ann", &["r.. //u/a//"]);
    edge.login(&ann).get("//u/a//k").is(&packet);
    edge.ring0().make_group("lab", &["r.. //lab/"], &member("bob"));
    edge.in_group("lab", "bob").get("//lab/a//k").error(Forbidden);
    assert_eq!(edge.ring0().list("//repo/admin/ring1//").rows(), ["ann/", "anyone/", "ring0/"]);
    edge.anyone().list("//repo/admin/ring1//").error(Forbidden);
}

#[test]
fn an_answer_that_does_not_verify_is_neither_served_nor_kept() {
    let origin = Server::start();
    let (asked, other) = (seal("//u/a//one", "honest"), seal("//u/a//two", "x"));
    store_all(&origin, [&asked, &other]);
    let link = Proxy::rewriting(&origin, "honest", "forged");
    let edge = cache_edge(&link.via(), &["--gateway"]);
    assert!(edge.anyone().get("//u/a//one").error(Internal).contains("does not verify"));
    edge.anyone().get(&by_hash(&asked)).error(Internal);
    assert_eq!(edge.http().ask("GET", "x", "/u/a//one", "").status, 500);
    await_log(&edge, "bad answer from the server");
    edge.anyone().get("//u/a//two").is(&other);
    link.stop_rewriting();
    edge.anyone().get("//u/a//one").is(&asked);
}

#[test]
fn edges_of_both_kinds_can_stand_behind_each_other() {
    let origin = Server::start();
    let [old, new] = [1, 2].map(|second| at("//u/a//k").tai(tai(second)).build(b"x").unwrap());
    store_all(&origin, [&old, &seal("//u/a//large", noise(1, 200_000))]);
    let full = follow(&origin.socket_via(), &[]);
    let middle = cache_edge(&full.socket_via(), &[]);
    let outer = cache_edge(&middle.socket_via(), &[]);
    let last = follow(&outer.socket_via(), &[]);
    outer.anyone().get("//u/a//k").is(&old);
    origin.ring0().store(&new);
    await_feed(&origin, &outer, "//u/a//");
    outer.anyone().get("//u/a//k").is(&new);
    await_step(&origin, &last);
}

#[test]
fn an_edge_that_is_its_own_upstream_says_so() {
    let folder = tempfile::tempdir().unwrap();
    let via = format!("unix+{}/hppr.sock", folder.path().display());
    let edge = Server::launch().path(folder.path()).args(&["--upstream", &via]).start();
    await_log(&edge, "is this edge itself");
    edge.anyone().get("//u/a//k").error(Busy);
}

#[test]
fn flags_that_cannot_work_name_the_cause() {
    let key = format!("//g/={}", key("x").verifier());
    for (args, cause) in [
        (&["--upstream", "udp+127.0.0.1:9"][..], "--upstream needs a via with sessions"),
        (&["--upstream", "//u/"], "expected [PREFIX=]VIA"),
        (&["--upstream", "unix+/a", "--upstream", "//u=unix+/b"], "names //u/ twice"),
        (&["--upstream", "//repo/=unix+/a"], "the edge's own"),
        (&["--upstream", "unix+/a", "--follow", "unix+/b"], "cannot go with --follow"),
        (&["--upstream", "unix+/a", "--upstream-verifier", &key], "no origin has that prefix"),
        (&["--upstream", "unix+/a", "--upstream-signer", "ring1"], "--upstream-signer"),
        (&["--upstream", "unix+/a", "--upstream-ca-file", "//u/=/absent"], "--upstream-ca-file"),
        (&["--upstream", "unix+/a", "--disk-cache-bytes", "1KiB"], "the least is 1048576"),
        (&["--upstream-signer", "anyone"], "has no effect without --upstream"),
        (&["--follow", "//u/=unix+/a", "--follow-prefix", "//g/"], "has no effect"),
    ] {
        let stderr = Server::launch().args(args).fail().stderr;
        assert!(stderr.contains(cause), "{args:?}: {stderr}");
    }
}
