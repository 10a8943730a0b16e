//! The client over WebSocket.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use hppr::client::{Client, Credential, Error, Identity, Options, StreamOptions, WatchOptions};
use hppr::wire::{Command, Scheme, Via};
use tungstenite::protocol::frame::Frame;
use tungstenite::protocol::frame::coding::{Data, OpCode};
use tungstenite::{Message, WebSocket};

use crate::mock::{self, client, listen, ok, urc};
use crate::support::{PATIENCE, Server, key, noise, plex};

/// Runs `serve` after the HELLO request has come.
fn mock(mut serve: impl FnMut(&mut WebSocket<TcpStream>) + Send + 'static) -> Via {
    listen(Scheme::Ws, move |stream| {
        let mut socket = tungstenite::accept(stream).unwrap();
        socket.read().unwrap();
        serve(&mut socket);
        while socket.read().is_ok() {}
    })
}

/// Large packets in both directions at once, a watch, and a stream that ends with a half-close.
pub fn exercise(server: &Server, via: &Via, options: &Options) {
    let connect = || {
        let credential = Credential::Key(server.ring0_key());
        let identity = Identity::Ring1 { name: "ring0".into(), credential };
        Client::connect_with(via, identity, options.clone()).unwrap()
    };
    let mut watch = connect().watch(&"//u/a//".parse().unwrap(), &WatchOptions::default()).unwrap();
    let (mut client, packet) = (connect(), plex("//u/a//large", noise(1, 8 << 20)));
    client.store(&packet).unwrap();
    let pair = [(Command::Get, &b"//u/a//large"[..]), (Command::Store, &packet.bytes()[..])];
    let replies: Vec<_> = client.call_many(pair.repeat(4)).map(Result::unwrap).collect();
    assert_eq!(replies.iter().filter(|reply| reply.packet() == Some(&packet)).count(), 4);
    assert!(watch.next_within(PATIENCE).unwrap().is_some());

    let prefix = "//u/live//".parse().unwrap();
    let mut publisher = connect().stream_pub(&prefix, key("a"), &StreamOptions::default()).unwrap();
    publisher.send(b"live").unwrap();
    publisher.finish().unwrap();
    let segment = client.tips(&prefix).unwrap().remove(0);
    assert_eq!(client.get(&urc(&segment.to_string())).unwrap().data(), b"live");
}

#[test]
fn a_session_works_in_both_directions() {
    let server = Server::launch().binds(&["ws+127.0.0.1:0"]).start();
    exercise(&server, server.via(Scheme::Ws), &Options::default());
}

#[test]
fn fragments_are_joined_and_a_ping_between_them_is_answered() {
    let via = mock(|socket| {
        let mut first = mock::hello();
        let rest = first.split_off(5);
        let part =
            |bytes, kind, last| Message::Frame(Frame::message(bytes, OpCode::Data(kind), last));
        socket.send(part(first, Data::Binary, false)).unwrap();
        socket.send(Message::Ping("there?".into())).unwrap();
        assert_eq!(socket.read().unwrap(), Message::Pong("there?".into()));
        socket.send(part(rest, Data::Continue, false)).unwrap();
        socket.send(part(Vec::new(), Data::Continue, true)).unwrap();
        socket.read().unwrap();
        socket.send(Message::binary(ok("fine"))).unwrap();
    });
    assert_eq!(client(&via).call(Command::List, b"").unwrap().data(), b"fine");
}

#[test]
fn an_interim_response_may_come_before_the_upgrade() {
    let via = listen(Scheme::Ws, |mut stream| {
        stream.write_all(b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n").unwrap();
        let mut socket = tungstenite::accept(stream).unwrap();
        for response in [mock::hello(), ok("fine")] {
            socket.read().unwrap();
            socket.send(Message::binary(response)).unwrap();
        }
        while socket.read().is_ok() {}
    });
    assert_eq!(client(&via).call(Command::List, b"").unwrap().data(), b"fine");
}

#[test]
fn endless_pings_do_not_put_off_the_time_out() {
    let via = mock(|socket| {
        while socket.send(Message::Ping("".into())).is_ok() {
            thread::sleep(Duration::from_millis(5));
        }
    });
    let mut options = Options::default();
    options.timeout = Duration::from_secs(1);
    let result = Client::connect_with(&via, Identity::Anyone, options);
    assert!(matches!(result, Err(Error::Timeout(_))), "{result:?}");
}

#[test]
fn bad_frames_and_upgrades_are_named() {
    let failure = |via| Client::connect(&via, Identity::Anyone).unwrap_err().to_string();
    for (frame, words) in [
        (&b"\x81\x01a"[..], "binary message"),
        (b"\x80\x01a", "binary message"),
        (b"\x82\x81abcde", "masked"),
        (b"\x89\x7f\xff\xff\xff\xff\xff\xff\xff\xff", "too long"),
        (b"\x88\x00", "closed"),
        (b"\x88\x01a", "half a code"),
    ] {
        let error = failure(mock(move |socket| socket.get_mut().write_all(frame).unwrap()));
        assert!(error.contains(words), "{error}");
    }
    for (status, words) in [("101 Switching", "Sec-WebSocket-Accept"), ("502 Bad", "status 502")] {
        let error = failure(listen(Scheme::Ws, move |mut stream| {
            write!(stream, "HTTP/1.1 {status}\r\n\r\n").unwrap();
            stream.read_to_end(&mut Vec::new()).ok();
        }));
        assert!(error.contains(words), "{error}");
    }
}
