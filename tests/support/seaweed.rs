//! A real SeaweedFS on loopback, with one bucket.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use super::{Launch, PATIENCE, Server, chore_command, outcome_of, wait_for};

const KEYS: [(&str, &str); 2] =
    [("AWS_ACCESS_KEY_ID", "test"), ("AWS_SECRET_ACCESS_KEY", "test-secret")];
const SERVICES: [&str; 4] = ["master", "volume", "filer", "s3"];

pub struct Seaweed {
    child: Child,
    /// For each service, its HTTP port and its gRPC port.
    ports: [[u16; 2]; 4],
    folder: TempDir,
}

/// Below the range that the system picks from, so that none is taken while the store is down.
fn free_ports() -> [[u16; 2]; 4] {
    let mut held = Vec::new();
    [[(); 2]; 4].map(|pair| {
        pair.map(|()| {
            let bind = || TcpListener::bind(("127.0.0.1", fastrand::u16(12_000..30_000))).ok();
            held.push(wait_for("a free port", bind));
            held[held.len() - 1].local_addr().unwrap().port()
        })
    })
}

fn spawn(folder: &Path, ports: [[u16; 2]; 4]) -> Child {
    let mut command = Command::new("weed");
    command.args([
        "server",
        "-s3",
        "-ip=127.0.0.1",
        "-ip.bind=127.0.0.1",
        "-master.telemetry=false",
    ]);
    command.args(["-master.peers=none", "-master.volumeSizeLimitMB=256", "-volume.max=32"]);
    command.args(["-s3.port.iceberg=0", "-volume.minFreeSpace=0", "-dir=."]);
    command.args(["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"]);
    for (service, [http, grpc]) in SERVICES.iter().zip(ports) {
        command.args([format!("-{service}.port={http}"), format!("-{service}.port.grpc={grpc}")]);
    }
    command.envs(KEYS).current_dir(folder).stdin(Stdio::null()).stdout(Stdio::null());
    command.stderr(Stdio::null()).spawn().expect("SeaweedFS's `weed` must be on the PATH")
}

impl Seaweed {
    pub fn start() -> Self {
        let (folder, ports) = (tempfile::tempdir().unwrap(), free_ports());
        let seaweed = Self { child: spawn(folder.path(), ports), ports, folder };
        seaweed.await_ready();
        seaweed
    }

    fn await_ready(&self) {
        wait_for("SeaweedFS", || {
            std::thread::sleep(std::time::Duration::from_millis(100));
            TcpStream::connect(self.address()).ok()?;
            // Too large for the filer to keep by itself, so the volumes must be up.
            self.filer("PUT", "ready", &[0; 8192])
        });
    }

    /// The body of a successful answer about a path in the bucket.
    pub fn filer(&self, method: &str, path: &str, body: &[u8]) -> Option<Vec<u8>> {
        let mut stream = TcpStream::connect(("127.0.0.1", self.ports[2][0])).ok()?;
        stream.set_read_timeout(Some(PATIENCE)).ok()?;
        let head = format!(
            "{method} /buckets/bucket/{path} HTTP/1.0\r\nAccept: application/json\r\nContent-Length: {}\r\n\r\n",
            body.len()
        );
        stream.write_all(&[head.as_bytes(), body].concat()).ok()?;
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).ok()?;
        let start = memchr::memmem::find(&answer, b"\r\n\r\n")? + 4;
        (answer.get(9) == Some(&b'2')).then(|| answer.split_off(start))
    }

    /// The path and bytes of every object. The filer stalls on one that is being deleted.
    pub fn objects(&self, prefix: &str) -> Vec<(String, Vec<u8>)> {
        let read = |(path, _): (String, _)| (path.clone(), self.filer("GET", &path, b"").unwrap());
        self.sizes(prefix).into_iter().map(read).collect()
    }

    /// The path and size of every object under a prefix.
    pub fn sizes(&self, prefix: &str) -> Vec<(String, u64)> {
        let listing = self.filer("GET", &format!("{prefix}/?limit=10000"), b"").unwrap();
        let listing: serde_json::Value = serde_json::from_slice(&listing).unwrap();
        let read = |entry: &serde_json::Value| {
            let path = entry["FullPath"].as_str()?.strip_prefix("/buckets/bucket/")?;
            Some((path.to_owned(), entry["FileSize"].as_u64()?))
        };
        listing["Entries"].as_array().unwrap().iter().filter_map(read).collect()
    }

    /// Of its S3 service.
    pub fn address(&self) -> SocketAddr {
        ([127, 0, 0, 1], self.ports[3][0]).into()
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    pub fn restart(&mut self) {
        self.kill();
        self.child = spawn(self.folder.path(), self.ports);
        self.await_ready();
    }

    fn variables(&self, prefix: &str) -> Vec<(&'static str, String)> {
        let mut variables = Vec::from(KEYS.map(|(name, value)| (name, value.to_owned())));
        variables.push(("HPPRD_OBJECT_STORE", format!("s3://bucket/{prefix}")));
        variables.push(("HPPRD_OBJECT_STORE_ENDPOINT", format!("http://{}", self.address())));
        variables.push(("HPPRD_SEGMENT_AGE", "1s".into()));
        variables.push(("NO_PROXY", "127.0.0.1".into()));
        variables
    }

    pub fn launch(&self, prefix: &str) -> Launch {
        let variables = self.variables(prefix).into_iter();
        variables.fold(Server::launch(), |launch, (name, value)| launch.env(name, &value))
    }

    pub fn chore(&self, prefix: &str, path: &Path, words: &[&str]) -> Result<String, String> {
        let mut command = chore_command(path, words);
        command.envs(self.variables(prefix));
        outcome_of(command)
    }
}

impl Drop for Seaweed {
    fn drop(&mut self) {
        self.kill();
    }
}
