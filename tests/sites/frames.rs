//! HTTP/2's bounds, with frames that a library would not send.

use std::io::{Read, Write};

use crate::certificates::{Authority, TlsStream};
use crate::site::{HOST, deploy_folder, get};
use crate::support::{Server, noise};
use crate::tool::{folder, write};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const CONTINUATION: u8 = 9;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const REFUSED_STREAM: u32 = 7;
const CANCEL: u32 = 8;
const ENHANCE_YOUR_CALM: u32 = 11;

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload]
        .concat()
}

/// In HPACK: GET, https, and a path and an authority as literals.
fn block(path: &str) -> Vec<u8> {
    [&[0x82, 0x87, 4, path.len() as u8], path.as_bytes(), &[1, HOST.len() as u8], HOST.as_bytes()]
        .concat()
}

fn request(number: u32, path: &str) -> Vec<u8> {
    frame(HEADERS, END_STREAM | END_HEADERS, 2 * number + 1, &block(path))
}

struct Peer(TlsStream);

impl Peer {
    /// `window` is that of each stream.
    fn open(authority: &Authority, server: &Server, window: u32) -> Self {
        let mut peer = Self(authority.connect(server, HOST, &["h2"]));
        let settings = frame(SETTINGS, 0, 0, &[&[0, 4][..], &window.to_be_bytes()].concat());
        peer.send(&[&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &settings].concat());
        peer.next_of(SETTINGS).unwrap();
        peer.send(
            &[frame(SETTINGS, 1, 0, b""), frame(WINDOW_UPDATE, 0, 0, &(1u32 << 30).to_be_bytes())]
                .concat(),
        );
        peer
    }

    /// The server may have gone.
    fn send(&mut self, bytes: &[u8]) {
        let _ = self.0.write_all(bytes);
    }

    /// The payload of the next frame of this kind. `None` at the end of the connection.
    fn next_of(&mut self, kind: u8) -> Option<Vec<u8>> {
        loop {
            let mut head = [0; 9];
            if let Err(error) = self.0.read_exact(&mut head) {
                assert_ne!(
                    error.kind(),
                    std::io::ErrorKind::WouldBlock,
                    "the server keeps the connection"
                );
                return None;
            }
            let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
            self.0.read_exact(&mut payload).unwrap();
            if head[3] == kind {
                return Some(payload);
            }
        }
    }

    fn reason_of(&mut self, kind: u8) -> u32 {
        let (payload, start) = (self.next_of(kind).unwrap(), if kind == GOAWAY { 4 } else { 0 });
        u32::from_be_bytes(payload[start..start + 4].try_into().unwrap())
    }
}

fn start(flags: &[&str]) -> (Authority, Server) {
    let (authority, site) = (Authority::new(), folder(&[("index.html", "page")]));
    let server = authority.launch(flags).start();
    write(site.path(), "large", noise(1, 4 << 20));
    deploy_folder(&server, site.path(), &[]);
    (authority, server)
}

#[test]
fn streams_past_the_bound_are_refused_and_those_that_stall_are_reset() {
    let (authority, server) = start(&["--request-time=2s"]);
    let mut peer = Peer::open(&authority, &server, 0);
    peer.send(&(0..129).flat_map(|number| request(number, "/large")).collect::<Vec<_>>());
    assert_eq!(peer.reason_of(RST_STREAM), REFUSED_STREAM);
    (0..128).for_each(|_| assert_ne!(peer.reason_of(RST_STREAM), REFUSED_STREAM));
}

#[test]
fn resets_end_the_connection_whether_they_come_at_once_or_one_by_one() {
    let (authority, server) = start(&[]);
    let reset = |number: u32| frame(RST_STREAM, 0, 2 * number + 1, &CANCEL.to_be_bytes());
    let mut peer = Peer::open(&authority, &server, 0);
    peer.send(
        &(0..1000)
            .flat_map(|number| [request(number, "/large"), reset(number)].concat())
            .collect::<Vec<_>>(),
    );
    assert_eq!(peer.reason_of(GOAWAY), ENHANCE_YOUR_CALM);

    let mut peer = Peer::open(&authority, &server, 0);
    let answered = (0..1000).take_while(|&number| {
        peer.send(&request(number, "/large"));
        peer.next_of(HEADERS).inspect(|_| peer.send(&reset(number))).is_some()
    });
    assert!((500..600).contains(&answered.count()));
    assert_eq!(get(&server, "/"), "200 page");
}

#[test]
fn a_head_that_is_too_long_is_refused_and_one_without_an_end_is_cut_off() {
    let (authority, server) = start(&[]);
    let header = [&[0, 1, b'x', 100][..], &[b'y'; 100]].concat();
    let mut peer = Peer::open(&authority, &server, 65_535);
    peer.send(&frame(
        HEADERS,
        END_STREAM | END_HEADERS,
        1,
        &[block("/"), header.repeat(101)].concat(),
    ));
    assert!(peer.next_of(DATA).unwrap().starts_with(b"The head is longer than"));
    peer.send(&frame(HEADERS, END_STREAM, 3, &block("/")));
    peer.send(&frame(CONTINUATION, 0, 3, &header.repeat(100)).repeat(12));
    assert_ne!(peer.reason_of(GOAWAY), 0);
}

#[test]
fn an_idle_connection_is_told_to_go() {
    let (authority, server) = start(&["--idle-time=1s"]);
    let mut peer = Peer::open(&authority, &server, 65_535);
    peer.send(&request(0, "/"));
    assert_eq!(peer.next_of(DATA).unwrap(), b"page");
    assert_eq!(peer.reason_of(GOAWAY), 0);
    assert_eq!(peer.next_of(DATA), None);
}

#[test]
fn peers_that_ask_for_much_and_read_nothing_take_little_memory() {
    let (authority, server) = start(&[]);
    assert_eq!(get(&server, "/"), "200 page");
    let before = server.peak_memory();
    let peers = Vec::from_iter((0..20).map(|_| {
        let mut peer = Peer::open(&authority, &server, 1 << 30);
        peer.send(&(0..128).flat_map(|number| request(number, "/large")).collect::<Vec<_>>());
        peer.next_of(DATA).unwrap();
        peer
    }));
    assert_eq!(get(&server, "/"), "200 page");
    let grown = server.peak_memory() - before;
    assert!(grown < 96 << 20, "{} peers took {grown} bytes", peers.len());
}
