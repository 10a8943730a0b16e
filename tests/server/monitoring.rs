//! Metrics, health and status.

use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use hppr::wire::RefusalKind::{Busy, Invalid, NotFound};
use hppr::wire::{Command, Scheme};
use rustix::process::Signal;

use crate::edge::{await_log, versions};
use crate::support::monitor::{address, ask, connect};
pub use crate::support::monitor::{get, metric};
use crate::support::{Http, Identity, Server, by_hash, eventually, message, plex, wait_for};
use crate::with_wrong_signature;

pub const METRICS: &str = "--metrics=127.0.0.1:0";

#[test]
fn requests_are_counted_by_command_transport_and_result() {
    let binds = ["tcp+127.0.0.1:0", "http+127.0.0.1:0", "udp+127.0.0.1:0", "quib+127.0.0.1:0"];
    let server = Server::launch().binds(&binds).args(&[METRICS, "--gateway"]).start();
    let (packet, mut session) = (plex("//u/marker//k", "x"), server.ring0());
    session.store(&packet);
    session.get("//u/marker//absent").error(NotFound);
    session.get("//u/marker//absent").error(NotFound);
    server.udp().call(Command::Get, by_hash(&packet)).is(&packet);
    server.udp().call(Command::List, "//u/").error(Invalid);
    server.http().call(Command::Get, by_hash(&packet)).is(&packet);
    assert_eq!(server.http().ask("GET", "x", "/u/marker//k", "").status, 200);
    server.unix().login(Identity::anyone()).get(&by_hash(&packet)).is(&packet);
    server.quib().login(Identity::anyone()).get(&by_hash(&packet)).is(&packet);
    let _watch = server.ring0().watch("//u/").ok().unwrap();

    for (command, transport, result, count) in [
        ("STORE", "tcp", "ok", 1.0),
        ("GET", "tcp", "not_found", 2.0),
        ("GET", "udp", "ok", 1.0),
        ("LIST", "udp", "invalid", 1.0),
        ("GET", "http", "ok", 2.0),
        ("GET", "unix", "ok", 1.0),
        ("GET", "quib", "ok", 1.0),
        ("WATCH", "tcp", "ok", 1.0),
    ] {
        let labels = format!(r#"command="{command}",transport="{transport}",result="{result}""#);
        assert_eq!(metric(&server, &format!("requests_total{{{labels}}}")), count, "{labels}");
    }
    assert_eq!(metric(&server, r#"request_duration_seconds_count{command="GET"}"#), 7.0);
    assert_eq!(metric(&server, "shard_requests_total"), metric(&server, "requests_total"));
    assert_eq!(metric(&server, "watchers"), 1.0);
    for name in
        ["sync_duration_seconds_sum", "log_bytes", "index_bytes", "disk_free_bytes", "connections"]
    {
        assert!(metric(&server, name) > 0.0, "{name}");
    }
    eventually(true, || metric(&server, r#"shard_cpu_seconds_total{shard="1"}"#) > 0.0);
    assert!(!get(&server, "/metrics").1.contains("marker"));
}

#[test]
fn drops_are_counted_by_reason() {
    let mut server = Server::start_with(&[METRICS, "--max-connections=1"]);
    let (mut session, udp) = (server.anyone(), server.udp());
    server.tcp().receive().fatal(Busy);
    session
        .exchange(&with_wrong_signature(&session.request(Command::Get, "//u/a//k")))
        .fatal(Invalid);
    udp.send(b"noise");
    udp.send(&with_wrong_signature(&message(Command::Get, "//u/a//k")));
    let dropped =
        |server: &Server, reason| metric(server, &format!("drops_total{{reason=\"{reason}\"}}"));
    for (reason, count) in [
        ("connection_limit", 1.0),
        ("fatal_error", 1.0),
        ("bad_datagram", 2.0),
        ("udp_buffer", 0.0),
    ] {
        eventually(count, || dropped(&server, reason));
    }
    server.signal(Signal::STOP);
    (0..500).for_each(|_| udp.send(&[0; 60_000]));
    server.signal(Signal::CONT);
    assert!(dropped(&server, "udp_buffer") > 0.0);
}

#[test]
fn an_edge_is_ready_once_it_has_caught_up() {
    let mut origin = Server::start();
    origin.ring0().store(&plex("//u/a//first", "x"));
    origin.stop();
    let mut edge = Server::start_with(&[METRICS, "--follow", &origin.socket_via()]);
    assert_eq!(get(&edge, "/readyz"), (503, "catching up\n".into()));
    assert_eq!((get(&edge, "/healthz").0, metric(&edge, "ready")), (200, 0.0));
    origin.restart();
    eventually(200, || get(&edge, "/readyz").0);
    assert_eq!(versions(&edge, "//u/").len(), 1);

    edge.stop();
    let mut writer = origin.ring0();
    (0..50).for_each(|number| writer.store(&plex(&format!("//u/a//{number}"), "x")));
    edge.restart();
    eventually(200, || get(&edge, "/readyz").0);
    assert_eq!(versions(&edge, "//u/").len(), 51);

    origin.kill();
    wait_for("the lag to grow", || (metric(&edge, "edge_lag_seconds") > 1.0).then_some(()));
    assert_eq!(get(&edge, "/readyz").0, 200);
}

#[test]
fn a_stopping_server_is_healthy_but_not_ready() {
    let mut server = Server::start_with(&[METRICS, "--stop-time=2min"]);
    assert_eq!(get(&server, "/readyz"), (200, "ready\n".into()));
    let mut session = server.anyone();
    let request = session.request(Command::List, "//u/");
    session.exchange(&[&request[..], &request[..50]].concat());
    server.signal(Signal::TERM);
    await_log(&server, "stopping");
    eventually((503, "stopping\n".into()), || get(&server, "/readyz"));
    assert_eq!(get(&server, "/healthz").0, 200);
    drop(session);
    assert!(server.wait().status.success());
}

#[test]
fn the_status_socket_is_always_there_and_private() {
    let mut server = Server::start();
    // A killed server leaves its socket's file behind.
    server.restart();
    server.ring0().store(&plex("//u/a//k", "x"));
    let path = server.path().join("status.sock");
    let page =
        |name| ask(UnixStream::connect(&path).unwrap(), &format!("GET {name} HTTP/1.1\r\n\r\n")).1;
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(server.stdout().lines().count(), 1);

    let (text, tcp) = (page("/status"), server.via(Scheme::Tcp).to_string());
    assert!(text.starts_with("state              ready\n") && text.contains(&tcp), "{text}");
    let status: serde_json::Value = serde_json::from_str(&page("/status.json")).unwrap();
    assert_eq!([&status["state"], &status["listen"][0]], ["ready", tcp.as_str()]);
    assert_eq!(status["commands"]["STORE"]["count"], 1);
    assert!(status["log_bytes"].as_u64() > Some(0));
    server.stop();
    assert!(!path.exists());
}

#[test]
fn bad_and_idle_callers_hold_up_nobody() {
    let server = Server::start_with(&[METRICS]);
    let idle: Vec<_> = (0..100).map(|_| connect(&server)).collect();
    for (request, status) in [
        ("GET /healthz?verbose HTTP/1.0\r\n\r\n", 200),
        ("GET /other HTTP/1.1\r\n\r\n", 404),
        ("POST /metrics HTTP/1.1\r\nContent-Length: 1\r\n\r\nx", 405),
        ("\0\0\0\r\n\r\n", 400),
        (&format!("GET / HTTP/1.1\r\nLong: {}", "x".repeat(20_000)), 431),
    ] {
        assert_eq!(ask(connect(&server), request).0, status);
    }
    let mut head = Http::new(connect(&server));
    head.send(b"HEAD /metrics HTTP/1.1\r\n\r\n");
    assert_eq!((head.receive_head().status, head.rest()), (200, Vec::new()));
    for mut stream in idle {
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }
}

#[test]
fn a_metrics_port_that_cannot_be_had_stops_the_start() {
    let first = Server::start_with(&[METRICS]);
    for place in [address(&first).as_str(), "9477", "127.0.0.1:99999"] {
        let exit = Server::launch().args(&["--metrics", place]).fail();
        assert!(exit.stderr.contains("--metrics") && exit.stderr.contains(place), "{exit:?}");
    }
}

#[test]
#[ignore = "needs promtool, from Debian's prometheus package"]
fn promtool_accepts_the_metrics() {
    let origin = Server::start_with(&[METRICS]);
    origin.ring0().store(&plex("//u/a//k", "x"));
    let edge = Server::start_with(&[METRICS, "--follow", &origin.socket_via()]);
    for server in [&origin, &edge] {
        let page = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&page, get(server, "/metrics").1).unwrap();
        let mut promtool = std::process::Command::new("promtool");
        let output = promtool.args(["check", "metrics"]).stdin(page.reopen().unwrap()).output();
        let output = output.expect("promtool must be installed");
        assert!(output.status.success(), "{output:?}");
    }
}
