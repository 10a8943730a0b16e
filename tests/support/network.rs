//! Hosts in network namespaces of their own, on a switch whose wires delay and lose frames.

use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use super::wait_for;

/// Ends with the test.
struct Process(Child);

impl Process {
    fn start(words: &[impl AsRef<str>]) -> Self {
        let mut command = Command::new(words[0].as_ref());
        command.args(words[1..].iter().map(AsRef::as_ref));
        // The switch and its wires end with their input.
        Self(
            command
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .spawn()
                .expect("a program is missing"),
        )
    }

    /// Runs `words`, which must end in making namespaces, and stays in those.
    fn holding_namespaces(words: &[&str]) -> Self {
        let process = Self::start(&[words, &["cat"]].concat());
        let name = format!("/proc/{}/comm", process.0.id());
        wait_for("a namespace", || (std::fs::read_to_string(&name).ok()? == "cat\n").then_some(()));
        process
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Host {
    pub address: String,
    target: String,
    processes: Vec<Process>,
}

impl Host {
    fn held_by(process: Process, address: String) -> Self {
        Self { address, target: format!("--target={}", process.0.id()), processes: vec![process] }
    }

    /// The words that run a command on it.
    pub fn entering(&self) -> [&str; 5] {
        ["nsenter", &self.target, "--user", "--net", "--preserve-credentials"]
    }

    /// The command's output, if it succeeds.
    pub fn run(&self, words: &[&str]) -> Option<Vec<u8>> {
        let output =
            Command::new("nsenter").args(&self.entering()[1..]).args(words).output().unwrap();
        output.status.success().then_some(output.stdout)
    }

    fn start(&mut self, words: &[&str]) {
        self.processes.push(Process::start(&[&self.entering(), words].concat()));
    }

    pub fn set_plugged(&self, is_plugged: bool) {
        self.run(&["ip", "link", "set", "wire", if is_plugged { "up" } else { "down" }]).unwrap();
    }
}

pub struct Network {
    switch: Host,
    folder: TempDir,
    host_count: u8,
}

impl Network {
    pub fn new() -> Self {
        let holder = Process::holding_namespaces(&["unshare", "--map-root-user", "--net"]);
        let (switch, folder) = (Host::held_by(holder, String::new()), tempfile::tempdir().unwrap());
        let mut network = Self { switch, folder, host_count: 0 };
        network.switch.start(&["vde_switch", "--sock", &network.socket()]);
        wait_for("the switch", || network.folder.path().join("switch/ctl").exists().then_some(()));
        network
    }

    fn socket(&self) -> String {
        format!("{}/switch", self.folder.path().display())
    }

    /// Its wire adds `delay`, such as `10+2` milliseconds, and loses `loss` percent in each direction.
    pub fn add_host(&mut self, delay: &str, loss: &str) -> Host {
        self.host_count += 1;
        let holder = Process::holding_namespaces(
            &[&self.switch.entering()[..], &["unshare", "--net"]].concat(),
        );
        let mut host = Host::held_by(holder, format!("192.0.2.{}", self.host_count));
        host.start(&[
            "wirefilter",
            "-v",
            &format!("{}:tap://wire", self.socket()),
            "-d",
            delay,
            "-l",
            loss,
        ]);
        wait_for("the wire", || {
            host.run(&["ip", "address", "add", &format!("{}/24", host.address), "dev", "wire"])
        });
        host.set_plugged(true);
        host
    }
}
