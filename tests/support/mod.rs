//! Starts the real `hpprd`, and speaks the protocol to it without the client library.
// Each test binary uses a different part.
#![allow(dead_code, unused_imports)]

mod admin;
mod bucket;
mod chores;
mod chromium;
mod datagrams;
mod failover;
mod feed;
mod messages;
pub mod monitor;
mod network;
mod proxy;
mod relay;
mod reply;
mod seaweed;
mod server;
mod session;
mod tcp_relay;
mod writers;
mod ws;

use std::fmt::Debug;
use std::time::{Duration, Instant};

use hppr::packet::{Packet, PlexBuilder, Tai};
use hppr::sign::SecretKey;

pub use admin::{account_part, acl, config_input, list_of, member, sealed_lines};
pub use bucket::{BucketRequest, MockBucket};
pub use chores::{chore, chore_command, damage, outcome_of, segment_bytes, segments, try_chore};
pub use chromium::Visit;
pub use datagrams::{DatagramRelay, Way};
pub use failover::{Site, await_role, has_role};
pub use feed::Feed;
pub use messages::{Http, HttpResponse, Udp, message};
pub use monitor::metric;
pub use network::{Host, Network};
pub use proxy::Proxy;
pub use relay::{item, lines, rows_after};
pub use reply::Reply;
pub use seaweed::Seaweed;
pub use server::{Exit, Launch, Server};
pub use session::{Identity, Session};
pub use tcp_relay::TcpRelay;
pub use writers::under_write_load;
pub use ws::Ws;

/// How long anything may take. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `check` gives something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Polls until `read` gives `expected`, and shows both if it never does.
#[track_caller]
pub fn eventually<T: PartialEq + Debug>(expected: T, mut read: impl FnMut() -> T) {
    let deadline = Instant::now() + PATIENCE;
    while read() != expected && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(10));
    }
    assert_eq!(read(), expected);
}

/// Waits until `server` has this Plex or Seal at its coordinate.
#[track_caller]
pub fn await_packet(server: &Server, packet: &Packet) {
    let (mut session, address) = (server.ring0(), version(packet));
    wait_for(&address, || (session.get(&address).0 == *packet.bytes()).then_some(()));
}

/// Runs a test of the async client on one thread.
pub fn on_tokio<T>(test: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime
        .block_on(async { tokio::time::timeout(2 * PATIENCE, test).await.expect("the test hangs") })
}

/// The same key for the same name.
pub fn key(name: &str) -> SecretKey {
    SecretKey::from_text(name).unwrap()
}

/// A time long past, `second` seconds after a fixed start.
pub fn tai(second: u64) -> Tai {
    Tai::from_nanos((1_700_000_000 + second) * 1_000_000_000)
}

/// A Plex in the making, dated now.
pub fn at(coordinate: &str) -> PlexBuilder {
    PlexBuilder::new(coordinate.parse().unwrap())
}

/// A Plex dated now.
pub fn plex(coordinate: &str, data: impl AsRef<[u8]>) -> Packet {
    at(coordinate).build(data.as_ref()).unwrap()
}

/// A Seal dated now, by the key named `author`.
pub fn seal(coordinate: &str, data: impl AsRef<[u8]>) -> Packet {
    key("author").seal_new(&at(coordinate), data.as_ref()).unwrap()
}

/// Bytes that look random, and are the same for the same seed.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// The address `////<hash>`.
pub fn by_hash(packet: &Packet) -> String {
    format!("////{}", packet.hash())
}

/// The versioned coordinate of a Plex or Seal.
pub fn version(packet: &Packet) -> String {
    packet.head().version().unwrap().to_string()
}

/// The rows that acknowledge storing `packet`.
pub fn hashes(packet: &Packet) -> Vec<String> {
    packet.head().hashes().map(|hash| hash.to_string()).collect()
}

/// Raises this process's limit on descriptors, which must leave room for `count` sockets.
pub fn allow_many_sockets(count: usize) {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

    let maximum = getrlimit(Resource::Nofile).maximum;
    assert!(
        maximum.is_none_or(|limit| limit > count as u64 + 2000),
        "raise `ulimit -Hn` above {count}"
    );
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
}
