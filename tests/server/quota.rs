//! `--quota`.

use hppr::packet::{ChunkLink, Manifest, Packet};
use hppr::wire::RefusalKind::{Forbidden, Internal};

use crate::gc::detach_all;
use crate::support::{Server, at, config_input, key, list_of, member, noise, plex, seal};

#[test]
fn a_group_takes_exactly_its_quota() {
    let piece = Packet::blob(&noise(0, 5000)).unwrap();
    let links = vec![ChunkLink { range: 0..5000, hash: piece.hash() }];
    let manifest =
        Manifest { links, full_hash: None }.apply(at("//lab/a//pieces")).build(b"").unwrap();
    let packets = [seal("//lab/a//small", "x"), plex("//lab/a//large", noise(1, 70_000)), manifest];
    let bytes = 5000 + packets.iter().map(|packet| packet.bytes().len()).sum::<usize>();
    let mut server = Server::start_with(&["--quota", &format!("lab={bytes}")]);
    let one_more = plex("//lab/a//more", "");
    for _ in 0..2 {
        let mut ring0 = server.ring0();
        packets
            .iter()
            .chain([&piece, &plex("//u/a//k", "")])
            .for_each(|packet| ring0.store(packet));
        let detail = ring0.try_store(&one_more).error(Forbidden);
        assert!(detail.contains(&format!("used {bytes} of its quota of {bytes}")), "{detail}");
        server.kill();
        std::fs::remove_dir_all(server.path().join("index")).unwrap();
        server.restart();
    }
    detach_all(&server, &[&packets[0], &packets[2]]);
    server.ring0().store(&one_more);
    server.ring0().try_store(&packets[2]).data();
    server.ring0().try_store(&packets[0]).error(Forbidden);
    server.ring0().make_group("lab", &["r.l //lab/"], &member("ann"));
}

#[test]
fn writes_at_once_do_not_pass_it() {
    let server = Server::start_with(&["--quota", "lab=20000"]);
    let write = |number| {
        server.ring0().try_store(&plex(&format!("//lab/a//{number}"), noise(number, 6000)))
    };
    let accepted = std::thread::scope(|scope| {
        let writers: Vec<_> = (0..12).map(|number| scope.spawn(move || write(number))).collect();
        writers.into_iter().map(|it| it.join().unwrap()).filter(|it| it.refusal().is_none()).count()
    });
    assert!((2..=3).contains(&accepted), "{accepted}");
}

/// A member list with `len` bytes of data, and of about as much in its head.
fn list(signer: Option<&str>, len: usize) -> Packet {
    let plex = at(&list_of("team")).header("Member", key("ann").verifier());
    let plex = (0..len.min(4000) / 10).fold(plex, |plex, _| plex.header("Note", "x".repeat(1000)));
    let plex = plex.build(&noise(0, len)).unwrap();
    signer.map_or(plex.clone(), |name| key(name).seal(&plex).unwrap())
}

#[test]
fn only_configuration_that_the_rules_rest_on_passes_a_quota_or_the_reserve() {
    for (flag, kind) in [("--quota=team=1", Forbidden), ("--reserve-bytes=1000PiB", Internal)] {
        let server = Server::start_with(&[flag]);
        let root = format!("{}Member-Delegate: |{}\n", member("ann"), key("friend").verifier());
        server.ring0().make_group("team", &["rwl //team/"], &root);
        let mut ann = server.in_group("team", "ann");
        for packet in [list(None, 0), list(Some("ann"), 0), list(Some("friend"), 5000)] {
            ann.try_store(&packet).error(kind);
        }
        let with_data = format!("{}\n{}", config_input(&list_of("team"), &root), "x".repeat(5000));
        server.ring0().add(with_data).error(kind);
        if kind == Forbidden {
            let (outdated, newer) = (list(Some("friend"), 0), list(Some("friend"), 0));
            ann.store(&newer);
            ann.try_store(&outdated).error(kind);
            let fits = |_: &u8| ann.try_store(&list(Some("friend"), 4000)).refusal().is_none();
            assert_eq!((0..10).take_while(fits).count(), 2);
        }
        server.ring0().configure(&list_of("team"), &member("bob"));
    }
}
