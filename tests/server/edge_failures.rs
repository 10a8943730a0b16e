//! Edge mode when the origin is away, forgetful, plain, dishonest or another.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use hppr::packet::Packet;
use hppr::wire::RefusalKind::NotFound;
use hppr::wire::{Command, SOCKET_FILE};

use crate::edge::{await_log, await_step, detach, follow, versions};
use crate::support::{
    Identity, PATIENCE, Proxy, Server, Session, at, await_packet, by_hash, key, noise, plex, seal,
    tai, wait_for,
};

/// Adds a Seal, and detaches the one that the round before added.
fn change(origin: &Server, round: u64) {
    let mut ring0 = origin.ring0();
    let previous = (round > 0).then(|| ring0.get("//u/a//k").packet());
    ring0.store(&key("author").seal_new(&at("//u/a//k").tai(tai(round)), b"x").unwrap());
    previous.inspect(|previous| detach(origin, previous));
}

#[test]
fn an_edge_serves_while_the_origin_is_away_and_catches_up() {
    let mut origin = Server::start();
    let packet = plex("//u/b//k", "x");
    origin.ring0().store(&packet);
    change(&origin, 0);
    let mut edge = follow(&origin.socket_via(), &[]);
    origin.kill();
    edge.udp().call(Command::Get, "//u/b//k").is(&packet);
    edge.restart();
    edge.udp().call(Command::Get, "//u/b//k").is(&packet);
    origin.restart();
    change(&origin, 1);
    await_step(&origin, &edge);
    assert!(edge.stop().status.success());
    change(&origin, 2);
    edge.restart();
    await_step(&origin, &edge);
}

#[test]
fn a_cursor_that_is_too_old_leads_to_a_full_comparison() {
    let mut origin = Server::start_with(&["--watch-history", "3"]);
    change(&origin, 0);
    let mut edge = follow(&origin.socket_via(), &[]);
    edge.stop();
    (1..20).for_each(|round| change(&origin, round));
    origin.stop();
    origin.restart();
    let mut audit = origin.ring0().audit("command=WATCH result=NOT_FOUND").unwrap();
    edge.restart();
    assert!(audit.line().contains("//u/"));
    await_step(&origin, &edge);
    change(&origin, 20);
    await_step(&origin, &edge);
}

#[test]
fn an_origin_without_extensions_is_compared_in_full() {
    for (old, new) in [("watch-resume", "other-things"), ("Extension: ", "Withholds: ")] {
        let origin = Server::start();
        let proxy = Proxy::rewriting(&origin, old, new);
        change(&origin, 0);
        origin.ring0().store(&plex("//u/a/b//deep/k", "x"));
        let mut edge = follow(&proxy.via(), &[]);
        await_step(&origin, &edge);
        change(&origin, 1);
        await_step(&origin, &edge);
        edge.kill();
        change(&origin, 2);
        edge.restart();
        await_step(&origin, &edge);
        assert!(proxy.rewrites() > 0 && !proxy.has_carried("Since: "));
        assert!(old == "watch-resume" || !proxy.has_carried("Versions: "));
    }
}

#[test]
fn a_packet_that_was_altered_on_the_way_is_not_stored() {
    let origin = Server::start();
    let proxy = Proxy::rewriting(&origin, "genuine", "altered");
    let mut edge = follow(&proxy.via(), &[]);
    // Too large to come along with its event.
    let packet = seal("//u/a//k", "genuine".repeat(3000));
    origin.ring0().store(&packet);
    wait_for("the packet to be altered", || (proxy.rewrites() > 0).then_some(()));
    await_log(&edge, "hash");
    edge.anyone().get("//u/a//k").error(NotFound);
    edge.ring0().get(&by_hash(&packet)).error(NotFound);
    // The cursor must not have passed the packet.
    proxy.stop_rewriting();
    edge.restart();
    await_packet(&edge, &packet);
}

#[test]
fn a_pushed_packet_that_was_altered_is_fetched_instead() {
    let origin = Server::start();
    // A run of `a`, and one of `b`, in B64A.
    let proxy = Proxy::rewriting(&origin, "OM5XOM5X", "Ob9YOb9Y");
    let edge = follow(&proxy.via(), &[]);
    let packet = seal("//u/a//k", "a".repeat(30));
    origin.ring0().store(&packet);
    await_packet(&edge, &packet);
    await_log(&edge, "hash");
}

#[test]
fn an_origin_with_another_key_is_not_followed_until_the_operator_says_so() {
    let mut origin = Server::start();
    let (old, new) = (plex("//u/a//old", ""), plex("//u/a//new", ""));
    origin.ring0().store(&old);
    let mut edge = follow(&origin.socket_via(), &[]);
    origin.kill();
    std::fs::remove_dir_all(origin.path()).unwrap();
    origin.restart();
    origin.ring0().store(&new);
    for _ in 0..2 {
        await_log(&edge, "another key");
        edge.udp().call(Command::Get, "//u/a//old").is(&old);
        edge.udp().call(Command::Get, "//u/a//new").error(NotFound);
        edge.restart();
    }
    edge.stop();
    std::fs::remove_file(edge.path().join("FOLLOW")).unwrap();
    edge.restart();
    await_step(&origin, &edge);
}

/// A connection on which the server's death looks like the end of its output.
struct Mortal(UnixStream);

impl Read for Mortal {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for Mortal {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        Ok(self.0.write(bytes).unwrap_or(bytes.len()))
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Stores and detaches until the server dies or `is_done`. Some packets are stored again later.
fn churn(
    stream: UnixStream,
    ring0: &Identity,
    steps: &AtomicU64,
    is_done: &AtomicBool,
) -> Option<()> {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut session = Session::new(Mortal(stream)).try_login(ring0.clone())?;
    let mut made: Vec<Packet> = Vec::new();
    while !is_done.load(SeqCst) {
        let n = steps.fetch_add(1, SeqCst);
        let request = match (made.iter().rev().nth(1), n % 7) {
            (Some(seal), 2) => session.request(Command::Detach, seal.hash().to_string()),
            (Some(seal), 5) => session.request(Command::Detach, seal.inner()?.hash().to_string()),
            (Some(seal), 6) if n.is_multiple_of(2) => session.request(Command::Store, seal.bytes()),
            _ => {
                let plex = at(&format!("//u/a//{}", n % 17)).tai(tai(n));
                let data = noise(n, if n.is_multiple_of(31) { 300_000 } else { 100 });
                made.push(key("author").seal_new(&plex, &data).unwrap());
                session.request(Command::Store, made.last()?.bytes())
            }
        };
        session.send(&request);
        if let Some(refusal) = session.try_receive()?.refusal() {
            assert_eq!(refusal.kind, NotFound, "{refusal:?}");
        }
    }
    Some(())
}

/// Ends the writers when the test fails too.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn origin_and_edge_agree_after_both_were_killed_again_and_again() {
    let mut origin = Server::start();
    let mut edge = follow(&origin.socket_via(), &[]);
    let (socket, ring0) = (origin.path().join(SOCKET_FILE), origin.ring0_identity());
    let (steps, is_done) = (AtomicU64::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let _done = SetOnDrop(&is_done);
        for _ in 0..2 {
            scope.spawn(|| {
                while !is_done.load(SeqCst) {
                    let stream = wait_for("the origin", || UnixStream::connect(&socket).ok());
                    churn(stream, &ring0, &steps, &is_done);
                }
            });
        }
        for round in 0..10 {
            // Each blow falls while the edge is at work.
            let (goal, held) = (steps.load(SeqCst) + 50, versions(&edge, "//u/"));
            wait_for("more writes", || (steps.load(SeqCst) > goal).then_some(()));
            wait_for("the edge to move", || (versions(&edge, "//u/") != held).then_some(()));
            if round % 2 == 0 { edge.restart() } else { origin.restart() }
        }
    });
    await_step(&origin, &edge);
    let (held, mut at_origin, mut at_edge) =
        (versions(&edge, "//u/"), origin.anyone(), edge.anyone());
    assert!(held.len() > 200, "only {} versions", held.len());
    for address in &held {
        at_edge.get(address).is(&at_origin.get(address).packet());
    }
}
