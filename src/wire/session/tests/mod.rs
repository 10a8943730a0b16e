//! The tests play the server, by handing in its bytes and reading what was sent.

mod exchange;
mod feeds;
mod hello;
mod requests;
mod streams;

use std::fmt::Debug;
use std::time::{Duration, Instant};

use super::{Error, Identity, Peer, Session};
use crate::packet::{Framer, NullPacket, Packet, PlexBuilder, Tai};
use crate::sign::SecretKey;
use crate::wire::HELLO_REQUEST;

const WINDOW: usize = 4;
const TIMEOUT: Duration = Duration::from_secs(30);

fn tai() -> Tai {
    Tai::from_nanos(1_700_000_000_000_000_000)
}

fn key(name: &str) -> SecretKey {
    SecretKey::from_text(name).unwrap()
}

fn seal(name: &str, data: &[u8]) -> Packet {
    key("author").seal_new(&PlexBuilder::new(name.parse().unwrap()).tai(tai()), data).unwrap()
}

/// A Null response, which is a refusal if `data` is an error line.
fn null(data: &str) -> Vec<u8> {
    NullPacket::encode(&[], data.as_bytes()).unwrap()
}

fn hello(more: &[(&str, &str)]) -> Vec<u8> {
    NullPacket::encode(&[&[("Repo-Name", "home"), ("Session-ID", "s1")], more].concat(), b"")
        .unwrap()
}

/// The bytes of `packet` with another last byte.
fn damaged(packet: &Packet) -> Vec<u8> {
    let mut bytes = packet.bytes().to_vec();
    *bytes.last_mut().unwrap() ^= 1;
    bytes
}

#[track_caller]
fn assert_fails<T: Debug>(result: Result<T, Error>, text: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(text), "'{message}' lacks '{text}'");
}

/// A session and a clock that moves only when a test moves it.
struct Harness {
    session: Session,
    now: Instant,
}

impl Harness {
    fn new(peer: Peer) -> Self {
        let now = Instant::now();
        Self { session: Session::new(peer, WINDOW, TIMEOUT, now), now }
    }

    fn logged_in(via: &str, hello: &[u8], identity: &Identity) -> Result<Self, Error> {
        let mut harness = Self::new(Peer::new(via.parse().unwrap(), None));
        assert_eq!(harness.sent(), HELLO_REQUEST);
        harness.input(hello);
        harness.session.poll_hello()?.unwrap();
        harness.session.peer.log_in(identity).map(|()| harness)
    }

    fn open() -> Self {
        Self::logged_in("tcp+localhost", &hello(&[]), &Identity::Anyone).unwrap()
    }

    fn input(&mut self, bytes: impl AsRef<[u8]>) {
        self.session.buffers.handle_input(bytes.as_ref(), self.now);
    }

    fn end_input(&mut self) {
        self.session.buffers.handle_end(Error::closed());
    }

    /// Hands in `bytes` in pieces of `size`, and collects all that `poll` gives after each.
    fn input_in_pieces<T>(
        &mut self,
        bytes: &[u8],
        size: usize,
        mut poll: impl FnMut(&mut Session) -> Option<T>,
    ) -> Vec<T> {
        let mut results = Vec::new();
        for piece in bytes.chunks(size) {
            self.input(piece);
            results.extend(std::iter::from_fn(|| poll(&mut self.session)));
        }
        results
    }

    /// Takes all that waits to be written, in short writes.
    fn sent(&mut self) -> Vec<u8> {
        let mut sent = Vec::new();
        while let Some(bytes) = self.session.buffers.poll_transmit() {
            let count = bytes.len().min(100);
            sent.extend(&bytes[..count]);
            self.session.buffers.handle_written(count, self.now);
        }
        sent
    }

    fn sent_packets(&mut self) -> Vec<Packet> {
        let (mut sent, mut packets) = (self.sent(), Vec::new());
        while let Some(frame) = Framer::default().advance(&sent).unwrap() {
            packets.push(Packet::parse(Vec::from_iter(sent.drain(..frame.total_len()))).unwrap());
        }
        assert!(sent.is_empty());
        packets
    }

    /// The API and the argument of each request.
    fn sent_requests(&mut self) -> Vec<String> {
        let describe = |packet: &Packet| {
            let api = packet.head().plex.unwrap().api;
            format!("{api} {}", str::from_utf8(packet.data()).unwrap())
        };
        self.sent_packets().iter().map(describe).collect()
    }
}
