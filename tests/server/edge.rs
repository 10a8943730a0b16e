//! Edge mode while all goes well.

use hppr::packet::{ChunkLink, Manifest, Packet};
use hppr::wire::Command;
use hppr::wire::RefusalKind::{Forbidden, NotFound};

use crate::set_policy;
use crate::support::{
    Identity, Server, at, await_packet, by_hash, eventually, key, lines, member, noise, plex,
    rows_after, seal, tai, version, wait_for,
};

#[track_caller]
pub fn await_log(server: &Server, text: &str) {
    wait_for(text, || server.stderr().contains(text).then_some(()));
}

pub fn versions(server: &Server, prefix: &str) -> Vec<String> {
    server.ring0().tips(&format!("{prefix}\nVersions: all")).rows()
}

/// Waits until both have the same versions and tips under `//u/`.
#[track_caller]
pub fn await_step(origin: &Server, edge: &Server) {
    eventually(versions(origin, "//u/"), || versions(edge, "//u/"));
    // Guests are told BUSY until the edge has noted that its first copy is complete.
    eventually(false, || edge.anyone().tips("//u/").refusal().is_some());
    assert_eq!(edge.anyone().tips("//u/").rows(), origin.anyone().tips("//u/").rows());
}

#[track_caller]
pub fn detach(server: &Server, packet: &Packet) {
    server.ring0().call(Command::Detach, packet.hash().to_string()).data();
}

/// An edge that has caught up with `via`.
pub fn follow(via: &str, args: &[&str]) -> Server {
    let edge = Server::start_with(&[&["--follow", via], args].concat());
    await_log(&edge, "caught up");
    edge
}

pub fn manifest(coordinate: &str, pieces: &[(&Packet, u64)]) -> Packet {
    let mut manifest = Manifest::default();
    for (piece, len) in pieces {
        let start = manifest.total_len();
        manifest.links.push(ChunkLink { range: start..start + len, hash: piece.hash() });
    }
    manifest.apply(at(coordinate)).build(b"").unwrap()
}

#[test]
fn an_edge_copies_what_is_there_and_follows_additions_and_detachments() {
    let origin = Server::start();
    let [old, new] = [1, 2].map(|second| at("//u/a//k").tai(tai(second)).build(b"x").unwrap());
    let (large, sealed) = (seal("//u/a//large", noise(1, 5 << 20)), seal("//u/b//k", "x"));
    let mut writer = origin.ring0();
    for packet in [&old, &large, &plex("//lab/a//k", "private")] {
        writer.store(packet);
    }
    let edge = follow(&origin.via(hppr::wire::Scheme::Tcp).to_string(), &[]);
    assert_eq!(versions(&edge, "//u/"), versions(&origin, "//u/"));
    assert_eq!(versions(&edge, "//lab/"), [""; 0]);
    edge.anyone().get("//u/a//large").is(&large);
    assert_ne!(edge.anyone().hello().get("Seal-By"), origin.anyone().hello().get("Seal-By"));

    // Only ring0 may store a time this far ahead, or a packet that was detached.
    let ahead = at("//u/a//ahead").tai(tai(2_000_000_000)).build(b"").unwrap();
    for packet in [&new, &sealed, &ahead] {
        writer.store(packet);
    }
    await_step(&origin, &edge);
    edge.udp().call(Command::Get, "//u/a//k").is(&new);
    for packet in [&new, &sealed] {
        detach(&origin, packet);
    }
    await_step(&origin, &edge);
    edge.udp().call(Command::Get, "//u/a//k").is(&old);
    edge.udp().call(Command::Get, "//u/b//k").error(NotFound);
    writer.store(&new);
    await_step(&origin, &edge);
    edge.udp().call(Command::Get, "//u/a//k").is(&new);
}

#[test]
fn a_first_copy_may_take_several_exchanges() {
    let origin = Server::start();
    let mut writer = origin.ring0();
    for batch in 0..3 {
        let seals: Vec<_> = (0..900).map(|n| seal(&format!("//u/{batch}//{n}"), "")).collect();
        rows_after("PENDING", &writer.offer(&lines("HAVE", &seals.iter().collect::<Vec<_>>())));
        seals.iter().for_each(|seal| writer.send(seal.bytes()));
        rows_after("FIN", &writer.receive());
    }
    let copied = versions(&follow(&origin.socket_via(), &[]), "//u/");
    assert!(copied.len() == 5400 && copied == versions(&origin, "//u/"), "{}", copied.len());
}

#[test]
fn a_seal_leaves_alone_when_another_wraps_its_plex() {
    let origin = Server::start();
    let edge = follow(&origin.socket_via(), &[]);
    let first = seal("//u/a//k", "x");
    let second = key("second").seal(&first.inner().unwrap()).unwrap();
    for packet in [&first, &second] {
        origin.ring0().store(packet);
    }
    await_step(&origin, &edge);
    for seal in [&first, &second] {
        detach(&origin, seal);
        await_step(&origin, &edge);
    }
}

#[test]
fn manifests_bring_their_pieces_before_they_appear() {
    let origin = Server::start();
    let publish = |seed: u64| {
        let [a, b, c] = [0, 1, 2].map(|n| Packet::blob(&noise(seed + n, 100_000)).unwrap());
        let inner = manifest(&format!("//u/parts//{seed}"), &[(&a, 100_000), (&b, 100_000)]);
        let outer = manifest(&format!("//u/files//{seed}"), &[(&inner, 200_000), (&c, 100_000)]);
        let packets = [a, b, c, inner, outer];
        packets.iter().for_each(|packet| origin.ring0().store(packet));
        packets
    };
    let before = publish(10);
    let edge = follow(&origin.socket_via(), &["--follow-prefix", "//u/files/"]);
    for packets in [before, publish(20)] {
        await_packet(&edge, &packets[4]);
        packets.iter().for_each(|packet| edge.ring0().get(&by_hash(packet)).is(packet));
    }
}

#[test]
fn a_manifest_with_a_missing_piece_waits_for_it_and_holds_nothing_up() {
    let origin = Server::start();
    let mut edge = follow(&origin.socket_via(), &[]);
    let piece = Packet::blob(b"late").unwrap();
    origin.ring0().store(&manifest("//u/b//torn", &[(&piece, 4)]));
    origin.ring0().store(&at("//u/a//odd").header("Chunk+Link", "nonsense").build(b"").unwrap());
    origin.ring0().store(&plex("//u/a//next", ""));
    eventually(versions(&origin, "//u/a/"), || versions(&edge, "//u/"));
    edge.restart();
    origin.ring0().store(&piece);
    await_step(&origin, &edge);
    edge.anyone().get(&by_hash(&piece)).is(&piece);
}

#[test]
fn each_followed_prefix_is_public_and_no_other() {
    let origin = Server::start();
    set_policy(&origin, "anyone", &["r.l //u/", "r.l //news/"]);
    let [first, second, other] = ["//u/a//k", "//news/a//k", "//u/b//k"].map(|name| plex(name, ""));
    for packet in [&other, &first] {
        origin.ring0().store(packet);
    }
    let edge = follow(&origin.socket_via(), &["--follow-prefix=//u/a/", "--follow-prefix=//news/"]);
    origin.ring0().store(&second);
    for packet in [&first, &second] {
        await_packet(&edge, packet);
        edge.udp().call(Command::Get, version(packet)).is(packet);
    }
    edge.anyone().get("//u/b//k").error(Forbidden);
    edge.ring0().get("//u/b//k").error(NotFound);
}

#[test]
fn with_a_signer_nothing_is_public_until_the_edges_own_rules_say_so() {
    let origin = Server::start();
    let mut ring0 = origin.ring0();
    let account = ring0.make_account("mirror", &["r.l //lab/"]);
    ring0.make_group("lab", &["rwl //lab/"], &member("ann"));
    let private = plex("//lab/doc//k", "private");
    ring0.store(&private);
    let signer = format!("ring1:mirror|{}", *key("mirror").reveal());
    let edge =
        follow(&origin.socket_via(), &["--follow-prefix=//lab/", "--follow-signer", &signer]);
    edge.ring0().get("//lab/doc//k").is(&private);
    edge.anyone().get("//lab/doc//k").error(Forbidden);
    edge.anyone().get(&by_hash(&private)).error(NotFound);
    edge.anyone().tips("//u/").error(Forbidden);
    // The origin's accounts and groups count for nothing here, though the group's were copied.
    for identity in [account, origin.ring0_identity(), Identity::ring2("lab", key("ann"))] {
        assert!(edge.login(&identity).get("//lab/doc//k").refusal().is_some());
    }
    edge.ring0().make_group("lab", &["r.l //lab/"], &member("bob"));
    // A full comparison must leave the edge's own configuration alone.
    set_policy(&origin, "mirror", &["r.l //lab/", "ddd //lab/doc//k"]);
    eventually(Vec::new(), || versions(&edge, "//lab/doc/"));
    let later = plex("//lab/doc//later", "");
    ring0.store(&later);
    await_packet(&edge, &later);
    edge.in_group("lab", "bob").get("//lab/doc//later").is(&later);
    assert!(!edge.stderr().contains(&*key("mirror").reveal()));
}

#[test]
fn what_the_origin_hides_is_withdrawn_and_what_it_offers_again_comes_back() {
    let origin = Server::start();
    let (kept, hidden) = (plex("//u/a//k", "kept"), seal("//u/b//k", "hidden"));
    for packet in [&kept, &hidden] {
        origin.ring0().store(packet);
    }
    let mut edge = follow(&origin.socket_via(), &[]);
    for (rule, is_edge_away) in [("ddd //u/b/", false), ("d.. //u/b/", false), ("ddd //u/b/", true)]
    {
        if is_edge_away {
            edge.kill();
        }
        set_policy(&origin, "anyone", &["r.l //u/", rule]);
        if is_edge_away {
            edge.restart();
        }
        eventually(vec![version(&kept)], || versions(&edge, "//u/"));
        edge.restart();
        for layer in [&hidden, &hidden.inner().unwrap()] {
            edge.udp().call(Command::Get, by_hash(layer)).error(NotFound);
        }
        set_policy(&origin, "anyone", &["r.l //u/"]);
        await_step(&origin, &edge);
        edge.udp().call(Command::Get, by_hash(&hidden)).is(&hidden);
    }
    set_policy(&origin, "anyone", &["r.l //v/"]);
    eventually(Vec::new(), || versions(&edge, "//u/"));
    set_policy(&origin, "anyone", &["r.l //u/"]);
    await_step(&origin, &edge);
}

#[test]
fn clients_cannot_write_under_a_followed_prefix() {
    let origin = Server::start();
    let copied = plex("//u/a//copied", "");
    origin.ring0().store(&copied);
    let edge = follow(&origin.socket_via(), &[]);
    let (mut ring0, packet) = (edge.ring0(), seal("//u/a//k", "local"));
    ring0.try_store(&packet).error(Forbidden);
    ring0.add("Key: k\n\nlocal").error(Forbidden);
    ring0.add("Seal-By: ring0\nKey: k\n\nlocal").error(Forbidden);
    ring0.call(Command::Detach, copied.hash().to_string()).error(Forbidden);
    ring0.call(Command::StreamPub, "//u/a//").error(Forbidden);
    let reply = ring0.offer(&lines("HAVE", &[&packet]));
    assert_eq!(rows_after("FIN", &reply), lines("DENY", &[&packet]));
    ring0.make_group("u", &["rwl //u/"], &member("author"));
    ring0.call(Command::Ingest, packet.bytes()).error(Forbidden);
    assert_eq!(versions(&edge, "//u/a/"), [version(&copied)]);
    let local = plex("//local/a//k", "");
    ring0.store(&local);
    detach(&edge, &local);
    assert!(origin.stderr().contains(" publish ") && !edge.stderr().contains(" publish "));
}

#[test]
fn an_edge_can_follow_an_edge() {
    let origin = Server::start();
    let [before, after, hidden] = ["//u/a//1", "//u/a//2", "//u/b//k"].map(|name| seal(name, ""));
    origin.ring0().store(&before);
    let near = follow(&origin.socket_via(), &[]);
    let far = follow(&near.socket_via(), &[]);
    for packet in [&after, &hidden] {
        origin.ring0().store(packet);
    }
    await_step(&origin, &far);
    detach(&origin, &before);
    await_step(&origin, &far);
    set_policy(&origin, "anyone", &["r.l //u/", "ddd //u/b/"]);
    eventually(versions(&origin, "//u/a/"), || versions(&far, "//u/"));
    far.anyone().get(&by_hash(&hidden)).error(NotFound);
}

#[test]
fn a_mistyped_login_loses_nothing_and_a_narrowed_rule_only_what_it_hides() {
    let origin = Server::start();
    origin.ring0().make_account("mirror", &["r.l //u/"]);
    let (kept, hidden) = (plex("//u/a//k", "kept"), plex("//u/b//k", "hidden"));
    [&kept, &hidden].into_iter().for_each(|packet| origin.ring0().store(packet));
    let (via, signer) =
        (origin.socket_via(), |name| format!("ring1:mirror|{}", *key(name).reveal()));
    let mut edge = follow(&via, &["--follow-signer", &signer("mirror")]);

    edge.restart_with(|launch| {
        launch.args(&["--follow", &via, "--follow-signer", &signer("typo")])
    });
    crate::support::wait_for("the refusal", || {
        edge.stderr().contains("UNAUTHORIZED").then_some(())
    });
    assert_eq!(versions(&edge, "//u/"), [version(&kept), version(&hidden)]);

    set_policy(&origin, "mirror", &["r.l //u/a/"]);
    edge.restart_with(|launch| {
        launch.args(&["--follow", &via, "--follow-signer", &signer("mirror")])
    });
    eventually(vec![version(&kept)], || versions(&edge, "//u/"));
}
