//! Each limit, met on purpose.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use hppr::wire::RefusalKind::{Busy, NotFound, TooLarge};
use hppr::wire::{Command, HELLO_REQUEST, Scheme};

use crate::support::{Http, PATIENCE, Server, Session, message, noise, plex, wait_for};

fn connect_from(source: &str, server: &Server) -> Session<TcpStream> {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::new(source.parse().unwrap(), 0).into()).unwrap();
    socket.connect(&server.address(Scheme::Tcp).into()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    Session::new(socket.into())
}

#[test]
fn connections_are_limited_in_all_and_the_operator_still_gets_in() {
    let server = Server::start_with(&["--max-connections", "3"]);
    let mut held: Vec<_> = (0..3).map(|_| server.anyone()).collect();
    let mut extra = server.tcp();
    extra.exchange(HELLO_REQUEST).fatal(Busy);
    extra.expect_closed();
    let mut http = server.http();
    http.send(&Http::request("", HELLO_REQUEST));
    assert_eq!(http.receive().status, 503);
    server.unix().login(server.ring0_identity()).store(&plex("//u/a//k", ""));
    held.pop();
    wait_for("a free place", || {
        server.tcp().exchange(HELLO_REQUEST).refusal().is_none().then_some(())
    });
}

#[test]
fn connections_are_limited_for_each_address() {
    let server = Server::start_with(&["--max-connections-per-address", "2"]);
    let hello_from = |source| {
        let mut session = connect_from(source, &server);
        (session.exchange(HELLO_REQUEST).refusal().map(|refusal| refusal.kind), session)
    };
    let sessions = ["127.0.0.2", "127.0.0.2", "127.0.0.2", "127.0.0.3"].map(hello_from);
    assert_eq!(sessions.each_ref().map(|session| session.0), [None, None, Some(Busy), None]);
    drop(sessions);
    wait_for("a free place", || hello_from("127.0.0.2").0.is_none().then_some(()));
}

#[test]
fn only_a_trusted_proxy_can_name_the_client() {
    let ask = |server: &Server, hops: &str| {
        let mut http = server.http();
        http.send(&Http::request(
            &format!("X-Forwarded-For: {hops}\r\nConnection: keep-alive\r\n"),
            &message(Command::Get, "//u/a//k"),
        ));
        (http.receive().status, http)
    };
    let server = Server::start_with(&[
        "--trusted-proxy",
        "127.0.0.0/8,192.0.2.9",
        "--max-connections-per-address",
        "1",
    ]);
    let mut audit = server.ring0().audit("command=GET").unwrap();
    let answers = ["192.0.2.1", "192.0.2.1, 192.0.2.2, 192.0.2.9", "192.0.2.77, 192.0.2.1"]
        .map(|hops| ask(&server, hops));
    assert_eq!(answers.each_ref().map(|answer| answer.0), [200, 200, 503]);
    assert!(audit.line().contains("\"192.0.2.1:0\"") && audit.line().contains("\"192.0.2.2:0\""));

    let direct = Server::start();
    let mut audit = direct.ring0().audit("command=GET").unwrap();
    ask(&direct, "192.0.2.1");
    assert!(audit.line().contains("\"127.0.0.1:"));
}

#[test]
fn one_connection_may_buffer_only_so_much() {
    let server = Server::start_with(&["--connection-buffer-bytes", "1MiB"]);
    let mut ring0 = server.ring0();
    ring0.try_store(&plex("//u/a//large", noise(1, 2 << 20))).error(TooLarge);
    let packets: Vec<_> =
        (0..6).map(|number| plex(&format!("//u/a//{number}"), noise(number, 600_000))).collect();
    ring0.send(
        &packets
            .iter()
            .flat_map(|packet| ring0.request(Command::Store, packet.bytes()))
            .collect::<Vec<_>>(),
    );
    packets
        .iter()
        .for_each(|packet| assert_eq!(ring0.receive().rows()[0], packet.hash().to_string()));
}

#[test]
fn a_trickled_request_and_an_idle_connection_are_closed_but_a_watch_is_not() {
    let server = Server::start_with(&["--request-time", "300ms", "--idle-time", "2s"]);
    let (mut idle, mut feed) = (server.anyone(), server.anyone().watch("//u/").unwrap());
    for (scheme, start) in
        [(Scheme::Tcp, "🖧: 0.H3\nA: "), (Scheme::Http, "POST /hppr HTTP/1.1\r\nA: ")]
    {
        let mut stream = server.connect(scheme);
        stream.write_all(start.as_bytes()).unwrap();
        stream.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        wait_for("the trickle to be cut off", || {
            (stream.write_all(b"a").is_err() || matches!(stream.read(&mut [0]), Ok(0)))
                .then_some(())
        });
    }
    idle.expect_closed();
    let packet = plex("//u/a//k", "");
    server.ring0().store(&packet);
    assert_eq!(feed.line(), crate::watch::added(&packet));
}

#[test]
fn a_stalled_writer_holds_its_room_only_until_its_deadline() {
    let server = Server::start_with(&["--buffer-bytes", "160MiB", "--request-time", "3s"]);
    let large = plex("//u/a//k", vec![0; 30 << 20]);
    let mut stalled: Vec<_> = (0..2).map(|_| server.ring0()).collect();
    for session in &mut stalled {
        session.get("//u/a//k").error(NotFound);
        session.send(&session.request(Command::Store, large.bytes())[..20 << 20]);
    }
    server.anyone().get("//u/a//k").error(NotFound);
    stalled.iter_mut().for_each(Session::expect_closed);
    let mut writer = server.ring0();
    writer.store(&large);
}

#[test]
fn running_out_of_descriptors_neither_spins_nor_ends_the_server() {
    let server =
        Server::launch().under(&["sh", "-c", "ulimit -n 100 && exec \"$@\"", "sh"]).start();
    let mut early = server.ring0();
    let packet = plex("//u/a//k", "x");
    early.store(&packet);
    let crowd: Vec<_> = (0..150).map(|_| server.tcp()).collect();
    let proc = format!("/proc/{}", server.pid());
    wait_for("the limit", || {
        (std::fs::read_dir(format!("{proc}/fd")).unwrap().count() >= 100).then_some(())
    });
    let cpu_ticks = || {
        let stat = std::fs::read_to_string(format!("{proc}/stat")).unwrap();
        stat.rsplit_once(") ")
            .unwrap()
            .1
            .split(' ')
            .skip(11)
            .take(2)
            .map(|ticks| ticks.parse::<u64>().unwrap())
            .sum::<u64>()
    };
    let before = cpu_ticks();
    std::thread::sleep(Duration::from_secs(1));
    assert!(cpu_ticks() - before < 20, "it used {} of 100 ticks", cpu_ticks() - before);
    early.get("//u/a//k").is(&packet);
    drop(crowd);
    server.anyone().get("//u/a//k").is(&packet);
    (0..8).for_each(|number| early.store(&plex(&format!("//u/a//{number}"), "")));
}
