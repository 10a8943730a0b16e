//! A full edge with several origins or vias, and with packets that come along with their events.

use hppr::packet::Packet;
use hppr::wire::RefusalKind::NotFound;

use crate::edge::{await_log, await_step, follow, manifest, versions};
use crate::set_policy;
use crate::support::{Proxy, Server, await_packet, eventually, noise, plex, seal, version};

#[test]
fn small_packets_need_no_request() {
    let origin = Server::start();
    let link = Proxy::to(&origin);
    let edge = follow(&link.via(), &[]);
    let requests = || link.count("API: 🖧EXCHANGE") + link.count("API: 🖧GET");
    for number in 0..20 {
        origin.ring0().store(&plex(&format!("//u/a//{number}"), noise(number, 8000)));
    }
    await_step(&origin, &edge);
    assert_eq!(requests(), 0);
    origin.ring0().store(&seal("//u/a//large", noise(1, 20_000)));
    await_step(&origin, &edge);
    assert!(requests() > 0);
}

#[test]
fn each_prefix_comes_from_its_own_origin() {
    let [wide, narrow, other] = [(); 3].map(|()| Server::start());
    set_policy(&other, "anyone", &["r.l //g/"]);
    let routes =
        [format!("//u/b/={}", narrow.socket_via()), format!("//g/={}", other.socket_via())];
    let write = |round: &str| {
        let packets =
            ["//u/a/", "//u/b/", "//g/a/"].map(|api| plex(&format!("{api}/{round}"), "x"));
        wide.ring0().store(&plex(&format!("//u/b//shadowed-{round}"), "x"));
        [&wide, &narrow, &other]
            .iter()
            .zip(&packets)
            .for_each(|(origin, it)| origin.ring0().store(it));
        packets
    };
    let before = write("1");
    let mut edge = follow(&wide.socket_via(), &["--follow", &routes[0], "--follow", &routes[1]]);
    for packet in before.iter().chain(&write("2")) {
        await_packet(&edge, packet);
    }
    // A full comparison leaves the other origins' prefixes alone.
    set_policy(&wide, "anyone", &["r.l //u/", "r.l //more/"]);
    let piece = Packet::blob(b"x").unwrap();
    let smuggled = manifest("//u/b//smuggled", &[(&piece, 1)]);
    let carrier = manifest("//u/a//carrier", &[(&smuggled, 1)]);
    [&piece, &smuggled, &carrier].into_iter().for_each(|packet| wide.ring0().store(packet));
    await_packet(&edge, &carrier);
    assert_eq!(versions(&edge, "//u/b/"), versions(&narrow, "//u/b/"));
    eventually(true, || edge.anyone().get("//g/a//1").0 == *before[2].bytes());

    edge.restart_with(|launch| launch.args(&["--follow", &wide.socket_via()]));
    await_step(&wide, &edge);
    edge.anyone().get(&version(&before[1])).error(NotFound);
}

#[test]
fn the_next_via_takes_over() {
    let origin = Server::start();
    let [first, second] = [(); 2].map(|()| Proxy::to(&origin));
    let edge = follow(&format!("{},{}", first.via(), second.via()), &[]);
    first.refuse(Some(""));
    origin.ring0().store(&plex("//u/a//k", "x"));
    await_step(&origin, &edge);
    await_log(&edge, &format!("caught up with //u/ at {}", second.via()));
    assert!(!second.has_carried("API: 🖧TIPS"), "it resumes from its cursor");
}

#[test]
fn what_the_first_release_remembered_of_its_origin_still_holds() {
    let (origin, stranger) = (Server::start(), Server::start());
    let link = Proxy::to(&origin);
    let mut edge = follow(&origin.socket_via(), &[]);
    edge.stop();
    let file = edge.path().join("FOLLOW");
    let now: serde_json::Value = serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap();
    let released = serde_json::json!({
        "origin": origin.anyone().hello().get("Seal-By"),
        "reader": "anyone",
        "history": now["history"],
        "cursors": now["cursors"],
        "accepted_login": "anyone",
    });
    std::fs::write(&file, released.to_string()).unwrap();
    edge.restart_with(|launch| launch.args(&["--follow", &stranger.socket_via()]));
    await_log(&edge, "another key");
    edge.restart_with(|launch| launch.args(&["--follow", &link.via()]));
    await_log(&edge, "caught up");
    assert!(!link.has_carried("API: 🖧TIPS"), "it resumes from its cursor");
}
