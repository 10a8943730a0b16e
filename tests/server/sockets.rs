//! Both ways in which a shard reads its sockets, and what it does when it has fallen behind.

use std::time::Duration;

use hppr::wire::Command;
use rustix::process::Signal;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

use crate::monitoring::metric;
use crate::support::{Server, allow_many_sockets, eventually, message, noise, plex, wait_for};

/// The kernel answers as one from before Linux 5.19, which has no rings of provided buffers.
fn start_on_an_old_kernel() -> Server {
    const REGISTER_BUFFER_RING: u64 = 22;
    let start = || {
        let is_wanted = SeccompCondition::new(
            1,
            SeccompCmpArgLen::Dword,
            SeccompCmpOp::Eq,
            REGISTER_BUFFER_RING,
        );
        let rule = SeccompRule::new(vec![is_wanted.unwrap()]).unwrap();
        let filter = SeccompFilter::new(
            [(libc::SYS_io_uring_register, vec![rule])].into(),
            SeccompAction::Allow,
            SeccompAction::Errno(libc::EINVAL as u32),
            std::env::consts::ARCH.try_into().unwrap(),
        );
        seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
        Server::start()
    };
    std::thread::spawn(start).join().unwrap()
}

fn pause(server: &mut Server) {
    server.signal(Signal::STOP);
    let is_stopped = |task: std::io::Result<std::fs::DirEntry>| {
        let stat = std::fs::read_to_string(task.unwrap().path().join("stat"));
        stat.map_or(true, |stat| stat.contains(") T "))
    };
    let tasks = format!("/proc/{}/task", server.pid());
    wait_for("the server to stop", || {
        std::fs::read_dir(&tasks).unwrap().all(is_stopped).then_some(())
    });
}

#[test]
fn a_kernel_without_completion_io_serves_all_the_same_and_the_log_says_so() {
    let server = start_on_an_old_kernel();
    assert!(server.stderr().contains("sockets use readiness"), "{}", server.stderr());
    let mut feed = server.anyone().watch("//u/").unwrap();
    for len in [10, 100_000, 9_000_000] {
        let packet = plex("//u/a//k", noise(1, len));
        server.ring0().store(&packet);
        assert_eq!(feed.line(), crate::watch::added(&packet));
        server.anyone().get("//u/a//k").is(&packet);
        server.http().call(Command::Get, "//u/a//k").is(&packet);
    }
    assert!(server.udp().call(Command::Headers, "//u/a//k").data().ends_with(b"9000000\n\n"));
}

#[test]
fn more_requests_at_once_than_a_shard_has_buffers_are_all_answered() {
    const COUNT: usize = 600;
    allow_many_sockets(COUNT);
    let (mut server, packet) = (Server::launch().shards(1).start(), plex("//u/a//k", "data"));
    server.ring0().store(&packet);
    let mut sessions: Vec<_> = (0..COUNT).map(|_| server.anyone()).collect();
    for _ in 0..2 {
        pause(&mut server);
        for session in &mut sessions {
            session.send(&session.request(Command::Get, "//u/a//k"));
        }
        server.signal(Signal::CONT);
        sessions.iter_mut().for_each(|session| session.receive().is(&packet));
    }
}

#[test]
fn datagrams_that_have_waited_two_seconds_are_dropped() {
    const DROPS: &str = r#"drops_total{reason="stale_datagram"}"#;
    let mut server = Server::launch().shards(1).args(&["--metrics", "127.0.0.1:0"]).start();
    let (packet, udp) = (plex("//u/a//k", "data"), server.udp());
    server.ring0().store(&packet);
    pause(&mut server);
    (0..100).for_each(|_| udp.send(&message(Command::Get, "//u/a//none")));
    std::thread::sleep(Duration::from_millis(2200));
    server.signal(Signal::CONT);
    eventually(100.0, || metric(&server, DROPS));
    udp.call(Command::Get, "//u/a//k").is(&packet);
}
