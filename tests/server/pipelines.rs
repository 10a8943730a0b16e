//! Writes that are sent without waiting for their answers.

use hppr::packet::Packet;
use hppr::wire::Command;

use crate::support::{Server, allow_many_sockets, by_hash, hashes, noise, plex};

#[test]
fn an_added_manifest_waits_for_the_pieces_ahead_of_it() {
    const PIECE: usize = 1 << 20;
    let server = Server::start();
    let (mut session, mut feed) = (server.ring0(), server.anyone().watch("//u/").unwrap());
    for round in 0..10 {
        let pieces = [0, 1, 2, 3].map(|n| Packet::blob(&noise(4 * round + n, PIECE)).unwrap());
        let mut input = format!("Key: {round}\nContent-Total-Length: {}\n", 4 * PIECE);
        let mut requests = Vec::new();
        for (piece, start) in pieces.iter().zip((0..).step_by(PIECE)) {
            input += &format!("Chunk+Link: {start}..{} {}\n", start + PIECE, piece.hash());
            requests.extend(session.request(Command::Store, piece.bytes()));
        }
        requests.extend(session.request(Command::Add, input + "\n"));
        let mut reader = server.ring0();
        let reads = pieces.each_ref().map(|it| reader.request(Command::Get, by_hash(it)));
        session.send(&requests);
        assert!(feed.event().contains(&format!("//u/index//{round}/")));
        for (piece, read) in pieces.iter().zip(reads).rev() {
            reader.exchange(&read).is(piece);
        }
        (0..5).for_each(|_| drop(session.receive().rows()));
    }
}

#[test]
fn a_crowd_of_pipelined_writes_is_slowed_and_not_refused() {
    const CONNECTIONS: usize = 200;
    allow_many_sockets(CONNECTIONS);
    let server = Server::launch().shards(1).args(&["--buffer-bytes", "160MiB"]).start();
    // One packet for each connection keeps the store's own memory out of the figure.
    let crowd = Vec::from_iter((0..CONNECTIONS as u64).map(|number| {
        let (session, packet) = (server.ring0(), plex("//u/a//k", noise(number, 1000)));
        (session.request(Command::Store, packet.bytes()).repeat(128), session, packet)
    }));
    server.ring0().store(&plex("//u/a//first", ""));
    let before = server.peak_memory();
    std::thread::scope(|scope| {
        for (requests, mut session, packet) in crowd {
            scope.spawn(move || {
                session.send(&requests);
                (0..128).for_each(|_| assert_eq!(session.receive().rows(), hashes(&packet)));
            });
        }
    });
    let grown = (server.peak_memory() - before) >> 20;
    println!("the server grew by {grown} MiB");
    // The pipelined writes and the input buffers may each use 20 MiB.
    assert!(grown < 80, "{grown} MiB");
}
