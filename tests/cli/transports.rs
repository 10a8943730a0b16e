//! Waiting, pipelining, retrying and framing, against servers that misbehave.

use std::cell::Cell;
use std::io::{BufRead, BufReader, Write};
use std::net::UdpSocket;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use hppr::client::{Client, ContentOptions, Error, Identity, Options};
use hppr::packet::Packet;
use hppr::wire::{Command, RefusalKind, Scheme, Via};

use crate::mock::{self, always, client, listen, ok, read_packet, refusal, urc};
use crate::support::{at, hashes, noise, plex};
use crate::tool::hppr;

fn connect(via: &Via, change: impl FnOnce(&mut Options)) -> Result<Client, Error> {
    let mut options = Options::default();
    change(&mut options);
    Client::connect_with(via, Identity::Anyone, options)
}

/// Sends the datagrams that `answer` gives for each request and its number.
fn udp(mut answer: impl FnMut(usize, Packet) -> Vec<Vec<u8>> + Send + 'static) -> Via {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let via = Via::at(Scheme::Udp, socket.local_addr().unwrap());
    thread::spawn(move || {
        let mut buffer = [0; 2048];
        for number in 0.. {
            let (length, peer) = socket.recv_from(&mut buffer).unwrap();
            for datagram in answer(number, Packet::parse(buffer[..length].to_vec()).unwrap()) {
                socket.send_to(&datagram, peer).unwrap();
            }
        }
    });
    via
}

/// Gives one response on each connection, and closes it.
fn http(response: Vec<u8>) -> Via {
    listen(Scheme::Http, move |stream| {
        let mut input = BufReader::new(&stream);
        (&mut input).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).count();
        if read_packet(&mut input).is_some() {
            (&stream).write_all(&response).unwrap();
        }
    })
}

#[test]
fn silence_ends_in_a_time_out() {
    let mute = |scheme| {
        let mut held = Vec::new();
        listen(scheme, move |stream| held.push(stream))
    };
    let half = plex("//u/a//k", "data").bytes().slice(..100);
    for via in [mute(Scheme::Tcp), mute(Scheme::Http), udp(|_, _| Vec::new()), always(half)] {
        let result = connect(&via, |options| options.timeout = Duration::from_millis(200))
            .and_then(|mut client| client.get(&urc("//u/a//k")));
        assert!(matches!(result, Err(Error::Timeout(_))), "{via}: {result:?}");
        hppr(&["--via", &via.to_string(), "--timeout", "0.1", "get", "//u/a//k"])
            .fails(5, &["did not answer"]);
    }
}

#[test]
fn pipelining_goes_on_when_both_directions_are_full() {
    let mut client = client(&mock::session(|_, argument| Some(ok(argument))));
    let requests = (0..6).map(|seed| (Command::Store, noise(seed, 8 << 20)));
    let mut seeds = 0..;
    for (reply, seed) in client.call_many(requests).zip(&mut seeds) {
        assert!(reply.unwrap().data() == noise(seed, 8 << 20));
    }
    assert_eq!(seeds.next(), Some(6));
}

#[test]
fn the_window_bounds_requests_and_unread_answers_reach_no_later_call() {
    let echo = mock::session(|_, argument| Some(ok(argument)));
    let mut client = connect(&echo, |options| options.window = 4).unwrap();
    let drawn = Cell::new(0);
    let requests = (0..100).map(|number| {
        drawn.set(number + 1);
        (Command::List, number.to_string())
    });
    for (number, reply) in client.call_many(requests).take(10).enumerate() {
        assert_eq!(reply.unwrap().data(), number.to_string().as_bytes());
        assert_eq!(drawn.get(), number + 4);
    }
    assert_eq!(client.call(Command::List, b"later").unwrap().data(), b"later");
}

#[test]
fn a_lost_connection_fails_the_rest_of_a_pipeline_and_not_the_next_call() {
    let via = mock::session(|_, argument| (argument != b"close").then(|| ok(argument)));
    let mut client = connect(&via, |options| options.window = 1).unwrap();
    let requests = ["a", "close", "b"].map(|argument| (Command::List, argument));
    let results: Vec<_> = client.call_many(requests).collect();
    assert!(matches!(
        results[..],
        [Ok(_), Err(Error::Disconnected(_)), Err(Error::Disconnected(_))]
    ));
    assert_eq!(client.call(Command::List, b"c").unwrap().data(), b"c");
}

#[test]
fn a_connection_that_closed_while_idle_is_opened_again() {
    let (closed, closes) = mpsc::channel();
    let via = listen(Scheme::Tcp, move |stream| {
        let mut input = BufReader::new(&stream);
        for response in [mock::hello(), ok("fine")] {
            read_packet(&mut input).unwrap();
            (&stream).write_all(&response).unwrap();
        }
        drop(stream);
        closed.send(()).ok();
    });
    let mut client = client(&via);
    client.call(Command::List, b"").unwrap();
    closes.recv().unwrap();
    // Long enough to count as idle.
    thread::sleep(Duration::from_millis(200));
    assert_eq!(client.call(Command::List, b"").unwrap().data(), b"fine");
}

#[test]
fn slow_content_outlives_a_connection() {
    let (closed, closes) = mpsc::channel();
    // The second connection gets three stores, and a check of the pieces around the last.
    let mut requests_allowed = [1, 5].into_iter();
    let via = listen(Scheme::Tcp, move |stream| {
        let mut input = BufReader::new(&stream);
        read_packet(&mut input).unwrap();
        (&stream).write_all(&mock::hello()).unwrap();
        for _ in 0..requests_allowed.next().unwrap() {
            let request = Packet::parse(read_packet(&mut input).unwrap()).unwrap();
            let rows = if request.head().plex.unwrap().api == Command::Exchange.api() {
                format!("FIN\n{}", str::from_utf8(request.data()).unwrap())
            } else {
                hashes(&Packet::parse(request.data().to_vec()).unwrap()).join("\n")
            };
            (&stream).write_all(&ok(rows)).unwrap();
        }
        drop(stream);
        closed.send(()).ok();
    });
    let (mut client, mut options) = (client(&via), ContentOptions::default());
    options.piece_bytes = 10_000;
    let mut writer = client.write_content(at("//u/a//k"), &options).unwrap();
    writer.write_all(&noise(1, 10_001)).unwrap();
    closes.recv().unwrap();
    // Long enough to count as slow.
    thread::sleep(Duration::from_millis(600));
    writer.write_all(&noise(2, 10_000)).unwrap();
    assert_eq!(writer.finish().unwrap().len(), 2);
}

#[test]
fn fatal_answers_and_garbage_are_told_apart() {
    let error = client(&always(refusal("FATAL INVALID bad"))).get(&urc("//u/a//k")).unwrap_err();
    assert!(matches!(error, Error::Refused(refusal) if refusal.fatal));
    for garbage in ["SSH-2.0\r\n", "🖧: 0.H3\nData-Length: 99999999999\n\n"] {
        let error = client(&always(garbage)).get(&urc("//u/a//k")).unwrap_err();
        assert!(matches!(error, Error::BadPacket(_)), "{error}");
    }
}

#[test]
fn udp_retries_and_ignores_repeated_answers() {
    let via = udp(|number, request| match number {
        0 => Vec::new(),
        _ => vec![plex(str::from_utf8(request.data()).unwrap(), "data").bytes().to_vec(); 3],
    });
    let mut client = client(&via);
    for name in ["//u/a//one", "//u/a//two", "//u/a//three"] {
        assert_eq!(client.get(&urc(name)).unwrap().data(), b"data");
    }
    assert!(matches!(client.hello(), Err(Error::Unsupported(_))));
}

#[test]
fn udp_falls_back_for_what_does_not_fit() {
    let packet = plex("//u/a//k", noise(1, 5000));
    let via = udp(|_, _| vec![refusal("ERROR TOO_LARGE")]);
    let get = |fallback| {
        connect(&via, |options| options.fallback = Some(fallback)).unwrap().get(&urc("//u/a//k"))
    };
    assert_eq!(get(always(packet.bytes().clone())).unwrap(), packet);
    let error = get(always(refusal("ERROR FORBIDDEN no"))).unwrap_err();
    assert_eq!(error.refusal_kind(), Some(RefusalKind::Forbidden));
    assert!(matches!(get(listen(Scheme::Tcp, drop)), Err(Error::Fallback(_))));
}

#[test]
fn interim_http_responses_are_passed_over_up_to_a_limit() {
    let packet = plex("//u/a//k", "data");
    let get = |count| {
        let interim = "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\nLink: </a>\r\n\r\n";
        let head = interim.repeat(count) + "HTTP/1.1 200 OK\r\n\r\n";
        client(&http([head.as_bytes(), packet.bytes()].concat())).get(&urc("//u/a//k"))
    };
    assert_eq!(get(2).unwrap(), packet);
    assert!(get(100).unwrap_err().to_string().contains("too many 1xx"));
}

#[test]
fn http_bodies_are_read_in_each_framing() {
    let packet = plex("//u/a//k", "data");
    let body = str::from_utf8(packet.bytes()).unwrap();
    let (first, second) = body.split_at(20);
    let chunks = format!("14\r\n{first}\r\n{:x}\r\n{second}\r\n0\r\n\r\n", second.len());
    for rest in [
        format!("content-length: {}\r\n\r\n{body}", body.len()),
        format!("Transfer-Encoding: chunked\r\n\r\n{chunks}"),
        format!("\r\n{body}"),
    ] {
        let mut client = client(&http(format!("HTTP/1.1 200 OK\r\n{rest}").into()));
        // The second finds its kept connection closed.
        for _ in 0..2 {
            assert_eq!(client.get(&urc("//u/a//k")).unwrap(), packet);
        }
    }
    let get = |response: &str| client(&http(response.into())).get(&urc("//u/a//k"));
    assert!(matches!(get("HTTP/1.1 502 Bad Gateway\r\n\r\n"), Err(Error::HttpStatus(502))));
    let huge = get("HTTP/1.1 200 OK\r\nContent-Length: 99999999999\r\n\r\n");
    assert!(matches!(huge, Err(Error::WrongAnswer(_))));
}
