//! Runs the README's commands, with free ports and in a folder of their own.

use std::fs;
use std::path::Path;
use std::process::Command;

use hppr::wire::Scheme;

use crate::support::Server;
use crate::tool::{Tool, files, folder, text, write};

/// `packaging/check` runs the first, and this test is a part of the second.
const RUN_ELSEWHERE: [&str; 2] = ["cargo install ", "cargo test --workspace"];
const EDGE_COMMAND: &str = "hpprd --path edge ";
const EDGE_PLACE: &str = "127.0.0.1:5001";

fn commands(page: &str) -> impl Iterator<Item = &str> {
    let blocks = page.split("```").skip(1).step_by(2);
    blocks.filter_map(|block| block.strip_prefix("sh\n")).flat_map(str::lines)
}

fn programs() -> &'static str {
    text(Path::new(env!("CARGO_BIN_EXE_hppr")).parent().unwrap())
}

fn serve(line: &str, home: &Path, folder: &str) -> Server {
    let line = line.replace("0.0.0.0:4777", "127.0.0.1:0").replace(EDGE_PLACE, "127.0.0.1:0");
    let script = format!("cd \"$HOME\" && exec {line}");
    let launch = Server::launch().under(&["/bin/sh", "-c", &script]).path(home.join(folder));
    let launch = launch.env("HPPRD_BIND", "tcp+127.0.0.1:0,udp+127.0.0.1:0,http+127.0.0.1:0");
    launch.env("HPPRD_SHARDS", "2").env("PATH", programs()).env("HOME", text(home)).start()
}

/// Puts a server's vias in the place of those that the README gives it.
fn with_vias(line: &str, server: Option<&Server>, place_of: fn(Scheme) -> &'static str) -> String {
    server.iter().flat_map(|server| server.vias()).fold(line.into(), |line, via| {
        line.replace(&format!("{}+{}", via.scheme(), place_of(via.scheme())), &via.to_string())
    })
}

fn run(line: &str, server: &Server, home: &Path) -> String {
    assert!(
        ![":4777 ", ":4778 ", ":5001 "].iter().any(|it| line.contains(it)),
        "a fixed port in {line}"
    );
    let mut shell = Command::new("/bin/sh");
    shell.args(["-ec", &line.replace("/tmp/", "./")]).current_dir(home).env_clear();
    // A command without a via must not reach a server on the standard port.
    let output =
        Tool(shell).env("PATH", programs()).env("HPPR_HOME", &server.socket_via()).exits(0);
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_readme_deploys_a_site_and_publishes_the_manual() {
    let (checkout, home) = (Path::new(env!("CARGO_MANIFEST_DIR")), folder(&[]));
    let (docs, home) = (files(&checkout.join("docs")), home.path());
    docs.iter().for_each(|(name, content)| write(&home.join("docs"), name, content));
    let site = files(&checkout.join("examples/site"));
    site.iter().for_each(|(name, content)| write(&home.join("examples/site"), name, content));
    let readme = fs::read_to_string(checkout.join("README.md")).unwrap();

    let (mut server, mut edge, mut printed) = (None::<Server>, None, String::new());
    for line in commands(&readme) {
        let standard =
            |scheme| if scheme == Scheme::Http { "127.0.0.1:4778" } else { "127.0.0.1:4777" };
        let line =
            with_vias(&line.replace("cargo run --release --", "hpprd"), server.as_ref(), standard);
        let line = &with_vias(&line, edge.as_ref(), |_| EDGE_PLACE);
        if line.starts_with(EDGE_COMMAND) {
            edge = Some(serve(line, home, "edge"));
        } else if line.starts_with("hpprd") {
            assert!(server.take().is_none_or(|mut earlier| earlier.stop().status.success()));
            server = Some(serve(line, home, "hppr-data"));
        } else if !RUN_ELSEWHERE.iter().any(|start| line.starts_with(start)) {
            printed += &run(line, server.as_ref().expect("no server has been started"), home);
            if let Some(server) = server.as_ref().filter(|_| line.contains(" deploy ")) {
                assert!(
                    server.http().ask("GET", "localhost:4778", "/", "").body.0
                        == site["index.html"]
                );
            }
        }
    }
    assert!(printed.ends_with(str::from_utf8(&docs["edges.md"]).unwrap()), "nothing from the edge");
    assert!(
        printed.starts_with("P.") && printed.contains(&format!("\n{} stored, ", docs.len())),
        "{printed}"
    );
    assert!(printed.contains("\ncommands.md/\n"), "no listing");
    assert!(printed.contains(str::from_utf8(&docs["architecture.md"]).unwrap()), "no data");
    assert!(printed.contains("\nKey: architecture.md\n"), "no headers");
    assert!(files(&home.join("docs-copy")) == docs, "the copy differs");
}
