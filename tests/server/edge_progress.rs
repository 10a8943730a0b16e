//! What an edge says and does while it is not in step.

use hppr::packet::Packet;
use hppr::wire::Command;
use hppr::wire::RefusalKind::{Busy, NotFound};

use crate::edge::{await_log, await_step, follow, manifest, versions};
use crate::gc::store_all;
use crate::monitoring::{METRICS, get};
use crate::support::{Server, at, by_hash, chore, eventually, noise, plex, seal, tai, version};
use crate::watch::added;

#[test]
fn a_manifest_that_lacks_a_piece_does_not_hold_the_cursor_back() {
    let mut origin = Server::start_with(&["--watch-history", "5"]);
    let mut edge = follow(&origin.socket_via(), &[]);
    let piece = Packet::blob(b"late").unwrap();
    origin.ring0().store(&manifest("//u/b//torn", &[(&piece, 4)]));
    (0..20).for_each(|number| origin.ring0().store(&plex(&format!("//u/a//{number}"), "")));
    eventually(20, || versions(&edge, "//u/").len());
    let now = origin.anyone().watch("//u/\nSince: now").unwrap().line();
    eventually(true, || {
        std::fs::read_to_string(edge.path().join("FOLLOW")).unwrap().contains(&now[2..])
    });
    edge.kill();
    origin.stop();
    origin.restart();
    let mut audit = origin.ring0().audit("command=TIPS").unwrap();
    edge.restart();
    await_log(&edge, "but for 1 versions");
    origin.ring0().store(&piece);
    eventually(21, || versions(&edge, "//u/").len());
    // The edge has listed nothing.
    origin.ring0().tips("//mark/");
    assert!(audit.line().contains("//mark/"));
}

#[test]
fn until_the_first_copy_has_ended_what_is_missing_is_busy() {
    let mut origin = Server::start();
    let packet = plex("//u/site//index.html", "x");
    origin.ring0().store(&packet);
    origin.stop();
    let mut edge = Server::start_with(&["--follow", &origin.socket_via(), "--site=a=//u/site//"]);
    for _ in 0..2 {
        for address in ["//u/site//index.html".into(), by_hash(&packet)] {
            edge.udp().call(Command::Get, &address).error(Busy);
            edge.anyone().call(Command::Headers, &address).error(Busy);
        }
        edge.anyone().list("//u/site//").error(Busy);
        edge.anyone().tips("//u/").error(Busy);
        assert_eq!(edge.http().ask("GET", "a", "/", "").status, 503);
        edge.ring0().get("//other/a//k").error(NotFound);
        edge.restart();
    }
    origin.restart();
    await_log(&edge, "caught up");
    origin.kill();
    for _ in 0..2 {
        assert_eq!(edge.http().ask("GET", "a", "/", "").status, 200);
        assert_eq!(edge.http().ask("GET", "a", "/absent", "").status, 404);
        edge.udp().call(Command::Get, by_hash(&plex("//u/a//k", ""))).error(NotFound);
        edge.restart();
    }
}

#[test]
fn an_edge_that_meets_another_key_is_not_ready_until_its_origin_is_back() {
    let mut origin = Server::start();
    let edge = follow(&origin.socket_via(), &[METRICS]);
    eventually(200, || get(&edge, "/readyz").0);
    let aside = origin.path().with_file_name("aside");
    origin.stop();
    std::fs::rename(origin.path(), &aside).unwrap();
    origin.restart();
    eventually((503, "wrong origin\n".into()), || get(&edge, "/readyz"));
    assert_eq!(get(&edge, "/healthz").0, 200);
    origin.stop();
    std::fs::remove_dir_all(origin.path()).unwrap();
    std::fs::rename(&aside, origin.path()).unwrap();
    origin.restart();
    eventually(200, || get(&edge, "/readyz").0);
}

#[test]
fn versions_appear_in_the_origins_order() {
    let mut origin = Server::start();
    let mut edge = follow(&origin.socket_via(), &[]);
    let since =
        edge.anyone().watch("//u/\nSince: now").unwrap().line().replace("@", "//u/\nSince:");
    edge.stop();
    let (mut ring0, mut expected) = (origin.ring0(), Vec::new());
    for number in (0..200).rev() {
        let name = format!("//u/a//{number}");
        let piece = Packet::blob(&noise(number, 10)).unwrap();
        let packet = match number % 7 {
            0 => plex(&name, noise(number, 200_000)),
            1 | 2 => seal(&name, "x"),
            3 => {
                ring0.store(&piece);
                manifest(&name, &[(&piece, 10)])
            }
            _ => plex(&name, "x"),
        };
        ring0.store(&packet);
        expected.extend(packet.inner().filter(|it| it.head().plex.is_some()).as_ref().map(added));
        expected.push(added(&packet));
    }
    origin.restart();
    edge.restart();
    await_step(&origin, &edge);
    let mut feed = edge.anyone().watch(&since).unwrap();
    assert_eq!(Vec::from_iter(expected.iter().map(|_| feed.event())), expected);
}

#[test]
fn an_edge_says_that_it_neither_limits_nor_trims_what_it_follows() {
    let origin = Server::start();
    let history = |name| [1, 2].map(|second| at(name).tai(tai(second)).build(b"x").unwrap());
    let (followed, own) = (history("//u/a//k"), history("//own/a//k"));
    store_all(&origin, &followed.each_ref());
    let mut edge = follow(&origin.socket_via(), &["--quota", "u=10", "--quota", "own=1MB"]);
    assert!(edge.stderr().contains("--quota for 'u' does not limit //u/"));
    assert!(!edge.stderr().contains("'own'"));
    for is_running in [true, false] {
        store_all(&edge, &own.each_ref());
        if !is_running {
            edge.stop();
        }
        let said = chore(edge.path(), &["gc", "--grace", "0s", "--keep", "//=1"]);
        assert!(
            said.contains("detached 1 versions") && said.contains("nothing under //u/"),
            "{said}"
        );
    }
    edge.restart();
    assert_eq!(versions(&edge, "//u/"), followed.each_ref().map(version));
}

#[test]
fn an_edge_that_has_run_without_its_origin_compares_in_full() {
    let origin = Server::start();
    let via = origin.socket_via();
    let mut edge = follow(&via, &[]);
    edge.restart_with(|launch| launch.args(&[]));
    edge.ring0().store(&plex("//u/a//local", ""));
    edge.restart_with(|launch| launch.args(&["--follow", &via]));
    await_log(&edge, "caught up");
    assert_eq!(versions(&edge, "//u/"), [""; 0]);
}
