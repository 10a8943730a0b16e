//! ADD: the server builds the packet.

use hppr::packet::{Kind, Packet, Tai};
use hppr::wire::Command;
use hppr::wire::RefusalKind::{Forbidden, Invalid, NotFound};

use crate::set_policy;
use crate::support::{Server, at, by_hash, key, noise, plex, seal, tai};

fn seal_by(name: &str) -> String {
    format!("Seal-By: {} {}\n", key(name).verifier(), *key(name).reveal())
}

fn tai_of(packet: &Packet) -> Tai {
    packet.head().plex.unwrap().tai
}

#[test]
fn input_without_plex_headers_gives_a_blob() {
    let server = Server::start();
    let mut session = server.ring0();
    for (input, data) in
        [("\na\n\nb", "a\n\nb"), ("Data-Length: 2\n\nhi", "hi"), ("\n", ""), ("", "")]
    {
        assert_eq!(session.added(input), Packet::blob(data.as_bytes()).unwrap(), "{input:?}");
    }
}

#[test]
fn missing_headers_get_their_defaults() {
    let server = Server::start();
    let mut session = server.ring0();
    let before = Tai::now();
    let packet = session.added("Note: x\n\ndata");
    assert!((before..=Tai::now()).contains(&tai_of(&packet)));
    let expected = at("//u/index//root").tai(tai_of(&packet)).header("Note", "x");
    assert_eq!(packet, expected.build(b"data").unwrap());
    session.get("//u/index//root").is(&packet);
}

#[test]
fn the_last_required_header_wins_and_extra_ones_are_sorted() {
    let server = Server::start();
    let input = format!(
        "Z: 1\nKey: old\nTAI: {}\nTag: z\nGroup: old\nAPI: old\nData-Length: 4\nTag: a\nKey: k\n\
         API: a\nGroup: g\nTAI: {}\n\ndata",
        tai(2),
        tai(1)
    );
    let expected = at("//g/a//k").tai(tai(1)).header("Tag", "z").header("Tag", "a").header("Z", 1);
    assert_eq!(server.ring0().added(input), expected.build(b"data").unwrap());
}

#[test]
fn the_blank_line_and_data_may_be_left_out() {
    let server = Server::start();
    let mut session = server.ring0();
    for end in ["", "\n", "\n\n"] {
        let packet = session.added(format!("TAI: {}{end}", tai(1)));
        assert_eq!(packet, at("//u/index//root").tai(tai(1)).build(b"").unwrap());
    }
}

#[test]
fn seal_by_picks_the_key_and_a_secret_is_kept_nowhere() {
    let mut server = Server::launch().env("RUST_LOG", "hppr=trace,hpprd=trace").start();
    let mut session = server.ring0();
    let signer = |packet: Packet| packet.head().version().unwrap().signer.unwrap();
    let by_repo = session.added("Seal-By: ring0\n\ndata");
    assert_eq!(Some(signer(by_repo)), session.hello().verifier());
    assert_eq!(signer(session.added(seal_by("ann") + "\ndata")), key("ann").verifier());
    let secret = key("ann").reveal();
    let detail = session.add(format!("Seal-By: {}\n", *secret)).error(Invalid);
    assert!(!detail.contains(&*secret) && !server.stop().stderr.contains(&*secret));
    for entry in walkdir::WalkDir::new(server.path()).into_iter().map(Result::unwrap) {
        if entry.file_type().is_file() {
            let file = std::fs::File::open(entry.path()).unwrap();
            let mut bytes = Vec::new();
            // The index's file may be sparse and huge.
            std::io::copy(&mut std::io::Read::take(file, 16 << 20), &mut bytes).unwrap();
            assert_eq!(memchr::memmem::find(&bytes, secret.as_bytes()), None, "{entry:?}");
        }
    }
}

#[test]
fn only_ring0_may_sign_with_the_repositorys_key() {
    let server = Server::start();
    set_policy(&server, "anyone", &["rwl //u/"]);
    let mut session = server.anyone();
    session.add("Seal-By: ring0\n\ndata").error(Forbidden);
    assert_eq!(session.added(seal_by("ann") + "\ndata").hash().kind, Kind::Seal);
}

#[test]
fn a_blob_reference_stands_for_the_data() {
    let server = Server::start();
    let mut session = server.ring0();
    for data_len in [10, 300_000] {
        let blob = Packet::blob(&noise(1, data_len)).unwrap();
        let input = format!("Key: k\nTAI: {}\n🖧: {}\n", tai(1), blob.hash());
        session.add(&input).error(NotFound);
        session.store(&blob);
        let expected = at("//u/index//k").tai(tai(1)).build(blob.data()).unwrap();
        assert_eq!(session.added(&input), expected);
        assert_eq!(session.added(format!("{input}Data-Length: {data_len}\n")), expected);
        session.add(format!("{input}Data-Length: 1\n")).error(Invalid);
    }
}

#[test]
fn a_plex_reference_is_the_starting_point() {
    let server = Server::start();
    let mut session = server.ring0();
    let dated = |coordinate| at(coordinate).tai(tai(1)).header("Tag", "old");
    let base = dated("//g/a//k").build(b"old").unwrap();
    let reference = format!("🖧: {}\n", base.hash());
    session.add(&reference).error(NotFound);
    session.store(&base);
    for (given, expected) in [
        ("Key: l\n".into(), dated("//g/a//l").build(b"old")),
        ("\nnew".into(), dated("//g/a//k").build(b"new")),
        (format!("TAI: {}\n", tai(2)), dated("//g/a//k").tai(tai(2)).build(b"old")),
        (
            "Tag: new\nA: 1\n".into(),
            dated("//g/a//k").header("Tag", "new").header("A", 1).build(b"old"),
        ),
    ] {
        assert_eq!(session.added(format!("{reference}{given}")), expected.unwrap(), "{given}");
    }
    assert_eq!(session.added(reference + &seal_by("ann")).inner(), Some(base));
}

#[test]
fn input_that_breaks_a_rule_is_invalid() {
    let server = Server::start();
    let mut session = server.ring0();
    let sealed = seal("//g/a//k", "data");
    session.store(&sealed);
    let [seal_hash, plex_hash, blob_hash] = &crate::support::hashes(&sealed)[..] else { panic!() };
    for input in [
        format!("Seal-Sig: {}\n", sealed.head().seal.unwrap().signature),
        format!("🖧: {seal_hash}\n"),
        format!("🖧: {plex_hash}\n🖧: {blob_hash}\n"),
        format!("🖧: {blob_hash}\n\ndata"),
        format!("Seal-By: {}\n", key("ann").verifier()),
        format!("Seal-By: {} {}\n", key("ann").verifier(), *key("bob").reveal()),
        "Seal-By: ring0\nSeal-By: ring0\n".into(),
        "Seal-By: anyone\n".into(),
        "Data-Length: 1\nData-Length: 1\n\nx".into(),
        "Data-Length: 2\n\nx".into(),
        "Data-Length: 1\n".into(),
        "Key: a//b\n".into(),
        "Group: a/b\n".into(),
        "TAI: now\n".into(),
        "⋯🖧: x\n".into(),
        "Note: cafe\u{301}\n".into(),
        "Key: k\r\n\r\ndata".into(),
        "just data".into(),
        format!("X: {}\n", "v".repeat(1022)),
        "X: v\n".repeat(513),
    ] {
        let refusal = session.add(&input).refusal().expect(&input);
        assert_eq!((refusal.kind, refusal.fatal), (Invalid, false), "{input}");
    }
    session.list("//u/").error(NotFound);
    assert_eq!(session.added("X: v\n".repeat(512)).head().headers().iter().count(), 512);
}

#[test]
fn default_times_strictly_increase() {
    let server = Server::start();
    let mut sessions: Vec<_> = (0..6).map(|_| server.ring0()).collect();
    let mut times: Vec<_> =
        (0..18).map(|n| tai_of(&sessions[n % 6].added(format!("Key: k\n\n{n}")))).collect();
    let session = &mut sessions[0];
    session.send(&session.request(Command::Add, "Key: k\n\nsame").repeat(30));
    let pipelined: Vec<_> = (0..30).map(|_| session.receive().rows().remove(0)).collect();
    times
        .extend(pipelined.iter().map(|hash| tai_of(&session.get(&format!("////{hash}")).packet())));
    assert!(times.is_sorted_by(|earlier, later| earlier < later), "{times:?}");
}

#[test]
fn a_reference_to_an_unreadable_plex_is_not_found() {
    let server = Server::start();
    set_policy(&server, "anyone", &["rwl //u/", ".w. //drop/"]);
    let hidden = plex("//drop/a//k", "secret");
    server.ring0().store(&hidden);
    let mut session = server.anyone();
    session.get(&by_hash(&hidden)).error(NotFound);
    session.add(format!("🖧: {}\nGroup: u\n", hidden.hash())).error(NotFound);
    let sealed = key("ann").seal(&hidden).unwrap();
    session.call(Command::Store, sealed.thin().unwrap()).error(NotFound);
    session.store(&sealed);
}

#[test]
fn headers_of_one_name_keep_their_places_around_a_reference_and_a_lone_one_makes_a_plex() {
    let server = Server::start();
    let mut ring0 = server.ring0();
    let base = ring0.added("Key: base\nTag: own 1\nTag: own 2\n\ndata");
    let built = ring0.added(format!("Tag: before\n🖧: {}\nTag: after\nKey: k\n", base.hash()));
    assert_eq!(
        Vec::from_iter(built.head().headers().all("Tag")),
        ["before", "own 1", "own 2", "after"]
    );

    let named = ring0.added(format!("🖧: {}\n", base.head().blob));
    ring0.get("//u/index//root").is(&named);
    assert_eq!(named.data(), b"data");
}
