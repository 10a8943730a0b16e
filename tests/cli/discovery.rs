//! What the client makes of HELLO: other endpoints, command lists and the repository's key.

use std::io::{BufRead, BufReader, Write};
use std::sync::mpsc;

use hppr::client::{Client, Credential, Error, Identity, Options};
use hppr::packet::NullPacket;
use hppr::wire::{Command, HELLO_REQUEST, Hello, Scheme, Via};

use crate::mock::{client, greeting, listen, ok, read_packet};
use crate::support::{Server, await_packet, key, plex, wait_for};
use crate::tool::{anyone, hppr, ring0};

fn hello(headers: &[(&str, &str)]) -> Vec<u8> {
    NullPacket::encode(headers, b"").unwrap()
}

/// A bare host with this HELLO, which answers all else with `first`.
fn bare(headers: &[(&str, &str)]) -> Via {
    greeting(hello(headers), |_, _| Some(ok("first"))).authority().parse().unwrap()
}

/// Answers HELLO as `hello` says, and all else with the request line. It closes after each.
fn http(mut hello: impl FnMut() -> Vec<u8> + Send + 'static) -> Via {
    listen(Scheme::Http, move |stream| {
        let mut input = BufReader::new(&stream);
        let lines = (&mut input).lines().map_while(Result::ok);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        if let Some(request) = read_packet(&mut input) {
            let body = if request == HELLO_REQUEST { hello() } else { ok(&head[0]) };
            (&stream).write_all(&[b"HTTP/1.1 200 OK\r\n\r\n", &body[..]].concat()).unwrap();
        }
    })
}

fn port(via: &Via) -> u16 {
    via.host_and_port().unwrap().1
}

fn answer(client: &mut Client) -> String {
    String::from_utf8(client.call(Command::List, b"").unwrap().data().into()).unwrap()
}

#[test]
fn a_bare_host_takes_the_first_session_endpoint_that_it_knows() {
    let server = Server::launch().binds(&["ws+127.0.0.1:0"]).start();
    let ws = server.via(Scheme::Ws);
    let verifier = client(ws).hello().unwrap().verifier().unwrap().to_string();
    let (named, broken) = (format!("ws:{} new=1", port(ws)), listen(Scheme::Ws, drop).to_string());
    let messages = http(|| hello(&[])).to_string();
    let connect = |verifier: &str, lines: &[&str]| {
        let mut headers = vec![("Session-ID", "1"), ("Seal-By", verifier)];
        headers.extend(lines.iter().map(|&line| ("Transport", line)));
        client(&bare(&headers))
    };
    assert_eq!(connect(&verifier, &["pigeon:1", &messages, &broken, &named]).via(), ws);
    assert_eq!(connect("0", &[&named]).via(), ws);
    let another = key("another").verifier().to_string();
    let (path, wrong_flow) = (server.socket_via(), format!("{named} flow=message"));
    let forwarded = format!("tcp:{}", port(ws));
    for (verifier, lines) in [
        (&verifier, &[][..]),
        (&verifier, &[&*broken, &messages, &path, &wrong_flow]),
        (&verifier, &[&forwarded, &named]),
        (&another, &[&named]),
    ] {
        assert_eq!(answer(&mut connect(verifier, lines)), "first", "{lines:?}");
    }
    let explicit = greeting(hello(&[("Session-ID", "1"), ("Transport", &named)]), |_, _| None);
    assert_eq!(client(&explicit).via(), &explicit);
}

#[test]
fn without_sessions_a_bare_host_leads_anyone_to_http_at_its_path() {
    let line = format!("http:{} flow=message path=/other", port(&http(|| hello(&[]))));
    let via = bare(&[("Command-Flow", "message"), ("Transport", &line)]);
    assert_eq!(answer(&mut client(&via)), "POST /other HTTP/1.1");
    let account = Identity::Ring1 { name: "a".into(), credential: Credential::Key(key("a")) };
    assert!(Client::connect(&via, account).unwrap_err().to_string().contains("Session-ID"));
}

#[test]
fn a_remote_host_cannot_name_this_machine() {
    let lines = [
        "tcp",
        "ws:9",
        "udp+:9",
        "wss+b.test",
        "unix+/a",
        "local+/a",
        "tcp+127.0.0.2",
        "ws+[::1]",
        "tcp+a.LOCALHOST.",
        "tcp+0.0.0.0",
        "tcp+[fe80::1]",
    ];
    let bytes = hello(&lines.map(|line| ("Transport", line)));
    let hello = Hello::parse(&NullPacket::parse(&bytes).unwrap()).unwrap();
    let named = |current: &str| {
        let transports = hello.transports(&current.parse().unwrap());
        transports.iter().map(|named| named.via.to_string()).collect::<Vec<_>>()
    };
    assert_eq!(named("a.test:1"), ["tcp+a.test", "ws+a.test:9", "udp+a.test:9", "wss+b.test"]);
    assert_eq!(named("[::1]").len(), lines.len() - 2);
    assert_eq!(named("unix+/b").len(), lines.len());
}

#[test]
fn the_command_list_of_the_endpoints_own_flow_counts() {
    for (flow, own, other) in [
        ("session", "Session-Commands", "Message-Commands"),
        ("message", "Message-Commands", "Session-Commands"),
    ] {
        let list = |lines: &[&str]| {
            let mut headers = vec![("Command-Flow", flow), ("Session-ID", "1"), (other, "🖧LIST 1")];
            headers.extend(lines.iter().map(|&line| (own, line)));
            let bytes = hello(&headers);
            let via = match flow {
                "session" => greeting(bytes, |_, _| Some(ok(""))),
                _ => http(move || bytes.clone()),
            };
            Client::connect(&via, Identity::Anyone)?.call(Command::List, b"")
        };
        list(&["🖧GET 1 | 🖧NEW 7", "🖧LIST 1 fast"]).unwrap();
        assert!(matches!(list(&["🖧GET 1"]), Err(Error::Unsupported(_))), "{flow}");
        for bad in [&["🖧LIST"][..], &["🖧LIST x"], &["🖧LIST 1", "🖧LIST 2"]] {
            assert!(matches!(list(bad), Err(Error::BadPacket(_))), "{flow} {bad:?}");
        }
    }
}

#[test]
fn a_pin_is_checked_on_each_http_connection_and_no_key_fails_it() {
    let (verifier, (name, names)) = (key("a").verifier(), mpsc::channel());
    for text in [verifier.to_string(), verifier.to_string(), "0".into()] {
        name.send(text).unwrap();
    }
    let via = http(move || hello(&[("Seal-By", &names.recv().unwrap())]));
    let mut options = Options::default();
    options.verifier = Some(verifier);
    let mut client = Client::connect_with(&via, Identity::Anyone, options).unwrap();
    assert_eq!(answer(&mut client), "POST /hppr HTTP/1.1");
    let result = client.call(Command::List, b"");
    assert!(matches!(result, Err(Error::WrongRepository { found: None, .. })), "{result:?}");
}

fn verifier_of(server: &Server) -> String {
    server.anyone().hello().verifier().unwrap().to_string()
}

#[test]
fn the_tool_pins_the_key_wherever_there_is_a_hello() {
    let folder = tempfile::tempdir().unwrap();
    let local = format!("local+{}/local.sock", folder.path().display());
    let binds =
        ["tcp+127.0.0.1:0", "ws+127.0.0.1:0", "http+127.0.0.1:0", "udp+127.0.0.1:0", &local];
    let server = Server::launch().binds(&binds).start();
    server.ring0().store(&plex("//u/a//k", "data"));
    let (right, wrong) = (verifier_of(&server), key("a").verifier().to_string());
    for scheme in [Scheme::Tcp, Scheme::Ws, Scheme::Http, Scheme::Local] {
        let via = server.via(scheme).to_string();
        let data = |flags: &[&str]| hppr(&[&["--via", &via, "data", "//u/a//k"], flags].concat());
        assert_eq!(data(&["--verifier", &right]).env("HPPR_VERIFIER", &wrong).text(), "data");
        data(&["--verifier", &wrong]).fails(6, &[&right, &wrong]);
        data(&[]).env("HPPR_VERIFIER", &wrong).fails(6, &[&right]);
    }
    let udp = server.via(Scheme::Udp).to_string();
    hppr(&["--via", &udp, "--verifier", &right, "get", "//u/a//k"]).fails(2, &["no HELLO"]);
    anyone(&server, &["hello"]).env("HPPR_VERIFIER", "x").fails(2, &["HPPR_VERIFIER"]);
    ring0(&server, &["hello"]).env("HPPR_VERIFIER", &wrong).exits(0);
    ring0(&server, &["hello", "--verifier", &wrong]).exits(6);
    let other = Server::start();
    ring0(&server, &["--verifier", &right, "sync", "--pull", &other.socket_via(), "//u/"]).exits(0);
}

#[test]
fn follow_verifier_refuses_another_origin_and_overrides_the_remembered_one() {
    let origins = [Server::start(), Server::start()];
    let packets = [plex("//u/a//old", ""), plex("//u/a//new", "")];
    for (origin, packet) in origins.iter().zip(&packets) {
        origin.ring0().store(packet);
    }
    let (vias, keys) =
        (origins.each_ref().map(Server::socket_via), origins.each_ref().map(verifier_of));
    let flags =
        |via: usize, key: usize| ["--follow", &*vias[via], "--follow-verifier", &*keys[key]];
    let await_log =
        |edge: &Server, text| wait_for(text, || edge.stderr().contains(text).then_some(()));
    let mut edge = Server::start_with(&flags(0, 1));
    await_log(&edge, "another key");
    anyone(&edge, &["get", "//u/a//old"]).fails(4, &["BUSY", "first copy"]);
    for number in [0, 1] {
        edge.stop();
        edge.restart_with(|launch| launch.args(&flags(number, number)));
        await_log(&edge, "caught up");
        await_packet(&edge, &packets[number]);
    }
    anyone(&edge, &["get", "//u/a//old"]).exits(3);
}
