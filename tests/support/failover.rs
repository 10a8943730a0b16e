//! Servers that share a prefix of an object store, each over a link of its own.

use std::fs;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::path::Path;

use hppr::wire::{RING0_KEY_FILE, Via};
use tempfile::TempDir;

use super::{Launch, MockBucket, PATIENCE, Server, TcpRelay, wait_for};

const KEYS: [(&str, &str); 2] = [("HPPRD_KEY", "repo.key"), ("HPPRD_RING0_KEY", RING0_KEY_FILE)];

pub struct Site {
    launch: Launch,
    store: SocketAddr,
    keys: TempDir,
}

/// False also while the server is starting again.
pub fn has_role(server: &Server, role: &str) -> bool {
    let ask = || -> std::io::Result<String> {
        let (mut socket, mut answer) =
            (UnixStream::connect(server.path().join("status.sock"))?, String::new());
        socket.set_read_timeout(Some(PATIENCE))?;
        write!(socket, "GET /readyz?role={role} HTTP/1.1\r\nHost: hppr\r\n\r\n")?;
        socket.read_to_string(&mut answer).map(|_| answer)
    };
    ask().is_ok_and(|answer| answer.starts_with("HTTP/1.1 200"))
}

#[track_caller]
pub fn await_role(server: &Server, role: &str) {
    wait_for(&format!("a server to be {role}"), || has_role(server, role).then_some(()));
}

impl Site {
    /// `launch` names the object store at `store`.
    pub fn new(launch: Launch, store: SocketAddr, durability: &str, lease_time: &str) -> Self {
        let launch = launch.env("HPPRD_DURABILITY", durability).env("HPPRD_LEASE_TIME", lease_time);
        Self {
            launch: launch.env("HPPRD_UPLOAD_INTERVAL", "50ms"),
            store,
            keys: tempfile::tempdir().unwrap(),
        }
    }

    pub fn on(bucket: &MockBucket, durability: &str, lease_time: &str) -> Self {
        Self::new(bucket.launch(), bucket.address, durability, lease_time)
    }

    /// The folder with copies of the two keys.
    pub fn keys(&self) -> &Path {
        self.keys.path()
    }

    pub fn start_first(&self, change: impl FnOnce(Launch) -> Launch) -> (Server, TcpRelay) {
        let (server, link) = self.start(change(self.launch.clone()));
        self.copy_keys(server.path());
        await_role(&server, "active");
        (server, link)
    }

    pub fn copy_keys(&self, from: &Path) {
        KEYS.iter()
            .for_each(|(_, name)| _ = fs::copy(from.join(name), self.keys().join(name)).unwrap());
    }

    pub fn standby_launch(&self) -> Launch {
        let with_key = |launch: Launch, (variable, name): (&str, &str)| {
            launch.env(variable, self.keys().join(name).to_str().unwrap())
        };
        KEYS.into_iter().fold(self.launch.clone().env("HPPRD_STANDBY", "true"), with_key)
    }

    pub fn start_standby(&self, change: impl FnOnce(Launch) -> Launch) -> (Server, TcpRelay) {
        self.start(change(self.standby_launch()))
    }

    /// An active server that knows of its standby, and that standby.
    pub fn start_pair(&self) -> [(Server, TcpRelay); 2] {
        let pair = [self.start_first(|it| it), self.start_standby(|it| it)];
        wait_for("a standby", || {
            pair[0].0.stderr().contains("a standby has registered").then_some(())
        });
        await_role(&pair[1].0, "standby");
        pair
    }

    fn start(&self, launch: Launch) -> (Server, TcpRelay) {
        let link = TcpRelay::to(self.store);
        (
            launch.env("HPPRD_OBJECT_STORE_ENDPOINT", &format!("http://{}", link.address)).start(),
            link,
        )
    }

    /// What a client that fails over is given.
    pub fn vias<'a>(servers: impl IntoIterator<Item = &'a Server>) -> Vec<Via> {
        servers.into_iter().map(|server| server.vias()[0].clone()).collect()
    }
}
