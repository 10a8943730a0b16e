//! The message flow over HTTP.

use hppr::packet::NullPacket;
use hppr::wire::RefusalKind::{Forbidden, Invalid, NotFound};
use hppr::wire::{Command, HELLO_REQUEST};

use crate::support::{Http, HttpResponse, Server, message, noise, plex, seal};
use crate::{head_of, with_wrong_hash, with_wrong_signature};

const KEEP_ALIVE: &str = "Connection: keep-alive\r\n";

#[test]
fn reads_act_as_anyone() {
    let server = Server::start();
    let packet = seal("//u/a//k", "data");
    server.ring0().store(&packet);
    server.ring0().store(&plex("//private/a//k", "data"));
    server.http().call(Command::Get, "//u/a//k").is(&packet);
    assert_eq!(server.http().call(Command::Headers, "//u/a//k").data(), head_of(&packet));
    assert_eq!(server.http().call(Command::List, "//u/a//").rows(), ["k/"]);
    server.http().call(Command::Get, "//u/a//none").error(NotFound);
    server.http().call(Command::Get, "//private/a//k").error(Forbidden);
}

#[test]
fn session_envelopes_null_commands_and_writes_are_refused() {
    let server = Server::start();
    server.ring0().store(&plex("//u/a//k", "data"));
    let (ring0, anyone) = (server.ring0(), server.anyone());
    let join = plex("//repo/admin/request//join/me", "anyone may store this in a session");
    for request in [
        ring0.request(Command::Get, "//u/a//k"),
        anyone.request(Command::Get, "//u/a//k"),
        NullPacket::encode(&[("API", "🖧GET")], b"//u/a//k").unwrap(),
        message(Command::Store, join.bytes()),
        message(Command::Add, "Key: k\n"),
        message(Command::Tips, "//u/"),
    ] {
        server.http().exchange(&request).error(Invalid);
    }
}

#[test]
fn a_body_that_is_not_one_valid_request_is_fatal() {
    let server = Server::start();
    let get = message(Command::Get, "//u/a//k");
    for body in [
        Vec::new(),
        b"no packet".to_vec(),
        get[..get.len() - 1].to_vec(),
        get.repeat(2),
        with_wrong_hash(&get),
        with_wrong_signature(&get),
    ] {
        let mut http = server.http();
        http.send(&Http::request(KEEP_ALIVE, &body));
        http.receive().reply().fatal(Invalid);
        http.expect_closed();
    }
}

#[test]
fn http_faults_are_reported_in_order() {
    let server = Server::start();
    let too_long = format!("POST /hppr HTTP/1.1\r\nContent-Length: {}", (35 << 20) + 1);
    let long_target = format!("GET /{} HTTP/1.1", "a".repeat(16 << 10));
    let long_head = format!("GET /other HTTP/1.1\r\nCookie: {}", "a".repeat(16 << 10));
    let many_headers = format!("GET /other HTTP/1.1{}", "\r\nA: b".repeat(100));
    // Each request also has all the faults of the later ones.
    for (head, status) in [
        ("not http at all", 400),
        ("GET /other HTTP/1.1\r\nno colon", 400),
        ("POST /hppr HTTP/1.1\r\nContent-Length: many", 400),
        ("POST /hppr HTTP/1.1\r\nContent-Length: 0\r\nContent-Length: 1", 400),
        (&long_target, 414),
        (&long_head, 431),
        (&many_headers, 431),
        ("GET /other HTTP/1.1", 404),
        ("GET /hppr HTTP/1.1", 405),
        ("POST /hppr HTTP/1.1", 411),
        ("POST /hppr HTTP/1.1\r\nTransfer-Encoding: chunked", 411),
        (&too_long, 413),
        ("POST /hppr HTTP/1.1\r\nContent-Length: 0", 415),
        ("POST /hppr HTTP/1.1\r\nContent-Length: 0\r\nContent-Type: text/plain", 415),
    ] {
        let mut http = server.http();
        http.send(format!("{head}\r\nHost: localhost\r\n\r\n").as_bytes());
        let response = http.receive();
        assert_eq!(response.status, status, "{head}");
        assert_is_dated(&response);
        http.expect_closed();
    }
}

#[track_caller]
fn assert_is_dated(response: &HttpResponse) {
    let date = httpdate::parse_http_date(response.header("Date").unwrap()).unwrap();
    assert!(date.elapsed().unwrap().as_secs() < 600);
}

#[test]
fn answers_and_refused_connections_are_dated() {
    let server = Server::start_with(&["--max-connections-per-address", "1"]);
    let connections = [200, 503].map(|status| {
        let mut http = server.http();
        http.send(&Http::request(KEEP_ALIVE, HELLO_REQUEST));
        let response = http.receive();
        assert_eq!(response.status, status);
        assert_is_dated(&response);
        http
    });
    drop(connections);
}

#[test]
fn header_names_and_tokens_may_have_any_case() {
    let server = Server::start();
    let head = format!(
        "POST /hppr HTTP/1.1\r\nhost: x\r\ncontent-type: protocol/hppr\r\nCONTENT-LENGTH: {}\r\n\
         connection: Keep-Alive\r\n\r\n",
        HELLO_REQUEST.len()
    );
    let mut http = server.http();
    for _ in 0..2 {
        http.send(&[head.as_bytes(), HELLO_REQUEST].concat());
        http.receive().reply().hello();
    }
}

#[test]
fn the_connection_stays_open_only_when_asked() {
    let server = Server::start();
    let (small, large) = (plex("//u/a//small", "x"), plex("//u/a//large", noise(1, 2 << 20)));
    server.ring0().store(&small);
    server.ring0().store(&large);
    let mut http = server.http();
    for key in ["large", "none", "small"] {
        http.send(&Http::request(KEEP_ALIVE, &message(Command::Get, format!("//u/a//{key}"))));
    }
    http.receive().reply().is(&large);
    http.receive().reply().error(NotFound);
    http.receive().reply().is(&small);
    http.call(Command::Get, "//u/a//large").is(&large);
    http.expect_closed();
}

#[test]
fn a_request_may_be_split_at_any_byte() {
    let server = Server::start();
    let packet = plex("//u/a//k", "data");
    server.ring0().store(&packet);
    let request = Http::request(KEEP_ALIVE, &message(Command::Get, "//u/a//k"));
    let mut http = server.http();
    for cut in 1..request.len() {
        // The answer to the first request shows that the server has read up to the cut.
        for bytes in [&[&request, &request[..cut]].concat(), &request[cut..]] {
            http.send(bytes);
            http.receive().reply().is(&packet);
        }
    }
}
