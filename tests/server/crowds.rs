//! The server's memory under thousands of idle or hostile connections.

use std::io::Write;

use hppr::wire::{Command, HELLO_REQUEST};

use crate::support::{Identity, Server, allow_many_sockets, key, noise, plex};

#[test]
fn ten_thousand_idle_connections_cost_under_32_kib_each() {
    const COUNT: usize = 10_000;
    allow_many_sockets(COUNT);
    let (server, packet) = (Server::start(), plex("//u/a//k", noise(1, 1024)));
    server.ring0().store(&packet);
    let before = server.peak_memory();
    let connect = |number: usize| {
        let mut session = server.tcp().login(Identity::ring1("anyone", key("reader")));
        if number.is_multiple_of(10) {
            session.get("//u/a//k").is(&packet);
        }
        session
    };
    let mut idle: Vec<_> = (0..COUNT).map(connect).collect();
    let each = (server.peak_memory() - before) / COUNT;
    println!("{each} bytes for each idle connection");
    assert!(each < 32 << 10, "{each} bytes each");
    idle[1].get("//u/a//k").is(&packet);
}

#[test]
fn stalled_senders_and_deaf_readers_keep_the_server_below_1_gib() {
    allow_many_sockets(2000);
    let server = Server::start();
    let (small, large) =
        (plex("//u/a//small", noise(1, 60_000)), plex("//u/a//large", vec![1; (32 << 20) - 1000]));
    let mut ring0 = server.ring0();
    ring0.store(&small);
    ring0.store(&large);

    // Only a head has to be signed, so one that claims a large body is cheap to make.
    let mut senders: Vec<_> = (0..1000)
        .map(|number| if number % 2 == 0 { server.ring0() } else { server.anyone() })
        .collect();
    for (number, sender) in senders.iter_mut().enumerate() {
        // Only a session that has proven its signer is given memory.
        if number % 4 == 0 {
            sender.list("//").rows();
        }
        let request = sender.request(Command::Store, &large.bytes()[..8000]);
        let text = String::from_utf8(request).unwrap().replacen(
            "Data-Length: 8000",
            &format!("Data-Length: {}", large.bytes().len()),
            1,
        );
        sender.send(text.as_bytes());
        sender.stream.set_nonblocking(true).unwrap();
    }
    let mut readers: Vec<_> = (0..1000).map(|_| server.anyone()).collect();
    for (number, reader) in readers.iter_mut().enumerate() {
        rustix::net::sockopt::set_socket_recv_buffer_size(&reader.stream, 4096).unwrap();
        let requests =
            reader.request(Command::Get, ["//u/a//small", "//u/a//large"][number % 2]).repeat(200);
        reader.stream.set_nonblocking(true).unwrap();
        assert!(reader.stream.write(&requests).unwrap() > 0);
    }
    // The first twenty send nearly all of their body, and the rest trickle.
    let piece = vec![1; 300_000];
    for _ in 0..100 {
        for (number, sender) in senders.iter_mut().enumerate() {
            let _ = sender.stream.write(&piece[..if number < 20 { piece.len() } else { 1 }]);
        }
        server.tcp().exchange(HELLO_REQUEST).hello();
    }

    server.anyone().get("//u/a//small").is(&small);
    server.ring0().store(&plex("//u/a//new", "a small write needs no lease"));
    println!("the peak is {} MiB", server.peak_memory() >> 20);
    assert!(server.peak_memory() < 1 << 30, "{} MiB", server.peak_memory() >> 20);
}
