//! The layers of a batch's requests are hashed together, and each wrong one fails alone.

use hppr::packet::{Hash, Head, Kind, PacketError};
use hppr::wire::Command;
use hppr::wire::RefusalKind::{Invalid, NotFound, Unauthorized};

use crate::support::{Identity, Server, by_hash, hashes, key, message, noise, plex, seal};

const KINDS: [Kind; 3] = [Kind::Blob, Kind::Plex, Kind::Seal];
const BATCH: usize = 5;

/// A Seal in which the layer `wrong`, and no other, has a wrong hash.
fn spoiled(seal: &[u8], wrong: Kind) -> Vec<u8> {
    let (head, mut bytes) = (Head::parse(seal).unwrap(), seal.to_vec());
    for claimed in Vec::from_iter(head.hashes()).into_iter().rev() {
        let text = format!("{claimed}\n");
        let start = memchr::memmem::find(seal, text.as_bytes()).unwrap();
        let (line, rest) = bytes[start..].split_at_mut(text.len());
        let mut hash = Hash { digest: blake3::hash(rest).into(), ..claimed };
        hash.digest[0] ^= u8::from(hash.kind == wrong);
        line.copy_from_slice(format!("{hash}\n").as_bytes());
    }
    bytes
}

fn every_case() -> impl Iterator<Item = (usize, Kind)> {
    (0..BATCH).flat_map(|place| KINDS.map(|kind| (place, kind)))
}

#[test]
fn a_wrong_hash_in_a_stored_packet_fails_that_store_alone() {
    let server = Server::start();
    let mut session = server.ring0();
    for (place, kind) in every_case() {
        let packet = |at| seal(&format!("//u/a//{place}/{kind}/{at}"), noise(0, 600 * at));
        let packets = Vec::from_iter((0..BATCH).map(packet));
        let mut arguments = Vec::from_iter(packets.iter().map(|it| it.bytes().to_vec()));
        arguments[place] = spoiled(&arguments[place], kind);
        let requests = arguments.iter().flat_map(|it| session.request(Command::Store, it));
        session.send(&Vec::from_iter(requests));
        for (at, packet) in packets.iter().enumerate() {
            let reply = session.receive();
            if at == place {
                assert_eq!(reply.error(Invalid), PacketError::WrongHash(kind).to_string());
            } else {
                assert_eq!(reply.rows(), hashes(packet));
            }
        }
        session.get(&format!("//u/a//{place}/{kind}/{place}")).error(NotFound);
    }

    // The sender is judged before its packet.
    let mut stranger = server.login(&Identity::ring1("ring0", key("stranger")));
    let argument = spoiled(seal("//u/a//k", "x").bytes(), Kind::Blob);
    stranger.call(Command::Store, argument).error(Unauthorized);
}

#[test]
fn a_wrong_hash_in_a_request_ends_its_session_after_the_answers_ahead_of_it() {
    let server = Server::start();
    for (place, kind) in every_case() {
        let mut session = server.ring0();
        let packet = |at| plex(&format!("//u/a//{place}/{kind}/{at}"), noise(0, 600 * at));
        let packets = Vec::from_iter((0..BATCH).map(packet));
        let request = |at: usize| session.request(Command::Store, packets[at].bytes());
        let mut requests = Vec::from_iter((0..BATCH).map(request));
        requests[place] = spoiled(&requests[place], kind);
        session.send(&requests.concat());
        packets[..place].iter().for_each(|it| assert_eq!(session.receive().rows(), hashes(it)));
        assert_eq!(session.receive().fatal(Invalid), PacketError::WrongHash(kind).to_string());
        session.expect_closed();
        server.ring0().get(&by_hash(&packets[place])).error(NotFound);
    }
}

#[test]
fn a_datagram_with_a_wrong_hash_is_dropped_alone() {
    let (server, packet) = (Server::launch().shards(1).start(), plex("//u/a//k", "x"));
    server.ring0().store(&packet);
    let udp = server.udp();
    // An answer to this would be a NOT_FOUND.
    let (good, other) = (message(Command::Get, "//u/a//k"), message(Command::Get, "//u/a//none"));
    udp.exchange(&good).is(&packet);
    for (place, kind) in every_case() {
        let bad = spoiled(&other, kind);
        (0..BATCH).for_each(|at| udp.send(if at == place { &bad } else { &good }));
        (1..BATCH).for_each(|_| udp.receive().is(&packet));
    }
    udp.exchange(&good).is(&packet);
}

#[test]
fn connections_that_are_ready_together_each_get_their_own_verdict() {
    let server = Server::launch().shards(1).start();
    let mut sessions = Vec::from_iter((0..BATCH).map(|_| server.ring0()));
    for (place, kind) in every_case() {
        let packet = |at| seal(&format!("//u/a//{place}/{kind}/{at}"), noise(0, 100 * at));
        let packets = Vec::from_iter((0..BATCH).map(packet));
        let mut arguments = Vec::from_iter(packets.iter().map(|it| it.bytes().to_vec()));
        arguments[place] = spoiled(&arguments[place], kind);
        // Signed first, so that they are sent close together.
        let request = |at: usize| sessions[at].request(Command::Store, &arguments[at]);
        let requests = Vec::from_iter((0..BATCH).map(request));
        sessions.iter_mut().zip(&requests).for_each(|(session, request)| session.send(request));
        for (at, session) in sessions.iter_mut().enumerate() {
            let reply = session.receive();
            if at == place {
                assert_eq!(reply.error(Invalid), PacketError::WrongHash(kind).to_string());
            } else {
                assert_eq!(reply.rows(), hashes(&packets[at]));
            }
        }
    }
}
