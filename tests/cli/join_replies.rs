//! The answer to a join request, and who may read it.

use std::thread;

use hppr::packet::Packet;
use hppr::wire::Command;
use hppr::wire::RefusalKind::{Forbidden, NotFound};

use crate::support::{Identity, Server, key, plex, sealed_lines};
use crate::tool::{Tool, anyone, ring0};

const REQUEST: &str = "//repo/admin/request//join/ann";
const REPLY: &str = "//repo/admin/request//join/ann/reply/|";

fn join(server: &Server, verb: &str, signer: &str) -> Tool {
    anyone(server, &["join", verb, "ann", "-k", &key(signer).reveal()])
}

fn header(packet: &Packet, name: &str) -> String {
    packet.head().headers().get(name).unwrap().into()
}

#[test]
fn the_requester_and_nobody_else_reads_and_watches_the_reply() {
    let server = Server::start();
    let guest = |name| server.login(&Identity::ring1("anyone", key(name)));
    let (request, mut ann) = (sealed_lines(&key("ann"), REQUEST, ""), guest("ann"));
    ann.get(REPLY).error(Forbidden);
    // The second request sees what the first has done.
    ann.send(
        &[ann.request(Command::Store, request.bytes()), ann.request(Command::Get, REPLY)].concat(),
    );
    ann.receive().rows();
    ann.receive().error(NotFound);
    let mut feed = guest("ann").watch(REPLY).unwrap();
    guest("eve").try_store(&plex(REPLY.strip_suffix("/|").unwrap(), "")).error(Forbidden);

    ring0(&server, &["join", "approve", "ann"]).text();
    assert!(feed.event().starts_with(&format!("+ {REPLY}/plex/")));
    let reply = ann.get(REPLY).packet();
    assert_eq!(header(&reply, "Request-Status"), "approved");
    assert_eq!(header(&reply, "+Link"), format!("request {}", request.hash()));
    assert_eq!(reply.head().version().unwrap().signer, ann.hello().verifier());
    server.login(&Identity::ring1("ann", key("ann"))).get(REPLY).is(&reply);
    assert_eq!(ring0(&server, &["join", "list"]).text(), "");

    guest("eve").get(REPLY).error(Forbidden);
    guest("eve").watch(REPLY).err().unwrap().error(Forbidden);
    guest("eve").tips(REPLY).error(Forbidden);
    server.udp().call(Command::Get, REPLY).error(Forbidden);
    for other in
        ["//repo/admin/request//join/bob/reply", REQUEST, "//repo/admin/ring1//ann/members"]
    {
        ann.get(other).error(Forbidden);
    }
}

#[test]
fn status_follows_the_latest_request() {
    let server = Server::start();
    join(&server, "status", "ann").fails(4, &["has not asked to join"]);
    join(&server, "request", "ann").text();
    assert_eq!(join(&server, "status", "ann").text(), "pending\n");
    ring0(&server, &["join", "reject", "ann"]).text();
    assert_eq!(join(&server, "status", "ann").text(), "denied\n");

    join(&server, "request", "ann").text();
    assert_eq!(join(&server, "status", "ann").text(), "pending\n");
    let (mut waiting, mut audit) =
        (join(&server, "status", "ann"), server.ring0().audit("command=GET").unwrap());
    waiting.0.arg("--wait");
    let waiting = thread::spawn(|| waiting.text());
    while !audit.line().contains("/reply") {}
    ring0(&server, &["join", "approve", "ann"]).text();
    assert_eq!(waiting.join().unwrap(), "approved\n");
}
