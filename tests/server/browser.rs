//! Headless Chromium against the real server.

use std::fs;
use std::process::Command;

use hppr::wire::{self, HELLO_REQUEST, Scheme};

use crate::support::{Server, Visit, message, plex, seal};

const PRELUDE: &str = Visit::PRELUDE;

/// What the page at `path` on `site.test` reports.
fn visit(server: &Server, path: &str) -> String {
    Visit::start(&format!("http://site.test:{}{path}", server.address(Scheme::Http).port()))
        .next_report()
}

fn start(binds: &[&str]) -> Server {
    let binds = [&["tcp+127.0.0.1:0", "http+127.0.0.1:0"], binds].concat();
    Server::launch().binds(&binds).args(&["--gateway", "--site", "site.test=//u/site//"]).start()
}

fn run_script(server: &Server, script: &str) -> String {
    let page = format!("{PRELUDE}<script type=module>{script}</script>");
    server.ring0().store(&plex("//u/site//index.html", page));
    visit(server, "/")
}

#[test]
#[ignore = "needs Chromium"]
fn a_page_gets_hello_over_websocket() {
    let server = start(&["ws+127.0.0.1:0"]);
    let script = format!(
        "const socket = new WebSocket('ws://{}/');
        socket.onopen = () => socket.send(new Uint8Array({HELLO_REQUEST:?}));
        socket.onmessage = async event => report(await event.data.text());
        socket.onclose = event => report(`closed with ${{event.code}}`);",
        server.address(Scheme::Ws)
    );
    let answer = run_script(&server, &script);
    crate::support::Reply(answer.clone().into_bytes()).hello();
    assert!(answer.contains("\nSession-ID: "), "{answer}");
}

#[test]
#[ignore = "needs Chromium"]
fn a_page_reads_a_packet_by_post_from_another_origin() {
    let (server, other) = (start(&[]), Server::start_with(&["--cors"]));
    let (packet, closed) = (seal("//u/a//k", "data"), Server::start());
    other.ring0().store(&packet);
    let script = format!(
        "const post = address => fetch(`http://${{address}}/hppr`, {{
            method: 'POST',
            headers: {{ 'Content-Type': 'protocol/hppr' }},
            body: new Uint8Array({:?}),
        }}).then(response => response.text(), () => ' blocked');
        report(await post('{}') + await post('{}'));",
        message(wire::Command::Get, "//u/a//k"),
        other.address(Scheme::Http),
        closed.address(Scheme::Http),
    );
    let expected = format!("{} blocked", str::from_utf8(packet.bytes()).unwrap());
    assert_eq!(run_script(&server, &script), expected);
}

#[test]
#[ignore = "needs Chromium"]
#[cfg(feature = "cli")]
fn a_published_site_renders_and_the_gateway_runs_no_script() {
    let (server, folder) = (start(&[]), tempfile::tempdir().unwrap());
    let page = format!(
        "{PRELUDE}<link rel=stylesheet href=/assets/style.css><img src=/assets/image.svg>
        <iframe src=/frame.html></iframe>
        <iframe src=http://{}/u/site//frame.html></iframe>
        <script type=module src=/assets/main.js></script>",
        server.address(Scheme::Http)
    );
    let script = "import { word } from '/assets/word.js';
        onload = () => report([
            location.pathname, getComputedStyle(document.body).color,
            document.images[0].naturalWidth, word, frames[0].length, frames[1].length,
        ].join(' '));";
    for (name, text) in [
        ("guide/index.html", page.as_str()),
        // Its count of frames shows across origins whether it was rendered, and whether it ran.
        ("frame.html", "<iframe></iframe><script>document.write('<iframe></iframe>')</script>"),
        ("assets/style.css", "body { color: rgb(1, 2, 3) }"),
        ("assets/image.svg", "<svg xmlns='http://www.w3.org/2000/svg' width='37' height='5'/>"),
        ("assets/main.js", script),
        ("assets/word.js", "export const word = 'imported';"),
    ] {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    let mut hppr = Command::new(env!("CARGO_BIN_EXE_hppr"));
    hppr.arg("--repo").arg(server.path()).arg("publish").arg(folder.path()).arg("//u/site//");
    let published = hppr.output().unwrap();
    assert!(published.status.success(), "{published:?}");
    assert_eq!(visit(&server, "/guide"), "/guide/ rgb(1, 2, 3) 37 imported 2 1");
}
