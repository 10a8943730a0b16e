//! `wss` and `https`, through nginx with the configuration that the docs recommend.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command};

use hppr::client::Options;
use hppr::wire::Scheme;

use crate::mock::listen;
use crate::support::{Server, await_packet, noise, plex, seal, wait_for};
use crate::tool::{folder, hppr, text, write};
use crate::websocket::exercise;

/// Makes `NAME.pem` and `NAME.key`.
fn certificate(folder: &Path, name: &str, more: &str) {
    let words = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
         -subj /CN={name} -out {name}.pem -keyout {name}.key {more}"
    );
    let mut openssl = Command::new("openssl");
    let output = openssl.args(words.split_whitespace()).current_dir(folder).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

struct Nginx {
    child: Child,
    port: u16,
}

impl Nginx {
    fn start(folder: &Path, upstream: &str) -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut site = include_str!("../../tuning/nginx.conf").to_owned();
        for (old, new) in [
            ("listen 443", format!("listen 127.0.0.1:{port}")),
            ("server 127.0.0.1:4778", format!("server {upstream}")),
            ("/etc/ssl/hppr/fullchain.pem", "site.pem".into()),
            ("/etc/ssl/hppr/key.pem", "site.key".into()),
        ] {
            assert!(site.contains(old), "{old}");
            site = site.replace(old, &new);
        }
        let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|name| format!("{name}_temp_path {name};"))
            .concat();
        let main = "daemon off; master_process off; pid pid; error_log stderr; events {}";
        write(folder, "nginx.conf", format!("{main} http {{ access_log off; {paths}\n{site} }}"));
        let arguments = ["-e", "stderr", "-p", text(folder), "-c", "nginx.conf"];
        let mut nginx =
            Self { child: Command::new("nginx").args(arguments).spawn().unwrap(), port };
        // It writes its id once it has the port.
        wait_for("nginx to listen", || {
            assert_eq!(nginx.child.try_wait().unwrap(), None);
            fs::metadata(folder.join("pid")).ok()?;
            TcpStream::connect((Ipv4Addr::LOCALHOST, port)).ok()
        });
        nginx
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

#[test]
#[ignore = "needs nginx"]
fn an_edge_follows_over_wss_and_the_tool_reads_over_https() {
    let folder = folder(&[]);
    certificate(folder.path(), "ca", "");
    certificate(folder.path(), "stranger", "");
    let leaf = "-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 \
                -addext basicConstraints=CA:FALSE";
    certificate(folder.path(), "site", leaf);
    let (ca, stranger) = (folder.path().join("ca.pem"), folder.path().join("stranger.pem"));

    let shared = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let binds = ["tcp+127.0.0.1:0", &format!("ws+{shared}"), &format!("http+{shared}")];
    let origin = Server::launch().binds(&binds).start();
    let nginx = Nginx::start(folder.path(), &shared);
    let [wss, https] = ["wss", "https"].map(|scheme| format!("{scheme}+127.0.0.1:{}", nginx.port));
    let verifier = origin.anyone().hello().verifier().unwrap().to_string();

    // Each run has its own connection to nginx, and all share one from there, the upgrade too.
    let mut audit = origin.ring0().audit("command=GET").unwrap();
    let peers = [&https, &https, &wss].map(|via| {
        hppr(&["--via", via, "--ca-file", text(&ca), "get", "//u/b//none"]).exits(3);
        serde_json::from_str::<serde_json::Value>(&audit.line()).unwrap()["peer"].to_string()
    });
    assert!(peers[0].contains("127.0.0.1:") && peers.iter().all(|it| *it == peers[0]), "{peers:?}");
    drop(audit);

    let (before, after) = (plex("//u/b//before", noise(2, 3 << 20)), plex("//u/b//after", "x"));
    origin.ring0().store(&before);
    let flags = ["--follow", &wss, "--follow-ca-file", text(&ca), "--follow-verifier", &verifier];
    let edge = Server::start_with(&flags);
    wait_for("the edge", || edge.stderr().contains("caught up").then_some(()));
    edge.anyone().get("//u/b//before").is(&before);
    origin.ring0().store(&after);
    await_packet(&edge, &after);
    drop(edge);

    let run = |via: &str, words: &[&str]| {
        hppr(words).env("HPPR_HOME", via).env("HPPR_CA_FILE", text(&ca))
    };
    for via in [&https, &wss] {
        let data = run(via, &["--verifier", &verifier, "data", "//u/b//before"]).bytes();
        assert!(data == before.data());
        assert_eq!(run(via, &["list", "//u/b//"]).rows(), ["after/", "before/"]);
        run(via, &["--ca-file", text(&stranger), "hello"]).fails(5, &["certificate", "--ca-file"]);
        hppr(&["--via", via, "hello"]).fails(5, &["certificate"]);
        run(&via.replace("127.0.0.1", "localhost"), &["hello"]).fails(5, &["not valid for name"]);
    }
    // hpprd's own refusal shows that a body above nginx's default limit got through.
    let large = seal("//lab/a//k", noise(3, 2 << 20));
    run(&https, &["ingest"]).input(large.bytes()).fails(4, &["not a member"]);

    let mut options = Options::default();
    options.ca_file = Some(ca);
    exercise(&origin, &wss.parse().unwrap(), &options);
}

#[test]
fn a_peer_without_tls_and_a_bad_ca_file_are_named() {
    let via = listen(Scheme::Wss, |mut stream| {
        stream.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").unwrap();
        stream.read_to_end(&mut Vec::new()).ok();
    });
    let (via, folder) = (via.to_string(), folder(&[("empty.pem", "text")]));
    hppr(&["--via", &via, "hello"]).fails(5, &["cannot connect", "TLS"]);
    for (name, cause) in [("empty.pem", "no certificate"), ("missing.pem", "No such file")] {
        let path = folder.path().join(name);
        hppr(&["--via", &via, "--ca-file", text(&path), "hello"]).fails(1, &[name, cause]);
        let exit =
            Server::launch().args(&["--follow", &via, "--follow-ca-file", text(&path)]).fail();
        assert!(
            exit.stderr.contains("--follow-ca-file") && exit.stderr.contains(cause),
            "{exit:?}"
        );
    }
}
