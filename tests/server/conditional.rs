//! The `conditional-write` extension: a STORE or ADD that names the tip which it follows.

use std::io::{Read, Write};
use std::sync::Barrier;

use hppr::packet::{Hash, NullPacket, Packet, PlexBuilder, Tai};
use hppr::wire::RefusalKind::{Conflict, Forbidden, Invalid, NotFound};
use hppr::wire::{Command, Envelope, HELLO_REQUEST, IfTip, Scheme};

use crate::set_policy;
use crate::support::{Reply, Server, Session, at, by_hash, hashes, key, noise, plex, tai, version};
use crate::watch::added;

const NAME: &str = "//u/a//k";
/// Above the size at which a request is judged by its head, and its Blob is a record of its own.
const LARGE_BYTES: usize = 300_000;

/// A version of [`NAME`].
fn dated(second: u64, data: impl AsRef<[u8]>) -> Packet {
    at(NAME).tai(tai(second)).build(data.as_ref()).unwrap()
}

fn sealed(second: u64, data: &str) -> Packet {
    key("author").seal_new(&at(NAME).tai(tai(second)), data.as_bytes()).unwrap()
}

/// An ADD for [`NAME`], with these further header `lines`.
fn input(lines: &str, data: impl AsRef<[u8]>) -> Vec<u8> {
    [format!("Group: u\nAPI: a\nKey: k\n{lines}\n").as_bytes(), data.as_ref()].concat()
}

fn is(tip: &Packet) -> IfTip {
    IfTip::Is(tip.hash())
}

fn tai_of(packet: &Packet) -> Tai {
    packet.head().plex.unwrap().tai
}

impl<S: Read + Write> Session<S> {
    #[track_caller]
    fn store_if(&mut self, packet: &Packet, if_tip: IfTip) -> Reply {
        self.exchange(&self.request_if(Command::Store, packet.bytes(), if_tip))
    }

    #[track_caller]
    fn add_if(&mut self, input: impl AsRef<[u8]>, if_tip: IfTip) -> Reply {
        self.exchange(&self.request_if(Command::Add, input, if_tip))
    }

    /// Stores `packet` on a condition that holds, which makes it the tip of [`NAME`].
    #[track_caller]
    fn follow(&mut self, packet: &Packet, if_tip: IfTip) {
        assert_eq!(self.store_if(packet, if_tip).rows(), hashes(packet));
        self.get(NAME).is(packet);
    }

    /// As [`Self::follow`], for an ADD. It gives the packet that was built.
    #[track_caller]
    fn follow_by_add(&mut self, input: impl AsRef<[u8]>, if_tip: IfTip) -> Packet {
        let rows = self.add_if(input, if_tip).rows();
        let tip = self.get(NAME).packet();
        assert_eq!(rows, hashes(&tip));
        tip
    }

    /// The repository has no layer of `packet`.
    #[track_caller]
    fn lacks(&mut self, packet: &Packet) {
        for hash in packet.head().hashes() {
            self.get(&format!("////{hash}")).error(NotFound);
        }
    }

    /// Each version at or below [`NAME`], sorted.
    #[track_caller]
    fn versions(&mut self) -> Vec<String> {
        let mut rows = self.tips(&format!("{NAME}\nVersions: all")).rows();
        rows.sort();
        rows
    }
}

#[test]
fn hello_announces_it() {
    assert!(Server::start().anyone().hello().has_extension("conditional-write"));
}

#[test]
fn a_store_happens_only_on_the_tip_that_it_names() {
    let server = Server::start();
    let mut session = server.ring0();
    let (first, second, third) = (dated(1, "one"), dated(2, "two"), dated(3, "three"));
    let elsewhere = plex("//u/a//k/below", "elsewhere");
    session.store(&elsewhere);

    for if_tip in [is(&first), is(&second), is(&elsewhere)] {
        session.store_if(&first, if_tip).error(Conflict);
    }
    session.get(NAME).error(NotFound);
    session.follow(&first, IfTip::None);
    session.follow(&second, is(&first));
    for if_tip in [IfTip::None, is(&first), is(&third), is(&elsewhere)] {
        session.store_if(&third, if_tip).error(Conflict);
    }
    session.get(NAME).is(&second);
    session.follow(&third, is(&second));
}

#[test]
fn an_add_happens_only_on_the_tip_that_it_names() {
    let server = Server::start();
    let mut session = server.ring0();
    session.add_if(input("", "one"), is(&dated(1, "never stored"))).error(Conflict);
    let first = session.follow_by_add(input("", "one"), IfTip::None);
    let second = session.follow_by_add(input("Seal-By: ring0\n", "two"), is(&first));
    for if_tip in [IfTip::None, is(&first)] {
        session.add_if(input("", "three"), if_tip).error(Conflict);
    }
    session.get(NAME).is(&second);
    let third = session.follow_by_add(input("", "three"), is(&second));
    assert_eq!(third.data(), b"three");
    assert_eq!(third.head().headers().get("If-Tip"), None);
}

#[test]
fn thin_packets_and_references_have_conditions_too() {
    let server = Server::start();
    let mut session = server.ring0();
    let (first, second) = (dated(1, "data"), dated(2, "data"));
    session.store(&first);
    let thin = |if_tip| session.request_if(Command::Store, second.thin().unwrap(), if_tip);
    let (wrong, right) = (thin(IfTip::None), thin(is(&first)));
    session.exchange(&wrong).error(Conflict);
    assert_eq!(session.exchange(&right).rows(), hashes(&second));

    let from_blob = input(&format!("🖧: {}\n", first.head().blob), "");
    session.add_if(&from_blob, is(&first)).error(Conflict);
    assert_eq!(session.follow_by_add(&from_blob, is(&second)).data(), b"data");
}

#[test]
fn a_sealed_tip_is_named_by_its_seal_or_its_plex() {
    let server = Server::start();
    let mut session = server.ring0();
    let (first, second, third) = (sealed(1, "one"), sealed(2, "two"), sealed(3, "three"));
    session.follow(&first, IfTip::None);
    session.follow(&second, is(&first));
    session.store_if(&third, is(&first.inner().unwrap())).error(Conflict);
    // Another Seal around the tip's Plex is not the tip.
    let other = key("other").seal_new(&at(NAME).tai(tai(2)), b"two").unwrap();
    session.store_if(&third, is(&other)).error(Conflict);
    session.follow(&third, is(&second.inner().unwrap()));
}

#[test]
fn a_deletion_mark_is_a_version() {
    let server = Server::start();
    let mut session = server.ring0();
    let (first, again) = (dated(1, "one"), dated(3, "again"));
    let mark = at(NAME).tai(tai(2)).header("Deleted", 1).build(b"").unwrap();
    session.store(&first);
    session.store_if(&mark, IfTip::None).error(Conflict);
    session.follow(&mark, is(&first));
    for if_tip in [IfTip::None, is(&first)] {
        session.store_if(&again, if_tip).error(Conflict);
        session.add_if(input("", "again"), if_tip).error(Conflict);
    }
    session.follow(&again, is(&mark));
}

#[test]
fn the_tip_is_what_detachments_and_a_restart_with_other_shards_leave() {
    let mut server = Server::launch().shards(3).start();
    let mut session = server.ring0();
    let [first, second, third, fourth] = [1, 2, 3, 4].map(|second| dated(second, "data"));
    let detach = |session: &mut Session<_>, packet: &Packet| {
        assert_eq!(session.call(Command::Detach, packet.hash().to_string()).data(), b"OK");
    };
    session.store(&first);
    detach(&mut session, &first);
    session.store_if(&second, is(&first)).error(Conflict);
    // A detached packet is not indexed, so this is no repeat.
    session.store_if(&first, is(&first)).error(Conflict);
    session.follow(&second, IfTip::None);
    session.follow(&third, is(&second));
    detach(&mut session, &third);

    server.restart_with(|launch| launch.shards(2));
    let mut session = server.ring0();
    for if_tip in [IfTip::None, is(&third)] {
        session.store_if(&fourth, if_tip).error(Conflict);
    }
    session.follow(&fourth, is(&second));
}

#[test]
fn a_tai_that_the_server_chooses_is_raised_above_the_tip() {
    let server = Server::start();
    let mut session = server.ring0();
    // So far ahead that only ring0 can store it.
    let ahead = at(NAME).tai(tai(2_000_000_000)).build(b"ahead").unwrap();
    session.store(&ahead);
    let first = session.follow_by_add(input("", "one"), is(&ahead));
    let second = session.follow_by_add(input("Seal-By: ring0\n", "two"), is(&first));
    let third = session.follow_by_add(input("", noise(1, LARGE_BYTES)), is(&second));
    assert!([&ahead, &first, &second, &third].map(tai_of).is_sorted_by(|a, b| a < b));

    // The server's own time has not moved.
    assert!(tai_of(&session.added("Key: other\n\ndata")) <= Tai::now());
}

#[test]
fn any_other_tai_that_would_not_make_the_tip_is_invalid() {
    let server = Server::start();
    let mut session = server.ring0();
    // Among equal times, the greatest hash is the tip.
    let mut equals = ["a", "b", "c"].map(|data| dated(5, data));
    equals.sort_by_key(|packet| packet.hash().to_string());
    let [lesser, tip, greater] = equals;
    let earlier = dated(3, "earlier");
    session.store(&earlier);
    session.store(&tip);
    for packet in [dated(4, "older"), sealed(4, "older"), lesser] {
        session.store_if(&packet, is(&tip)).error(Invalid);
        session.lacks(&packet);
    }
    session.add_if(input(&format!("TAI: {}\n", tai(4)), "older"), is(&tip)).error(Invalid);
    // A reference gives its TAI, so the server chooses none.
    session.add_if(format!("🖧: {}\n\nolder", earlier.hash()), is(&tip)).error(Invalid);
    // A writer that names another tip has lost, whatever its TAI.
    session.store_if(&dated(4, "older"), is(&earlier)).error(Conflict);
    assert_eq!(session.versions(), [version(&earlier), version(&tip)]);

    session.follow(&greater, is(&tip));
    let given = session.follow_by_add(input(&format!("TAI: {}\n", tai(6)), "new"), is(&greater));
    assert_eq!(given, dated(6, "new"));
}

#[test]
fn a_write_that_happened_can_be_repeated() {
    let server = Server::start();
    let mut session = server.ring0();
    let (first, second) = (sealed(1, "one"), dated(2, noise(1, LARGE_BYTES)));
    let third = input(&format!("TAI: {}\n", tai(3)), "three");
    for _ in 0..2 {
        session.follow(&first, IfTip::None);
    }
    for _ in 0..2 {
        session.follow(&second, is(&first));
    }
    for _ in 0..2 {
        assert_eq!(session.follow_by_add(&third, is(&second)), dated(3, "three"));
    }
    let versions = session.versions();
    assert_eq!(session.store_if(&first, IfTip::None).rows(), hashes(&first));
    assert_eq!(session.store_if(&second, is(&first)).rows(), hashes(&second));
    assert_eq!(session.versions(), versions);

    // Without a TAI the second ADD builds another packet.
    let tip = is(&dated(3, "three"));
    session.follow_by_add(input("", "four"), tip);
    session.add_if(input("", "four"), tip).error(Conflict);
}

#[test]
fn it_needs_read_as_well_as_write() {
    let server = Server::start();
    let mut ring0 = server.ring0();
    let name = "//g/a//k";
    let [first, second] = [1, 2].map(|it| at(name).tai(tai(it)).build(b"data").unwrap());
    ring0.store(&first);
    for (account, rule) in [("writer", ".wl //g/"), ("reader", "r.l //g/")] {
        let mut session = server.login(&ring0.make_account(account, &[rule]));
        // The answer tells nothing of the tip, or of what is stored.
        for if_tip in [is(&first), is(&second), IfTip::None] {
            session.store_if(&first, if_tip).error(Forbidden);
            session.store_if(&second, if_tip).error(Forbidden);
            session.add_if("Group: g\nAPI: a\nKey: k\n\ndata", if_tip).error(Forbidden);
        }
        session.store_if(&plex("//g/a//new", noise(1, LARGE_BYTES)), IfTip::None).error(Forbidden);
    }
    assert_eq!(ring0.tips("//g/").rows(), [version(&first)]);

    let mut session = server.login(&ring0.make_account("both", &["rw. //g/a//k/"]));
    assert_eq!(session.store_if(&second, is(&first)).rows(), hashes(&second));
}

#[test]
fn a_bare_blob_is_invalid() {
    let server = Server::start();
    let mut session = server.ring0();
    let tip = dated(1, "tip");
    session.store(&tip);
    for len in [10, LARGE_BYTES] {
        let blob = Packet::blob(&noise(1, len)).unwrap();
        for if_tip in [IfTip::None, is(&tip)] {
            session.store_if(&blob, if_tip).error(Invalid);
            session.add_if([b"\n", blob.data()].concat(), if_tip).error(Invalid);
        }
        session.lacks(&blob);
    }
}

#[test]
fn a_conflict_stores_and_announces_nothing() {
    let mut server = Server::start();
    let mut session = server.ring0();
    let tip = dated(1, "tip");
    session.store(&tip);
    let mut feed = server.anyone().watch("//u/").unwrap();
    let mut losers = Vec::new();
    for len in [10, LARGE_BYTES] {
        let seal = key("author").seal_new(&at(NAME), &noise(1, len)).unwrap();
        session.store_if(&seal, IfTip::None).error(Conflict);
        let data = noise(2, len);
        session.add_if(input("", &data), IfTip::None).error(Conflict);
        losers.extend([seal, Packet::blob(&data).unwrap()]);
    }
    losers.iter().for_each(|loser| session.lacks(loser));
    assert_eq!(session.versions(), [version(&tip)]);
    let winner = dated(2, noise(3, LARGE_BYTES));
    session.follow(&winner, is(&tip));
    assert_eq!(feed.event(), added(&winner));

    server.restart();
    let mut session = server.ring0();
    losers.iter().for_each(|loser| session.lacks(loser));
    session.get(NAME).is(&winner);
}

#[test]
fn of_writers_that_race_from_one_tip_exactly_one_wins() {
    const WRITERS: usize = 12;
    let server = Server::launch().shards(4).start();
    let mut sessions = Vec::from_iter((0..WRITERS).map(|_| server.ring0()));
    let (mut reader, barrier) = (server.ring0(), &Barrier::new(WRITERS));
    let (mut if_tip, mut earliest, mut winners) = (IfTip::None, Tai::now(), Vec::new());
    for round in 0..30 {
        let write = |writer: usize, session: &mut Session<_>| {
            let len = if (round + writer).is_multiple_of(5) { LARGE_BYTES } else { 20 };
            let data = noise((round * WRITERS + writer) as u64, len);
            let request = if writer.is_multiple_of(2) {
                let packet = at(NAME).tai(earliest).build(&data).unwrap();
                session.request_if(Command::Store, packet.bytes(), if_tip)
            } else {
                session.request_if(Command::Add, input("", &data), if_tip)
            };
            barrier.wait();
            session.exchange(&request)
        };
        let replies = std::thread::scope(|scope| {
            let start = |(writer, session)| scope.spawn(move || write(writer, session));
            let threads = Vec::from_iter(sessions.iter_mut().enumerate().map(start));
            Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()))
        });
        let is_conflict = |reply: &&Reply| reply.refusal().is_some_and(|it| it.kind == Conflict);
        let others = Vec::from_iter(replies.iter().filter(|reply| !is_conflict(reply)));
        assert_eq!(others.len(), 1, "round {round}: {others:?}");
        let tip = reader.get(NAME).packet();
        assert_eq!(others[0].rows(), hashes(&tip), "round {round}");
        winners.push(version(&tip));
        (if_tip, earliest) = (is(&tip), tai_of(&tip).next());
    }
    assert_eq!(reader.versions(), winners);
}

#[test]
fn in_a_pipeline_it_sees_the_writes_ahead_of_it_and_none_behind() {
    let server = Server::launch().shards(4).start();
    let mut session = server.ring0();
    let packets = Vec::from_iter((0..=60).map(|second| dated(second, second.to_string())));
    let loser = dated(100, "loser");
    let mut requests = session.request_if(Command::Store, packets[0].bytes(), IfTip::None);
    for [tip, plain, conditional] in packets.array_windows().step_by(2) {
        requests.extend(session.request(Command::Store, plain.bytes()));
        requests.extend(session.request_if(Command::Store, loser.bytes(), is(tip)));
        requests.extend(session.request_if(Command::Store, conditional.bytes(), is(plain)));
        requests.extend(session.request(Command::Get, NAME));
    }
    // Each of these names the one before it, and a plain write follows at once.
    let chain = [61, 62, 63].map(|second| dated(second, "chain"));
    for (packet, tip) in chain.iter().zip([&packets[60], &chain[0], &chain[1]]) {
        requests.extend(session.request_if(Command::Store, packet.bytes(), is(tip)));
    }
    let last = dated(64, "last");
    requests.extend(session.request(Command::Store, last.bytes()));
    session.send(&requests);

    assert_eq!(session.receive().rows(), hashes(&packets[0]));
    for [plain, conditional] in packets[1..].as_chunks().0 {
        assert_eq!(session.receive().rows(), hashes(plain));
        session.receive().error(Conflict);
        assert_eq!(session.receive().rows(), hashes(conditional));
        session.receive().is(conditional);
    }
    for packet in chain.iter().chain([&last]) {
        assert_eq!(session.receive().rows(), hashes(packet));
    }
    session.lacks(&loser);
}

#[test]
fn a_header_that_cannot_be_honoured_is_invalid() {
    let server = Server::start();
    let mut session = server.ring0();
    let packet = dated(1, "data");
    let (hello, signer) = (session.hello(), server.ring0_key());
    let account = format!("{}/ring0/{}", hello.repo_name(), hello.session_id().unwrap());
    let store = |values: &[&str]| {
        let envelope = at(&format!("//repo/{}//{account}", Command::Store.api()));
        let add = |plex: PlexBuilder, value| plex.header("If-Tip", value);
        signer.seal_new(&values.iter().fold(envelope, add), packet.bytes()).unwrap()
    };
    let (blob, address) = (Hash::of_blob(b"data").to_string(), by_hash(&packet));
    for values in [&["None"][..], &[&blob], &[&address], &["none", "none"]] {
        session.exchange(store(values).bytes()).error(Invalid);
    }
    for (command, argument) in [
        (Command::Get, NAME.as_bytes()),
        (Command::Ingest, sealed(1, "data").bytes()),
        (Command::Detach, packet.hash().to_string().as_bytes()),
    ] {
        let reply = session.exchange(&session.request_if(command, argument, IfTip::None));
        assert!(reply.error(Invalid).contains("If-Tip"), "{command}");
    }
    session.lacks(&packet);
    assert_eq!(session.exchange(store(&["none"]).bytes()).rows(), hashes(&packet));
}

#[test]
fn websocket_takes_it_and_an_http_message_is_refused() {
    let binds = ["tcp+127.0.0.1:0", "ws+127.0.0.1:0", "http+127.0.0.1:0"];
    let server = Server::launch().binds(&binds).start();
    let (first, second) = (dated(1, "one"), sealed(2, "two"));
    let mut session = server.ws().login(server.ring0_identity());
    assert!(session.hello().has_extension(IfTip::EXTENSION));
    session.follow(&first, IfTip::None);
    session.store_if(&second, IfTip::None).error(Conflict);

    // A message takes neither STORE nor ADD, and INGEST must not write regardless.
    set_policy(&server, "anyone", &["rwl //u/"]);
    for (command, argument) in [
        (Command::Store, &second.bytes()[..]),
        (Command::Add, &input("", "two")),
        (Command::Ingest, second.bytes()),
    ] {
        let request = Envelope::Message.request_if(command, argument, is(&first), &key("any"));
        server.http().exchange(&request.unwrap()).error(Invalid);
    }
    session.lacks(&second);
    session.follow(&second, is(&first));
}

#[test]
fn the_local_endpoint_takes_it_in_a_null_packet() {
    let folder = tempfile::tempdir().unwrap();
    let via = format!("local+{}/local.sock", folder.path().display());
    let server = Server::launch().binds(&["tcp+127.0.0.1:0", &via]).start();
    let mut local = Session::unix(server.via(Scheme::Local).path().unwrap());
    assert!(local.exchange(HELLO_REQUEST).hello().has_extension(IfTip::EXTENSION));
    let mut store_if = |packet: &Packet, if_tip: IfTip| {
        let headers = [("API", Command::Store.api()), ("If-Tip", &if_tip.to_string())];
        local.exchange(&NullPacket::encode(&headers, packet.bytes()).unwrap())
    };
    let (first, second) = (dated(1, "one"), dated(2, "two"));
    assert_eq!(store_if(&first, IfTip::None).rows(), hashes(&first));
    store_if(&second, IfTip::None).error(Conflict);
    assert_eq!(store_if(&second, is(&first)).rows(), hashes(&second));
}
