//! `publish` and `chunk`, when the server has lost something.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use hppr::packet::{Hash, Kind, Manifest, Packet, Urc};
use hppr::wire::Command;
use memchr::memmem;

use crate::mock::{self, head_of, ok, refusal};
use crate::support::{Server, chore, key, noise};
use crate::tool::{Tool, folder, hppr, ring0, text, write};

const NAME: &str = "//u/site//k";
const UNCHANGED: &str = "0 stored, 1 unchanged, 0 deleted, 0 failed, 0 bytes\n";

fn publish(server: &Server, site: &Path, flags: &[&str]) -> Tool {
    ring0(server, &[&["publish", text(site), "//u/site//"], flags].concat())
}

fn links(packet: &Packet) -> Vec<Hash> {
    let manifest = Manifest::from_head(&packet.head()).unwrap().unwrap();
    manifest.links.iter().map(|link| link.hash).collect()
}

fn purge(server: &Server, hash: Hash) {
    chore(server.path(), &["gc", "--purge", &hash.to_string()]);
}

/// Flips a bit of the one record that holds `bytes`, and has the server find out.
fn damage(server: &mut Server, bytes: &[u8]) {
    server.stop();
    let mut count = 0;
    for file in fs::read_dir(server.path().join("log")).unwrap().map(|it| it.unwrap().path()) {
        let mut log = fs::read(&file).unwrap();
        if let Some(at) = memmem::find(&log, bytes) {
            log[at + bytes.len() / 2] ^= 1;
            fs::write(file, log).unwrap();
            count += 1;
        }
    }
    assert_eq!(count, 1);
    server.restart();
    ring0(server, &["data", NAME]).fails(4, &["INTERNAL"]);
}

#[test]
fn a_lost_piece_is_sent_alone_and_the_sealed_tip_stays() {
    let (server, site, content) = (Server::start(), folder(&[]), noise(1, 6000));
    write(site.path(), "k", &content);
    publish(&server, site.path(), &["--chunk-size", "10", "-k", &key("a").reveal()]).exits(0);
    let tip = server.ring0().get(NAME).packet();
    // One lies in the nested manifest, and one after it.
    for start in [20, 5990] {
        purge(&server, Hash::of_blob(&content[start..start + 10]));
    }
    assert!(
        publish(&server, site.path(), &["-n"]).text().starts_with("stored k\ndry run: 1 stored")
    );
    let totals = publish(&server, site.path(), &[]).text();
    assert_eq!(totals, "1 stored, 0 unchanged, 0 deleted, 0 failed, 20 bytes\n");
    server.ring0().get(NAME).is(&tip);
    assert!(ring0(&server, &["data", NAME]).bytes() == content);
    assert_eq!(publish(&server, site.path(), &[]).text(), UNCHANGED);

    for is_purged in [true, false] {
        let nested = links(&server.ring0().get(NAME).packet())[0];
        assert_eq!(nested.kind, Kind::Plex);
        match is_purged {
            true => purge(&server, nested),
            false => drop(server.ring0().call(Command::Detach, nested.to_string()).data()),
        }
        let totals = publish(&server, site.path(), &["--chunk-size", "10"]).text();
        assert_eq!(totals, "1 stored, 0 unchanged, 0 deleted, 0 failed, 6000 bytes\n");
        assert!(ring0(&server, &["data", NAME]).bytes() == content);
    }
}

#[test]
fn a_damaged_tip_blob_or_piece_is_repaired() {
    let secret = key("a").reveal();
    for (length, flags, keeps_tip) in [
        (500, &[][..], true),
        (500, &["-k", &secret], false),
        (200_000, &["-k", &secret], true),
        (500, &["--chunk-size", "100"], true),
        (200_000, &["--chunk-size", "100000"], true),
    ] {
        println!("{length} bytes with {flags:?}");
        let (mut server, site, content) = (Server::start(), folder(&[]), noise(1, length));
        write(site.path(), "k", &content);
        publish(&server, site.path(), flags).exits(0);
        let tip = server.ring0().get(NAME).packet();
        damage(&mut server, &content[100..150]);
        assert!(publish(&server, site.path(), flags).text().starts_with("1 stored"));
        assert!(ring0(&server, &["data", NAME]).bytes() == content);
        assert_eq!(server.ring0().get(NAME).packet() == tip, keeps_tip);
        assert_eq!(publish(&server, site.path(), flags).text(), UNCHANGED);
    }
}

#[test]
fn a_lost_piece_is_found_without_exchange() {
    let (site, sockets) = (folder(&[("k", "abc")]), folder(&[]));
    let via = format!("local+{}/local.sock", text(sockets.path()));
    let server = Server::launch().binds(&[&via]).start();
    let run =
        || hppr(&["--via", &via, "publish", text(site.path()), "//u/site", "--chunk-size", "1"]);
    run().exits(0);
    purge(&server, Hash::of_blob(b"b"));
    assert_eq!(run().text(), "1 stored, 0 unchanged, 0 deleted, 0 failed, 1 bytes\n");
    assert_eq!(ring0(&server, &["data", NAME]).text(), "abc");
    assert_eq!(run().text(), UNCHANGED);
}

#[test]
fn a_file_of_nested_manifests_can_be_stored_again_after_trimming() {
    let (server, site) = (Server::start(), folder(&[]));
    server.ring0().make_account("writer", &["rwl //u/"]);
    let signer = format!("ring1:writer|{}", *key("writer").reveal());
    let run = |words: &[&str]| {
        let login = ["--via", &server.socket_via(), "--signer", &signer];
        hppr(&[&login, words, &["--chunk-size", "4"]].concat())
    };
    let file = site.path().join("k");
    for (seed, uses_chunk) in [(1, false), (2, false), (1, false), (2, true)] {
        write(site.path(), "k", noise(seed, 2400));
        match uses_chunk {
            true => run(&["chunk", text(&file), NAME]).exits(0),
            false => run(&["publish", text(site.path()), "//u/site//"]).exits(0),
        };
        chore(server.path(), &["gc", "--grace", "0s", "--keep", "//u/=1"]);
        assert!(ring0(&server, &["data", NAME]).bytes() == noise(seed, 2400));
    }
}

/// When a server's gc takes the piece `b`.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Loss {
    DuringTheUpload,
    JustBeforeTheManifest,
    Always,
}

/// It answers only HEADERS and STORE.
fn forgetful(loss: Loss) -> String {
    let commands = format!("{} 1 | {} 1", Command::Headers.api(), Command::Store.api());
    let headers = [("Session-ID", "1"), ("Session-Commands", &commands)];
    let hello = hppr::packet::NullPacket::encode(&headers, b"").unwrap();
    let (mut held, mut has_lost) = (HashSet::<Vec<u8>>::new(), false);
    let victim = Packet::blob(b"b").unwrap().bytes().to_vec();
    let via = mock::greeting(hello, move |command, argument| {
        let packets = held.iter().map(|bytes| Packet::parse(bytes.clone()).unwrap());
        if command == Command::Headers {
            let address: Urc = str::from_utf8(argument).unwrap().parse().unwrap();
            let found = { packets }.find(|packet| address.matches(&packet.head()));
            return Some(found.map_or(refusal("ERROR NOT_FOUND none"), |it| ok(head_of(&it))));
        }
        let packet = Packet::parse(argument.to_vec()).unwrap();
        let is_manifest = packet.hash().kind == Kind::Plex;
        // The tool would report this as a lost connection.
        if is_manifest && !held.contains(&victim) {
            return None;
        }
        held.insert(argument.into());
        let is_due = match loss {
            Loss::DuringTheUpload => !has_lost && packet.data() == b"c",
            Loss::JustBeforeTheManifest => is_manifest,
            Loss::Always => true,
        };
        has_lost |= is_due && held.remove(&victim);
        Some(ok(packet.head().hashes().map(|hash| format!("{hash}\n")).collect::<String>()))
    });
    via.to_string()
}

#[test]
fn a_piece_that_gc_takes_during_an_upload_is_sent_again_or_reported() {
    let (site, lost) = (folder(&[("k", "abc")]), Hash::of_blob(b"b").to_string());
    for loss in [Loss::DuringTheUpload, Loss::JustBeforeTheManifest, Loss::Always] {
        let run = |words: &[&str]| {
            hppr(&[&["--via", &forgetful(loss)], words, &["--chunk-size", "1"]].concat())
        };
        let publish = run(&["publish", text(site.path()), "//u/site//"]);
        if loss == Loss::Always {
            publish.fails(1, &["k: ", &lost]);
        } else {
            assert_eq!(publish.text(), "1 stored, 0 unchanged, 0 deleted, 0 failed, 4 bytes\n");
        }
        run(&["chunk", "-", NAME]).input("abc").fails(1, &[&lost, "store the content again"]);
    }
}

#[test]
fn chunk_needs_no_right_to_read_for_its_checks() {
    let (server, content) = (Server::start(), noise(1, 2400));
    server.ring0().make_account("dropper", &[".w. //lab/"]);
    let signer = format!("ring1:dropper|{}", *key("dropper").reveal());
    let login = ["--via", &server.socket_via(), "--signer", &signer];
    let chunk = [&login[..], &["chunk", "-", "//lab/a//k", "--chunk-size", "4"]].concat();
    hppr(&chunk).input(&content).exits(0);
    hppr(&[&login[..], &["data", "//lab/a//k"]].concat()).fails(4, &["FORBIDDEN"]);
    assert!(ring0(&server, &["data", "//lab/a//k"]).bytes() == content);
}
