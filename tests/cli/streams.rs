//! Live streams, against the real server and against one that lies.

use std::io::{self, BufReader, Read, Write};
use std::process::Stdio;
use std::time::Duration;

use hppr::client::{Delivery, Error, Publisher, StreamOptions, SubscribeOptions, Subscriber};
use hppr::packet::{Packet, trailer};
use hppr::wire::{RefusalKind, Scheme, Via};

use crate::library::ring0;
use crate::mock::{client, hello, listen, ok, read_packet, refusal};
use crate::support::{PATIENCE, Server, key, noise, seal, wait_for};
use crate::tool::{self, Tool, anyone, hppr};

const PREFIX: &str = "//u/live//cam/";

fn publish(client: hppr::client::Client) -> Result<Publisher, Error> {
    client.stream_pub(&PREFIX.parse().unwrap(), key("author"), &StreamOptions::default())
}

fn subscribe(via: &Via, unverified: bool) -> Subscriber {
    let mut options = SubscribeOptions::default();
    options.unverified = unverified;
    client(via).stream_sub(&PREFIX.parse().unwrap(), &options).unwrap()
}

fn stored(server: &Server) -> Vec<Vec<u8>> {
    let mut client = ring0(server);
    let mut tips = client.tips(&PREFIX.parse().unwrap()).unwrap_or_default();
    tips.retain(|tip| tip.signer.is_some());
    tips.sort_by_key(|tip| tip.coordinate.to_string());
    tips.into_iter().map(|tip| client.get(&tip.into()).unwrap().data().into()).collect()
}

fn stream_pub(server: &Server, flags: &[&str]) -> Tool {
    let secret = key("author").reveal();
    tool::ring0(server, &[&["stream-pub", "--key", &secret, PREFIX], flags].concat())
}

/// Answers the first request with `first`, a byte at a time. With `last`, it sends that once the
/// client has finished writing. Then it closes.
fn mock(first: impl Into<Vec<u8>>, last: Option<Vec<u8>>) -> Via {
    let first = first.into();
    listen(Scheme::Tcp, move |mut stream| {
        stream.set_nodelay(true).unwrap();
        let mut input = BufReader::new(stream.try_clone().unwrap());
        read_packet(&mut input);
        stream.write_all(&hello()).unwrap();
        read_packet(&mut input);
        first.chunks(1).try_for_each(|byte| stream.write_all(byte)).ok();
        if let Some(last) = &last {
            io::copy(&mut input, &mut io::sink()).and_then(|_| stream.write_all(last)).ok();
        }
    })
}

fn segment(coordinate: &str, data: &str) -> String {
    String::from_utf8(trailer::encode(&seal(coordinate, data)).unwrap()).unwrap()
}

fn stream_sub(stream: &str, flags: &[&str]) -> Tool {
    hppr(&[&["--via", &mock(stream, None).to_string(), "stream-sub", PREFIX], flags].concat())
}

#[test]
fn data_flows_before_its_segment_closes_and_is_durable_after_finish() {
    let server = Server::start();
    let mut publisher = publish(ring0(&server)).unwrap();
    let second = publish(ring0(&server)).unwrap_err();
    assert_eq!(second.refusal_kind(), Some(RefusalKind::Busy));
    publisher.send(b"!").unwrap();
    let mut subscriber = subscribe(server.via(Scheme::Tcp), true);
    assert_eq!(subscriber.next_within(PATIENCE).unwrap(), Some(Delivery::Unverified(b"!".into())));
    assert_eq!(subscriber.next_within(Duration::ZERO).unwrap(), None);
    let data = ["⋯🖧: B⋯⋯🖧:".as_bytes(), &noise(1, 1 << 20), "⋯".as_bytes()].concat();
    data[..30].chunks(1).for_each(|byte| publisher.send(byte).unwrap());
    publisher.write_all(&data[30..]).unwrap();
    publisher.finish().unwrap();
    let heard: Vec<Packet> = subscriber.map(Result::unwrap).collect();
    let heard: Vec<_> = heard.iter().map(Packet::data).collect();
    assert!(heard.concat() == [b"!", &data[..]].concat());
    assert!(stored(&server) == heard);
}

#[test]
fn the_tool_cuts_by_size_and_a_second_run_sorts_after_the_first() {
    let server = Server::start();
    for input in ["abcdefghij", "", "klmn"] {
        stream_pub(&server, &["--segment-size", "4", "--segment-time", "600"]).input(input).bytes();
    }
    assert_eq!(stored(&server), ["abcd", "efgh", "ij", "klmn"].map(str::as_bytes));
    let secret = key("author").reveal();
    anyone(&server, &["stream-pub", "--key", &secret, PREFIX]).fails(4, &["FORBIDDEN"]);
    anyone(&server, &["stream-pub", "--key", &secret, "//u/"]).fails(1, &["an API"]);
    anyone(&server, &["stream-sub", "//private/live//"]).fails(4, &["FORBIDDEN"]);
}

#[test]
fn the_tool_cuts_by_time_and_notices_a_lost_server_while_its_input_is_silent() {
    let mut server = Server::start();
    let mut tool = stream_pub(&server, &["--segment-time", "0.05"]);
    let mut child = tool.0.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    input.write_all("a⋯".as_bytes()).unwrap();
    wait_for("the segments", || (stored(&server).concat() == "a⋯".as_bytes()).then_some(()));
    server.kill();
    assert_eq!(wait_for("the tool to end", || child.try_wait().unwrap()).code(), Some(5));
}

#[test]
fn a_publisher_that_dies_fails_the_subscriber() {
    let server = Server::start();
    let mut publisher = publish(ring0(&server)).unwrap();
    publisher.send(b"half").unwrap();
    let mut tool = anyone(&server, &["stream-sub", "--unverified", PREFIX]);
    let mut child = tool.0.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut early = [0; 4];
    child.stdout.as_mut().unwrap().read_exact(&mut early).unwrap();
    drop(publisher);
    let output = child.wait_with_output().unwrap();
    assert_eq!((&early, output.status.code()), (b"half", Some(6)));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cut short"));
    assert!(stored(&server).is_empty());
}

#[test]
fn nothing_of_a_mock_servers_bad_segment_is_written() {
    let (good, next) = (segment("//u/live//cam/1", "good"), segment("//u/live//cam/2", "next"));
    let forged = {
        // Every hash is right, and the signature is another Seal's.
        let [ours, other] = ["next", "other"].map(|data| seal("//u/live//cam/2", data));
        let text = |packet: &Packet| String::from_utf8(packet.bytes().to_vec()).unwrap();
        let lines = |packet| text(packet).split_inclusive('\n').map(String::from).collect();
        let (mut lines, other): (Vec<_>, Vec<_>) = (lines(&ours), lines(&other));
        lines[2] = other[2].clone();
        let digest = blake3::hash(lines[1..].concat().as_bytes()).into();
        lines[0] = format!("🖧: {}\n", hppr::packet::Hash { digest, ..ours.hash() });
        let packet = Packet::parse(lines.concat()).unwrap();
        String::from_utf8(trailer::encode(&packet).unwrap()).unwrap()
    };
    for (bad, status, words) in [
        (next.replace("\nnext", "\nnexT"), 6, "hash"),
        (forged, 6, "signature"),
        (next.replacen("cam/2", "cam/3", 1), 6, "opening line"),
        (segment("//u/live//camera", "next"), 6, "not under"),
        (next[..next.len() - 1].into(), 6, "cut short"),
        (next[..12].into(), 6, "cut short"),
        ("what\n".into(), 6, "does not open"),
        ("FATAL BUSY too slow\n".into(), 4, "FATAL BUSY too slow"),
        ("FATAL BUSY no line end".into(), 4, "no line end"),
        (String::from_utf8(refusal("ERROR UNAUTHORIZED who")).unwrap(), 4, "UNAUTHORIZED"),
    ] {
        let output = stream_sub(&format!("{good}{bad}"), &[]).exits(status);
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(output.stdout == b"good" && stderr.contains(words), "{bad}: {output:?}");
    }
}

#[test]
fn a_mock_stream_is_written_once_and_only_from_the_required_signer() {
    let stream = segment("//u/live//cam/1", "FATAL a\n⋯🖧:") + &segment("//u/live//cam/2", "b");
    let [author, other] = ["author", "other"].map(|name| key(name).verifier().to_string());
    for mode in [&[][..], &["--unverified"]] {
        let from = |signer| stream_sub(&stream, &[mode, &["--require-signer", signer]].concat());
        assert_eq!(from(&author).text(), "FATAL a\n⋯🖧:b");
        assert_eq!(from(&other).exits(6).stdout, b"");
    }
    let mut cut = subscribe(&mock(&stream.as_bytes()[..stream.len() - 1], None), false);
    assert!(matches!((cut.next(), cut.next()), (Some(Ok(_)), Some(Err(Error::CutShort(_))))));
    assert!(cut.next().is_none() && cut.next_within(Duration::ZERO).is_err());
}

#[test]
fn only_a_mock_servers_second_ok_finishes_a_stream() {
    let finish = |last: Vec<u8>| {
        let mut publisher = publish(client(&mock(ok("OK"), Some(last)))).unwrap();
        publisher.send(b"data").unwrap();
        publisher.finish()
    };
    finish(ok("OK")).unwrap();
    // After a bare close it asks for the last segment's head, and gets this mock's OK.
    assert!(finish(Vec::new()).unwrap_err().is_unverified());
    assert!(finish(ok("NO")).unwrap_err().is_unverified());
    let full = finish(refusal("FATAL INTERNAL the disk is full")).unwrap_err();
    assert_eq!(full.refusal_kind(), Some(RefusalKind::Internal));

    let via = mock([ok("OK"), refusal("FATAL FORBIDDEN no more")].concat(), None);
    let mut publisher = publish(client(&via)).unwrap();
    let error = wait_for("the refusal", || publisher.send(&[]).err());
    assert_eq!(error.refusal_kind(), Some(RefusalKind::Forbidden));
    assert!(publisher.finish().is_err());
}
