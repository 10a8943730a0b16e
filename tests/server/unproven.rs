//! Large requests whose heads bear a member's signature, and may be anybody's.

use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;

use hppr::packet::Packet;
use hppr::wire::Command;
use hppr::wire::RefusalKind::{Forbidden, Invalid, NotFound};

use crate::support::{
    Http, Server, Session, eventually, hashes, key, member, message, noise, plex, seal, version,
};

fn start(args: &[&str]) -> Server {
    let server = Server::start_with(args);
    server.ring0().make_group("lab", &["rwl //lab/"], &member("author"));
    server
}

/// `packet` under the signer, the signature and the Plex hash of the Seal `public`.
fn with_seal_of(public: &Packet, packet: &[u8]) -> Vec<u8> {
    let seal_len = |bytes| memchr::memchr_iter(b'\n', bytes).nth(3).unwrap();
    [&public.bytes()[..seal_len(public.bytes())], &packet[seal_len(packet)..]].concat()
}

fn forged_store(stranger: &Session<TcpStream>, packet: &Packet) -> Vec<u8> {
    let public = seal("//lab/a//public", "");
    with_seal_of(&public, &stranger.request(Command::Store, packet.bytes()))
}

#[test]
fn forged_heads_take_no_room_from_writers() {
    // Nothing below may wait for a time-out.
    let server = start(&["--buffer-bytes", "160MiB", "--request-time", "1h"]);
    let large = seal("//lab/a//k", noise(1, 30 << 20));
    let post = Http::request(
        "",
        &message(Command::Ingest, with_seal_of(&seal("//lab/a//p", ""), large.bytes())),
    );
    let stalled = [(); 3].map(|()| {
        let (mut stranger, mut http) = (server.in_group("lab", "stranger"), server.http());
        // This proves the stranger's own key, and no other.
        stranger.get("//u/a//k").error(NotFound);
        // More than the sockets hold, so the server has judged the head.
        stranger.send(&forged_store(&stranger, &large)[..20 << 20]);
        http.send(&post[..20 << 20]);
        (stranger, http)
    });
    let mut honest = server.in_group("lab", "author");
    honest.store(&large);
    honest.store(&plex("//lab/a//second", noise(2, 30 << 20)));
    let added = server.ring0().add([b"Key: added\n\n", large.data()].concat()).rows();
    assert_eq!(added[1], hashes(&large)[2]);
    honest.get("//lab/a//k").is(&large);
    drop(stalled);
}

#[test]
fn a_head_is_audited_under_a_name_only_once_the_session_has_proven_it() {
    let server = start(&[]);
    let mut audit = server.ring0().audit("command=STORE").unwrap();
    let mut next = || {
        let record: serde_json::Value = serde_json::from_str(&audit.line()).unwrap();
        ["principal", "target", "result"].map(|name| record[name].as_str().unwrap().to_owned())
    };
    let [allowed, denied] = ["//lab/a//k", "//x/a//k"].map(|name| plex(name, noise(1, 200_000)));
    let mut stranger = server.in_group("lab", "stranger");
    stranger.exchange(&forged_store(&stranger, &denied)).error(Forbidden);
    assert_eq!(next(), ["", &version(&denied), "FORBIDDEN"]);
    stranger.exchange(&forged_store(&stranger, &allowed)).fatal(Invalid);
    server.ring0().get("//lab/a//k").error(NotFound);

    // A signed HELLO is good on any session, so it proves nothing.
    let (mut honest, mut stranger) =
        (server.in_group("lab", "author"), server.in_group("lab", "stranger"));
    stranger.exchange(&honest.request(Command::Hello, "")).hello();
    stranger.exchange(&forged_store(&stranger, &denied)).error(Forbidden);
    assert_eq!(next()[0], "");

    let name = format!("ring2:lab|{}", key("author").verifier());
    honest.store(&allowed);
    assert_eq!(next(), [&name, &version(&allowed), "ok"]);
    honest.try_store(&denied).error(Forbidden);
    assert_eq!(next(), [&name, &version(&denied), "FORBIDDEN"]);
}

#[test]
fn a_first_request_gets_through_when_forged_bodies_have_used_up_their_disk_space() {
    // Bodies get 480 MiB as they arrive, and 160 more in one piece each.
    let server = start(&["--buffer-bytes", "160MiB", "--request-time", "1h"]);
    let large = plex("//lab/a//k", vec![1; 31 << 20]);
    let forged = forged_store(&server.in_group("lab", "stranger"), &large);
    let stalled = [(); 16].map(|()| {
        let mut stranger = server.in_group("lab", "stranger");
        let request = stranger.request(Command::Store, "");
        // Each head must name its own session.
        let key_line = |bytes: &[u8]| {
            let start = memchr::memmem::find(bytes, b"\nKey: ").unwrap();
            start..start + 1 + memchr::memchr(b'\n', &bytes[start + 1..]).unwrap()
        };
        let line = key_line(&forged);
        stranger.send(&[&forged[..line.start], &request[key_line(&request)]].concat());
        stranger.send(&forged[line.end..30 << 20]);
        stranger
    });
    let file_bytes = || -> u64 {
        let open = std::fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap().flatten();
        let files = open.flat_map(|file| std::fs::metadata(file.path()));
        files.filter(|file| file.is_file() && file.nlink() == 0).map(|file| file.len()).sum()
    };
    eventually(480 << 20, file_bytes);
    server.in_group("lab", "author").store(&large);
    drop(stalled);
    eventually(0, file_bytes);
}
