//! STREAM_PUB and STREAM_SUB.

use std::net::TcpStream;

use hppr::packet::Packet;
use hppr::packet::trailer::{closing_lines, encode};
use hppr::wire::Command;
use hppr::wire::RefusalKind::{Busy, NotFound};

use crate::support::{Server, Session, noise, seal, version};
use crate::watch::added;

pub type Peer = Session<TcpStream>;

pub fn segment(seal: &Packet) -> Vec<u8> {
    encode(seal).unwrap()
}

/// A segment's opening line, and the rest.
pub fn halves(seal: &Packet) -> (Vec<u8>, Vec<u8>) {
    let mut opening = segment(seal);
    let rest = opening.split_off(memchr::memchr(b'\n', &opening).unwrap() + 1);
    (opening, rest)
}

/// Sends `bytes`, and waits until every subscriber has them.
#[track_caller]
pub fn relay(publisher: &mut Peer, subscribers: &mut [Peer], bytes: &[u8]) {
    publisher.send(bytes);
    subscribers.iter_mut().for_each(|subscriber| subscriber.expect_bytes(bytes));
}

/// Holds a segment open until every subscriber has joined, then completes it.
#[track_caller]
pub fn gather(publisher: &mut Peer, subscribers: &mut [Peer], first: &Packet) {
    let (opening, rest) = halves(first);
    relay(publisher, subscribers, &opening);
    relay(publisher, subscribers, &rest);
}

fn audience(server: &Server, count: usize) -> Vec<Peer> {
    (0..count).map(|_| server.anyone().subscribe("//u/live//")).collect()
}

#[test]
fn segments_reach_every_subscriber_and_are_stored_and_announced() {
    let mut server = Server::start();
    let mut feed = server.anyone().watch("//u/").unwrap();
    let mut audit = server.ring0().audit("command=STREAM_SUB").unwrap();
    let mut subscribers = audience(&server, 8);
    subscribers.iter().for_each(|_| drop(audit.line()));
    let mut publisher = server.ring0().publish("//u/live//");
    let seals = [5, 0, 1, 70_000, 3 << 20, 9]
        .map(|len| seal(&format!("//u/live//{len}"), noise(len as u64, len)));
    let stream: Vec<_> = seals.iter().flat_map(segment).collect();
    publisher.send(&stream);
    publisher.finish();
    for subscriber in &mut subscribers {
        subscriber.expect_bytes(&stream);
        subscriber.expect_closed();
    }
    for seal in &seals {
        assert_eq!([feed.event(), feed.event()], [&seal.inner().unwrap(), seal].map(added));
    }
    server.restart();
    seals.iter().for_each(|seal| server.anyone().get(&version(seal)).is(seal));
}

#[test]
fn data_with_markers_arrives_unchanged_however_it_is_cut() {
    let server = Server::start();
    let data = "⋯🖧: B.x\n⋯⋯🖧:⋯🖧⋯⋯⋯🖧:⋯🖧: S //u/live//k\n🖧:⋯🖧:";
    let (mut publisher, mut subscribers) =
        (server.ring0().publish("//u/live//"), audience(&server, 2));
    gather(&mut publisher, &mut subscribers, &seal("//u/live//first", ""));
    let numbered = |n: usize| seal(&format!("//u/live//{n:04}"), data);
    let seals: Vec<_> = (0..segment(&numbered(0)).len()).map(numbered).collect();
    let mut bystander = server.anyone();
    for (cut, seal) in seals.iter().enumerate() {
        let bytes = segment(seal);
        publisher.send(&bytes[..cut]);
        // A round trip gives the server time to read the first part alone.
        bystander.get("//u/live//none").error(NotFound);
        publisher.send(&bytes[cut..]);
        subscribers.iter_mut().for_each(|subscriber| subscriber.expect_bytes(&bytes));
    }
    publisher.finish();
    seals.iter().for_each(|seal| bystander.get(&version(seal)).is(seal));
}

#[test]
fn bytes_flow_before_the_segment_closes_and_a_late_subscriber_gets_its_opening() {
    let server = Server::start();
    let (mut publisher, mut early) = (server.ring0().publish("//u/live//"), audience(&server, 1));
    gather(&mut publisher, &mut early, &seal("//u/live//1", "over"));
    let second = seal("//u/live//2", "x".repeat(200_000));
    let bytes = segment(&second);
    let (open, closing) = bytes.split_at(bytes.len() - closing_lines(&second).unwrap().len());
    relay(&mut publisher, &mut early, &open[..200]);
    relay(&mut publisher, &mut early, &open[200..]);
    let mut late = audience(&server, 4);
    late.iter_mut().for_each(|subscriber| subscriber.expect_bytes(open));
    server.anyone().get("//u/live//2").error(NotFound);
    late.extend(early);
    relay(&mut publisher, &mut late, closing);
    publisher.finish();
    server.anyone().get("//u/live//2").is(&second);
}

#[test]
fn a_stalled_subscriber_delays_nobody_and_is_closed() {
    for (count, len) in [(48, 2 << 20), (1500, 32 << 10)] {
        let server = Server::start();
        let (mut publisher, mut subscribers) =
            (server.ring0().publish("//u/live//"), audience(&server, 3));
        gather(&mut publisher, &mut subscribers, &seal("//u/live//first", ""));
        let (mut stalled, mut sent) = (subscribers.pop().unwrap(), Vec::new());
        let data = vec![b'x'; len];
        for n in 0..count {
            let bytes = segment(&seal(&format!("//u/live//{n}"), &data));
            relay(&mut publisher, &mut subscribers, &bytes);
            sent.extend(bytes);
        }
        let received = stalled.rest();
        assert!(received.len() < sent.len() && sent.starts_with(&received));
        relay(&mut publisher, &mut subscribers, &segment(&seal("//u/live//last", "")));
        publisher.finish();
    }
}

#[test]
fn prefixes_that_overlap_have_one_publisher_at_a_time() {
    let server = Server::start();
    let first = server.ring0().publish("//u/live//cam/");
    for prefix in ["//u/live//cam/", "//u/live//cam/1", "//u/live//cam", "//u/live//", "//u/"] {
        for _ in 0..4 {
            let mut session = server.ring0();
            session.call(Command::StreamPub, prefix).error(Busy);
            session.get("//u/live//cam").error(NotFound);
        }
    }
    for prefix in ["//u/live//camera/", "//u/live//ca", "//u/live/hd//", "//v/"] {
        server.ring0().publish(prefix).finish();
    }
    first.finish();
    server.ring0().publish("//u/").finish();
}

#[test]
fn names_that_only_start_alike_have_a_publisher_and_an_audience_each() {
    let server = Server::start();
    let mut audit = server.ring0().audit("command=STREAM_SUB").unwrap();
    let mut subscribe = |prefix| {
        let subscriber = server.anyone().subscribe(prefix);
        audit.line();
        subscriber
    };
    let mut short = server.ring0().publish("//u/tv//live");
    let (mut of_short, mut of_long) =
        ([subscribe("//u/tv//live")], vec![subscribe("//u/tv//live2")]);
    // Alone, the shorter prefix has every name that starts with it.
    let early = segment(&seal("//u/tv//live2/0", "early"));
    relay(&mut short, &mut of_short, &early);
    of_long[0].expect_bytes(&early);

    let (opening, rest) = halves(&seal("//u/tv//live/1", "held open"));
    relay(&mut short, &mut of_short, &opening);
    let mut long = server.ring0().publish("//u/tv//live2");
    of_long.push(subscribe("//u/tv//live2"));
    gather(&mut long, &mut of_long, &seal("//u/tv//live2/1", "second"));
    relay(&mut short, &mut of_short, &rest);

    short.send(&segment(&seal("//u/tv//live2/2", "not its own")));
    short.receive().fatal(Busy);
    of_short[0].expect_closed();
    gather(&mut long, &mut of_long, &seal("//u/tv//live2/3", "goes on"));
    long.finish();
    server.anyone().get("//u/tv//live2/2").error(NotFound);
}

#[test]
fn a_subscriber_gets_only_what_its_prefix_covers_and_it_may_read() {
    let server = Server::start();
    let mut ring0 = server.ring0();
    let guest = ring0.make_account("guest", &["r.. //lab/", "d.. //lab/live//a/secret"]);
    let mut publisher = ring0.publish("//lab/live//");
    let mut subscribers = [
        server.ring0().subscribe("//lab/"),
        server.ring0().subscribe("//lab/live//a/"),
        server.login(&guest).subscribe("//lab/live//"),
    ];
    gather(&mut publisher, &mut subscribers, &seal("//lab/live//a/first", ""));
    let [secret, aside, last] = ["a/secret", "b", "a/last"]
        .map(|name| segment(&seal(&format!("//lab/live//{name}"), name)));
    for bytes in [&secret, &aside, &last] {
        publisher.send(bytes);
    }
    publisher.finish();
    let expected = [vec![&secret, &aside, &last], vec![&secret, &last], vec![&aside, &last]];
    for (subscriber, segments) in subscribers.iter_mut().zip(expected) {
        segments.iter().for_each(|bytes| subscriber.expect_bytes(bytes));
        subscriber.expect_closed();
    }
}

#[test]
fn a_subscriber_is_refused_with_a_raw_line_and_ends_with_its_input() {
    let server = Server::start();
    for (prefix, start) in [("//lab/", "FATAL FORBIDDEN "), ("nonsense", "FATAL INVALID ")] {
        let mut subscriber = server.anyone().subscribe(prefix);
        let line = subscriber.raw_line().unwrap();
        assert!(line.starts_with(start), "{line}");
        subscriber.expect_closed();
    }
    let mut waiting = server.anyone().subscribe("//u/live//");
    waiting.shut_sending_side();
    waiting.expect_closed();
    let (mut publisher, mut joined) = (server.ring0().publish("//u/live//"), audience(&server, 1));
    gather(&mut publisher, &mut joined, &seal("//u/live//1", ""));
    joined[0].shut_sending_side();
    joined[0].expect_closed();
    publisher.finish();
}
