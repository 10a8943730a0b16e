//! The reference server's spellings, as its users' scripts have them.

use std::fs;
use std::net::{TcpListener, UdpSocket};
use std::os::unix::net::UnixStream;
use std::process::Command as Process;

use hppr::wire::{Command, RefusalKind, SOCKET_FILE, Scheme, Via};
use rustix::process::{Pid, Signal, getsid, kill_process};

use crate::support::{Server, wait_for};
use crate::tool::{Tool, folder, hppr, text};

fn ports(server: &Server) -> Vec<(Scheme, i32)> {
    let port = |via: &Via| i32::from(via.host_and_port().unwrap().1);
    server.vias().iter().map(|via| (via.scheme(), port(via) - port(&server.vias()[0]))).collect()
}

#[test]
fn a_bare_address_and_all_stand_for_several_listeners() {
    let bare = Server::launch().binds(&["127.0.0.1:0"]).start();
    assert_eq!(ports(&bare), [(Scheme::Tcp, 0), (Scheme::Udp, 0)]);
    bare.udp().call(Command::Get, "//u/a//k").error(RefusalKind::NotFound);

    let all = Server::launch().binds(&["all+127.0.0.1:0"]).start();
    assert_eq!(
        ports(&all),
        [(Scheme::Tcp, 0), (Scheme::Udp, 0), (Scheme::Ws, 1), (Scheme::Quib, -1)]
    );
    for via in all.vias() {
        hppr(&["--via", &via.to_string(), "get", "//u/a//k"]).fails(3, &["NOT_FOUND"]);
    }
    for (bind, cause) in
        [("all+127.0.0.1:65535", "the port after"), ("all+tcp+127.0.0.1:0", "no further scheme")]
    {
        assert!(Server::launch().binds(&[bind]).fail().stderr.contains(cause));
    }

    // Naming udp beside a bare address worked before that meant udp too.
    let free =
        || TcpListener::bind(("127.0.0.1", fastrand::u16(12_000..30_000))).ok()?.local_addr().ok();
    let place = wait_for("a free port", || free().filter(|place| UdpSocket::bind(place).is_ok()));
    let both = Server::launch().binds(&[&place.to_string(), &format!("udp+{place}")]).start();
    assert_eq!(ports(&both), ports(&bare));
}

#[test]
fn a_new_folder_may_have_a_few_files_whose_names_are_not_ours() {
    let beside = folder(&[("hpprd.stdout", "kept"), ("notes.txt", "")]);
    let mut server = Server::launch().path(beside.path()).start();
    server.restart();
    assert_eq!(fs::read_to_string(beside.path().join("hpprd.stdout")).unwrap(), "kept");

    let many = Vec::from_iter((0..9).map(|number| number.to_string()));
    let many = Vec::from_iter(many.iter().map(|name| (name.as_str(), "")));
    for files in [&[("log", "")][..], &[("repo.key.new", "")], &[("photos/a.jpg", "")], &many] {
        let foreign = folder(files);
        assert!(Server::launch().path(foreign.path()).fail().stderr.contains("holds other files"));
        assert_eq!(fs::read_dir(foreign.path()).unwrap().count(), files.len());
    }
}

#[test]
fn hppr_phc_sets_the_parameters() {
    let phc = "$argon2id$v=19$m=8,t=1,p=1$";
    assert_eq!(
        Server::launch().env("HPPR_PHC", phc).start().anyone().hello().get("PHC"),
        Some(phc)
    );
    assert!(Server::launch().env("HPPR_PHC", "weak").fail().stderr.contains("HPPR_PHC"));
}

struct Daemon(Pid);

impl Drop for Daemon {
    fn drop(&mut self) {
        kill_process(self.0, Signal::TERM).unwrap();
    }
}

#[test]
fn a_daemon_detaches_once_it_is_ready_and_reports_a_failed_start() {
    let data = folder(&[]);
    let start = || {
        let mut command = Process::new(env!("CARGO_BIN_EXE_hpprd"));
        command.args(["--daemon", "--shards=1", "--bind=127.0.0.1:0", "--path", text(data.path())]);
        Tool(command)
    };
    // This returns only once both of its pipes are closed.
    let lines = String::from_utf8(start().exits(0).stdout).unwrap();
    let (listen, pid) = lines.trim_end().split_once("\nHPPRD_PID=").unwrap();
    let daemon = Daemon(Pid::from_raw(pid.parse().unwrap()).unwrap());
    let via = listen.strip_prefix("HPPRD_LISTEN=").unwrap().split(',').next().unwrap();
    assert!(hppr(&["--via", via, "hello"]).text().contains("Session-ID"));
    assert_eq!(getsid(Some(daemon.0)).unwrap(), daemon.0);
    start().fails(1, &["is locked"]);
    drop(daemon);
    wait_for("the daemon's end", || UnixStream::connect(data.path().join(SOCKET_FILE)).err());
}
