//! `hpprd gc`.

use std::time::{Duration, Instant};

use hppr::packet::{ChunkLink, Manifest, Packet};
use hppr::wire::Command;
use hppr::wire::RefusalKind::{Forbidden, NotFound};

use crate::support::{
    Server, at, by_hash, chore, chore_command, key, lines, list_of, member, noise, plex,
    rows_after, seal, sealed_lines, segment_bytes, segments, tai, try_chore, under_write_load,
    version, wait_for,
};

const NOW: [&str; 3] = ["gc", "--grace", "0s"];

pub fn store_all(server: &Server, packets: &[&Packet]) {
    let mut ring0 = server.ring0();
    packets.iter().for_each(|packet| ring0.store(packet));
}

pub fn detach_all(server: &Server, packets: &[&Packet]) {
    let mut ring0 = server.ring0();
    for packet in packets {
        ring0.call(Command::Detach, packet.hash().to_string()).data();
    }
}

#[track_caller]
fn assert_kept_and_gone(server: &Server, kept: &[&Packet], gone: &[&Packet]) {
    let mut ring0 = server.ring0();
    kept.iter().for_each(|packet| ring0.get(&by_hash(packet)).is(packet));
    gone.iter().for_each(|packet| drop(ring0.get(&by_hash(packet)).error(NotFound)));
}

/// The logs alone must give what the index gave.
fn check_and_rebuild(server: &mut Server) {
    server.kill();
    chore(server.path(), &["check"]);
    std::fs::remove_dir_all(server.path().join("index")).unwrap();
    server.restart();
}

fn manifest_of(coordinate: &str, pieces: &[(&Packet, u64)]) -> Packet {
    let mut manifest = Manifest::default();
    for (piece, len) in pieces {
        let start = manifest.total_len();
        manifest.links.push(ChunkLink { range: start..start + len, hash: piece.hash() });
    }
    manifest.apply(at(coordinate)).build(b"").unwrap()
}

fn blob(seed: u64, len: usize) -> Packet {
    Packet::blob(&noise(seed, len)).unwrap()
}

/// Stores 120 packets, small and large, and detaches every other one. Gives those that stay.
pub fn half_detached(server: &Server) -> Vec<Packet> {
    let len = |number| if number % 12 < 2 { 400_000 } else { 30_000 };
    let packets: Vec<_> =
        (0..120).map(|n| seal(&format!("//u/a//{n}"), noise(n, len(n)))).collect();
    store_all(server, &Vec::from_iter(&packets));
    detach_all(server, &Vec::from_iter(packets.iter().step_by(2)));
    packets.into_iter().skip(1).step_by(2).collect()
}

#[test]
fn under_load_it_frees_the_detached_half_and_keeps_the_rest_intact() {
    let mut server = Server::start_with(&["--segment-bytes", "1MiB"]);
    let kept = half_detached(&server);
    let before = segment_bytes(server.path());
    let dry = chore(server.path(), &[&NOW[..], &["--dry-run"]].concat());
    assert!(dry.contains("dropped 120 packets and 60 Blobs"), "{dry}");
    assert!(segment_bytes(server.path()) >= before);

    let written = under_write_load(&server, |_| {
        std::thread::scope(|scope| {
            let gc = scope.spawn(|| chore(server.path(), &NOW));
            while !gc.is_finished() {
                server.assert_has(&kept);
            }
            assert!(gc.join().unwrap().contains("dropped 120 packets and 60 Blobs"));
        });
    });
    let added: usize = written.iter().map(|packet| packet.bytes().len()).sum();
    let freed_percent = 100 - (segment_bytes(server.path()) - added) * 100 / before;
    println!("freed {freed_percent}% beside {} writes", written.len());
    assert!(freed_percent >= 40, "{freed_percent}%");
    server.assert_has(kept.iter().chain(&written));
    check_and_rebuild(&mut server);
    server.assert_has(kept.iter().chain(&written));
    assert_eq!(server.anyone().tips("//u/a/").rows().len(), kept.len());
}

#[test]
fn it_keeps_whatever_is_referred_to() {
    let mut server = Server::start();
    let (deep, small, orphan, lost) = (blob(1, 70_000), blob(2, 9), blob(3, 70_000), blob(4, 9));
    let nested = manifest_of("//u/a//nested", &[(&deep, 70_000)]);
    let outer = manifest_of("//u/a//outer", &[(&nested, 70_000), (&small, 9)]);
    let dead_manifest = manifest_of("//u/a//dead", &[(&lost, 9)]);
    let around_small = plex("//u/a//around", small.data());
    let [twin, dead_twin] =
        ["twin", "dead-twin"].map(|it| plex(&format!("//u/a//{it}"), noise(5, 70_000)));
    let shared = plex("//u/a//shared", "two Seals");
    let [first, second] = ["first", "second"].map(|name| key(name).seal(&shared).unwrap());
    let pinned = sealed_lines(&key("friend"), &list_of("far"), &member("ann"));
    let all = [&deep, &small, &orphan, &lost, &nested, &outer, &dead_manifest, &around_small];
    store_all(&server, &[&all[..], &[&twin, &dead_twin, &first, &second, &pinned]].concat());
    let pin = version(&pinned).split_once("/|/seal/").unwrap().1.to_owned();
    server.ring0().make_group("near", &["r.l //near/"], &format!("Member-Delegate: far|{pin}\n"));
    detach_all(&server, &[&nested, &dead_manifest, &around_small, &dead_twin, &second, &pinned]);

    chore(server.path(), &NOW);
    let kept = [&deep, &small, &nested, &outer, &twin, &shared, &first, &pinned];
    let gone = [&orphan, &lost, &dead_manifest, &around_small, &dead_twin, &second];
    assert_kept_and_gone(&server, &kept, &gone);
    assert!(chore(server.path(), &NOW).contains("dropped 0 packets and 0 Blobs"));
    check_and_rebuild(&mut server);
    assert_kept_and_gone(&server, &kept, &gone);
    server.assert_has([&outer, &twin, &shared, &first]);

    // Detachments outlive gc.
    let writer = server.ring0().make_account("writer", &["rwl //u/"]);
    server.login(&writer).try_store(&dead_twin).error(Forbidden);
    server.ring0().store(&dead_twin);
    server.assert_has([&dead_twin]);
}

#[test]
fn garbage_stays_for_its_grace_period_and_a_schedule_then_takes_it() {
    let mut server = Server::start();
    let (piece, packet) = (blob(1, 9), plex("//u/a//k", "x"));
    store_all(&server, &[&piece, &packet]);
    detach_all(&server, &[&packet]);
    chore(server.path(), &["gc"]);
    server.stop();
    chore(server.path(), &["gc", "--grace", "1h"]);
    server.restart();
    assert_kept_and_gone(&server, &[&piece, &packet], &[]);

    server.restart_with(|launch| launch.args(&["--gc-every", "1s", "--gc-grace", "1s"]));
    wait_for("a scheduled gc", || {
        server.stderr().contains("dropped 1 packets and 2 Blobs").then_some(())
    });
    assert_kept_and_gone(&server, &[], &[&piece, &packet]);
}

#[test]
fn trimming_keeps_the_newest_and_announces_the_rest() {
    let server = Server::start();
    let history = |name: &str| {
        let build = |second| at(name).tai(tai(second)).build(b"x").unwrap();
        Vec::from_iter((0..4).map(build).chain([plex(name, "new")]))
    };
    let (counted, aged, other) =
        (history("//u/a//k"), history("//u/a/aged//k"), history("//u/b//k"));
    let old_tip = at("//u/a/aged//old").tai(tai(0)).build(b"").unwrap();
    store_all(
        &server,
        &Vec::from_iter(counted.iter().chain(&aged).chain(&other).chain([&old_tip])),
    );
    let reader = server.ring0().make_account("reader", &["r.l //u/"]);
    server.ring0().make_account("reader", &["r.l //u/b/"]);
    let mut feed = server.anyone().watch("//u/").unwrap_or_else(|_| panic!("refused"));

    let rules = ["--keep", "//u/a/=2", "--keep", "//u/a/aged/=1day", "--keep", "//repo/=1"];
    let dry = chore(server.path(), &[&NOW[..], &rules, &["--dry-run"]].concat());
    assert!(dry.contains("detached 7 versions"), "{dry}");
    server.assert_has(&counted);
    assert!(chore(server.path(), &[&NOW[..], &rules].concat()).contains("detached 7 versions"));

    let trimmed = Vec::from_iter(counted[..3].iter().chain(&aged[..4]));
    let mut expected = Vec::from_iter(trimmed.iter().map(|it| format!("- {}", version(it))));
    let mut events = Vec::from_iter(expected.iter().map(|_| feed.event()));
    expected.sort();
    events.sort();
    assert_eq!(events, expected);
    assert_kept_and_gone(&server, &[], &trimmed);
    server.assert_has(counted[3..].iter().chain(&aged[4..]).chain(&other).chain([&old_tip]));
    server.login(&reader).get("//u/a//k").error(Forbidden);
    assert!(try_chore(server.path(), &["gc", "--keep", "//u/=0"]).unwrap_err().contains("tip"));
}

#[test]
fn trimming_keeps_the_nested_manifests_of_what_it_keeps() {
    let server = Server::start();
    let [old, new] = [1, 2].map(|second| {
        let (piece, linking) = (blob(second, 9), |inner: &Packet, tai| {
            let links = vec![ChunkLink { range: 0..9, hash: inner.hash() }];
            Manifest { links, full_hash: None }.apply(at("//u/a//k").tai(tai)).build(b"").unwrap()
        });
        let nested = linking(&piece, Default::default());
        let outer = linking(&nested, tai(second));
        store_all(&server, &[&piece, &nested, &outer]);
        [piece, nested, outer]
    });
    chore(server.path(), &[&NOW[..], &["--keep", "//u/=1"]].concat());
    assert_kept_and_gone(&server, &new.each_ref(), &old.each_ref());
    server.assert_has(&new[1..]);
}

#[test]
fn a_purge_erases_the_bytes_at_once() {
    let mut server = Server::start();
    let is_on_disk = |server: &Server, data: &[u8]| {
        segments(server.path()).iter().any(|file| memchr::memmem::find(file, data).is_some())
    };
    let purge = |server: &Server, packet: &Packet| {
        try_chore(server.path(), &["gc", "--purge", &packet.hash().to_string()])
    };
    let (bystander, young) = (plex("//u/a//bystander", "stays"), plex("//u/a//young", "stays too"));
    store_all(&server, &[&bystander, &young]);
    detach_all(&server, &[&young]);
    for (seed, len) in [(1, 100), (2, 70_000)] {
        let (secret, other) = (blob(seed, len), blob(seed + 10, len));
        let (leak, copy) = (seal("//u/a//leak", secret.data()), plex("//u/a//copy", secret.data()));
        let manifest = manifest_of("//u/a//pieces", &[(&other, len as u64)]);
        store_all(&server, &[&leak, &copy, &other, &manifest]);
        assert_kept_and_gone(&server, &[&leak, &copy, &secret, &other], &[]);

        let said = purge(&server, &leak).unwrap();
        assert!(said.contains(&format!("{} stays", secret.hash())), "{said}");
        assert_kept_and_gone(&server, &[&copy], &[&leak, &leak.inner().unwrap()]);
        purge(&server, &secret).unwrap();
        purge(&server, &manifest).unwrap();
        assert!(
            !is_on_disk(&server, &secret.data()[..100])
                && !is_on_disk(&server, &other.data()[..100])
        );
        assert_kept_and_gone(&server, &[&bystander, &young], &[&copy, &secret, &other, &manifest]);
        assert!(purge(&server, &secret).unwrap_err().contains("no record holds"));
    }
    let members = server.ring0().get("//repo/admin/ring1//ring0/members").packet();
    assert!(purge(&server, &members).unwrap_err().contains("in force"));
    check_and_rebuild(&mut server);
    assert_eq!(server.anyone().tips("//u/").rows(), [version(&bystander)]);
}

#[test]
fn killing_it_loses_nothing() {
    let mut server = Server::start_with(&["--segment-bytes", "256KiB"]);
    let kept = half_detached(&server);
    for millis in [40, 80, 120, 160, 240] {
        let mut command = chore_command(server.path(), &NOW);
        let mut gc = command
            .stdout(std::process::Stdio::null())
            .stderr(std::process::Stdio::null())
            .spawn()
            .unwrap();
        std::thread::sleep(Duration::from_millis(millis));
        server.kill();
        let _ = gc.kill();
        gc.wait().unwrap();
        server.restart();
        server.assert_has(&kept);
    }
    chore(server.path(), &NOW);
    let data: usize = kept.iter().map(|packet| packet.bytes().len()).sum();
    assert!(segment_bytes(server.path()) < data * 12 / 10);
    check_and_rebuild(&mut server);
    assert_eq!(server.anyone().tips("//u/").rows().len(), kept.len());
}

#[test]
fn offering_a_blob_again_renews_its_grace_period_for_good() {
    let mut server = Server::start();
    let [stored, large, offered, by_reader, untouched] =
        [(1, 9), (2, 70_000), (3, 9), (4, 9), (5, 9)].map(|(seed, len)| blob(seed, len));
    store_all(&server, &[&stored, &large, &offered, &by_reader, &untouched]);
    chore(server.path(), &["gc"]);
    let dated = Instant::now();
    std::thread::sleep(Duration::from_secs(6));
    let before = segment_bytes(server.path());
    store_all(&server, &[&stored, &large]);
    for (mut session, piece) in [(server.ring0(), &offered), (server.anyone(), &by_reader)] {
        assert_eq!(
            rows_after("FIN", &session.offer(&lines("HAVE", &[piece]))),
            lines("HAVE", &[piece])
        );
    }
    assert!(segment_bytes(server.path()) < before + 1000);
    // The second run finds the renewals where the first has moved them.
    for _ in 0..2 {
        check_and_rebuild(&mut server);
        let grace = format!("{}s", dated.elapsed().as_secs() - 2);
        chore(server.path(), &["gc", "--grace", &grace]);
        assert_kept_and_gone(&server, &[&stored, &large, &offered], &[&by_reader, &untouched]);
    }
    chore(server.path(), &NOW);
    assert_kept_and_gone(&server, &[], &[&stored, &large, &offered]);
}

#[test]
fn trimming_keeps_only_the_member_lists_that_the_rules_rest_on() {
    let server = Server::start();
    let list =
        |signer: &str, name: &str| sealed_lines(&key(signer), &list_of("team"), &member(name));
    let [pinned, outdated, in_force] =
        [("pinned", "a"), ("friend", "b"), ("friend", "c")].map(|it| list(it.0, it.1));
    let pin = version(&pinned).split_once("/|/seal/").unwrap().1.to_owned();
    let delegates =
        format!("Member-Delegate: |{}\nMember-Delegate: |{pin}\n", key("friend").verifier());
    server.ring0().make_group("team", &["r.l //team/"], &delegates);
    let unsigned =
        || at(&list_of("team")).header("Member", key("x").verifier()).build(b"").unwrap();
    let (unpinned, latest) = (list("pinned", "d"), list("pinned", "f"));
    let (strangers, junk, tip) = (list("stranger", "e"), unsigned(), unsigned());
    store_all(
        &server,
        &[&pinned, &outdated, &in_force, &unpinned, &latest, &strangers, &junk, &tip],
    );
    chore(server.path(), &[&NOW[..], &["--keep", "//team/=1"]].concat());
    assert_kept_and_gone(
        &server,
        &[&pinned, &latest, &in_force, &tip],
        &[&outdated, &unpinned, &strangers, &junk],
    );
    assert_eq!(server.ring0().call(Command::Members, "//team").rows().len(), 2);
}

#[test]
fn trimming_leaves_the_nested_manifests_of_an_upload_in_flight() {
    let server = Server::start();
    let links = vec![ChunkLink { range: 0..9, hash: blob(1, 9).hash() }];
    let nested = Manifest { links, full_hash: None }.apply(at("//u/a//k").tai(Default::default()));
    let nested = nested.build(b"").unwrap();
    store_all(&server, &[&plex("//u/a//k", "tip"), &blob(1, 9), &nested]);
    assert!(chore(server.path(), &["gc", "--keep", "//u/=1"]).contains("detached 0 versions"));
    server.assert_has([&nested]);
}
