//! Which CPUs a server takes, and starts that follow a kill.

use std::fs;
use std::net::{TcpListener, UdpSocket};
use std::os::unix::net::UnixListener;
use std::time::Duration;

use hppr::wire::Via;
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity};

use crate::support::{Server, plex};

fn cpus_of(thread: Option<Pid>) -> Vec<usize> {
    let set = sched_getaffinity(thread).unwrap();
    (0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu)).collect()
}

/// The CPUs of each shard. A shard's thread is older than those that inherit its name.
fn shard_cpus(shards: usize, args: &[&str]) -> Vec<Vec<usize>> {
    let server = Server::launch().shards(shards).args(args).start();
    let tasks = format!("/proc/{}/task", server.pid());
    let id_of = |task: std::io::Result<fs::DirEntry>| task.ok()?.file_name().to_str()?.parse().ok();
    let ids: Vec<i32> = fs::read_dir(&tasks).unwrap().filter_map(id_of).collect();
    let thread_of = |number| {
        let name = |id| fs::read_to_string(format!("{tasks}/{id}/comm")).unwrap_or_default();
        ids.iter().find(|&&id| name(id) == format!("hpprd-shard-{number}\n")).unwrap()
    };
    (0..shards).map(|number| cpus_of(Pid::from_raw(*thread_of(number)))).collect()
}

#[test]
fn shards_are_pinned_only_if_they_cover_the_cpu_set_or_are_told_where() {
    let allowed = &cpus_of(None)[..];
    let allowed = &allowed[..allowed.len().min(2)];
    let mut set = CpuSet::new();
    allowed.iter().for_each(|&cpu| set.set(cpu));
    // The servers inherit it from this thread.
    rustix::thread::sched_setaffinity(None, &set).unwrap();
    let (first, last) = (allowed[0], allowed[allowed.len() - 1]);
    assert_eq!(shard_cpus(1, &[]), [allowed]);
    assert_eq!(shard_cpus(2, &[]), [[first], [last]]);
    assert_eq!(shard_cpus(1, &["--cpus", &last.to_string()]), [[last]]);
    assert_eq!(shard_cpus(2, &["--cpus", &format!("{last}-{last},{first}")]), [[first], [last]]);
    for (list, cause) in [("60000", "may not use"), ("3-1", "such as 8 or 0-3")] {
        let stderr = Server::launch().args(&["--cpus", list]).fail().stderr;
        assert!(stderr.contains("--cpus") && stderr.contains(cause), "{stderr}");
    }
}

#[test]
fn a_start_waits_for_what_a_killed_server_still_holds() {
    let mut first = Server::start();
    first.kill();
    let [tcp, metrics] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let (udp, socket) = (UdpSocket::bind("127.0.0.1:0").unwrap(), first.path().join("hppr.sock"));
    fs::remove_file(&socket).unwrap();
    let folder = fs::File::open(first.path()).unwrap();
    folder.lock().unwrap();
    let vias = [
        format!("tcp+{}", tcp.local_addr().unwrap()),
        format!("udp+{}", udp.local_addr().unwrap()),
    ];
    let launch = (Server::launch().path(first.path()).binds(&[&vias[0], &vias[1]]))
        .args(&["--metrics", &metrics.local_addr().unwrap().to_string()]);
    let unix = UnixListener::bind(socket).unwrap();
    let held: [std::os::fd::OwnedFd; 5] =
        [folder.into(), tcp.into(), udp.into(), unix.into(), metrics.into()];
    std::thread::spawn(move || {
        for descriptor in held {
            std::thread::sleep(Duration::from_millis(300));
            drop(descriptor);
        }
    });
    let server = launch.start();
    assert_eq!(Vec::from_iter(server.vias().iter().map(Via::to_string)), vias);
    server.unix().login(server.ring0_identity()).store(&plex("//u/a//k", ""));
}
