//! Data folders of this format, and of formats to come.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use hppr::packet::Packet;
use hppr::wire::Command;
use hppr::wire::RefusalKind::{Forbidden, NotFound};

use crate::damage_tools::{Image, copy_folder};
use crate::support::{Identity, Server, account_part, acl, at, by_hash, chore, key, member, tai};

const FORMAT_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/format-1");

/// Coordinate, second, data, and whether `author` sealed it. The first is detached.
fn contents() -> Vec<(&'static str, u64, Vec<u8>, bool)> {
    vec![
        ("//p/a//detached", 0, "gone".into(), true),
        ("//p/a//plex", 1, "older".into(), false),
        ("//p/a//seal", 2, "sealed".into(), true),
        ("//p/a//large", 3, "large ".repeat(12_000).into(), true),
        ("//p/a//plex", 4, "newer".into(), false),
        ("//p/b/c//é/empty", 5, Vec::new(), false),
        ("//team/a//k", 6, "for members".into(), true),
    ]
}

fn plex_of(coordinate: &str, second: u64, data: &[u8]) -> Packet {
    at(coordinate).tai(tai(second)).build(data).unwrap()
}

/// Leaves closed segments, and open ones from a crash.
fn write_folder() -> Server {
    let mut server = Server::start();
    let mut ring0 = server.ring0();
    ring0.make_account("alice", &["rwl //p/"]);
    ring0.make_account("bob", &["rwl //p/"]);
    ring0.make_group("team", &["r.l //team/"], &member("carol"));
    ring0.store(&Packet::blob(b"a Blob alone").unwrap());
    let mut hashes = Vec::new();
    for (coordinate, second, data, is_sealed) in contents() {
        if second == 4 {
            let leak = plex_of("//p/a//leak", 0, b"purged");
            server.ring0().store(&leak);
            chore(server.path(), &["gc", "--purge", &leak.hash().to_string()]);
            server.stop();
            // Small enough for the crash to leave a spare.
            server.restart_with(|launch| launch.args(&["--segment-bytes", "64KiB"]));
        }
        let plex = plex_of(coordinate, second, &data);
        let packet = if is_sealed { key("author").seal(&plex).unwrap() } else { plex };
        server.ring0().store(&packet);
        hashes.push(packet.hash().to_string());
    }
    server.ring0().call(Command::Detach, &hashes[0]).data();
    server.ring0().configure(&account_part("bob", "policy"), &acl(&["r.. //p/b/"]));
    server.kill();
    server
}

fn assert_has_everything(folder: &Path) {
    let image = Image::of(folder);
    assert_eq!(image.check(), [[""; 0]; 0]);
    let server = image.launch().shards(2).start();
    let mut ring0 = server.ring0();
    let blob = Packet::blob(b"a Blob alone").unwrap();
    ring0.get(&by_hash(&blob)).is(&blob);
    for (coordinate, second, data, is_sealed) in contents() {
        let plex = plex_of(coordinate, second, &data);
        for layer in [plex.inner().unwrap(), plex.clone()] {
            ring0.get(&by_hash(&layer)).is(&layer);
        }
        let tip = ring0.get(coordinate);
        if second == 0 {
            tip.error(NotFound);
        } else if is_sealed {
            let seal = tip.packet();
            assert_eq!(seal.inner().unwrap().bytes(), plex.bytes());
            assert_eq!(seal.head().seal.unwrap().signer.verifier(), Some(key("author").verifier()));
        } else if second != 1 {
            tip.is(&plex);
        }
    }
    assert_eq!(ring0.tips("//p/").rows().len(), 4);

    let [mut alice, mut bob] =
        ["alice", "bob"].map(|name| server.login(&Identity::ring1(name, key(name))));
    let new = plex_of("//p/b//new", 9, b"");
    alice.store(&new);
    alice.try_store(&plex_of("//p/a//detached", 0, b"gone")).error(Forbidden);
    bob.get("//p/b//new").is(&new);
    bob.get("//p/a//plex").error(Forbidden);
    bob.try_store(&new).error(Forbidden);
    server.in_group("team", "carol").get("//team/a//k").packet();
    server.in_group("team", "alice").get("//team/a//k").refusal().unwrap();
    server.anyone().get("//p/a//plex").refusal().unwrap();
}

#[test]
fn a_folder_of_format_1_is_read_whole() {
    assert_has_everything(Path::new(FORMAT_1));
    assert_has_everything(Path::new(&format!("{FORMAT_1}-gc")));
}

#[test]
fn a_folder_of_format_2_is_read_whole() {
    let folder = Path::new(FORMAT_1).with_file_name("format-2");
    assert_has_everything(&folder);
    assert!(!Image::of(&folder).launch().start().stderr().contains("damaged"));
}

#[test]
fn an_upgrade_can_be_killed_at_any_point() {
    for pause_micros in [0, 200, 500, 1000, 2000, 4000, 8000, 16_000, 32_000] {
        let image = Image::of(Path::new(FORMAT_1));
        let mut hpprd = std::process::Command::new(env!("CARGO_BIN_EXE_hpprd"));
        hpprd.args(["--bind", "tcp+127.0.0.1:0", "--shards", "3", "--path"]).arg(image.path());
        let mut upgrading = hpprd.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut lines =
            BufReader::new(upgrading.stderr.take().unwrap()).lines().map(Result::unwrap);
        assert!(lines.any(|line| line.contains("from 'hppr-data 1' to 'hppr-data 2'")));
        std::thread::sleep(Duration::from_micros(pause_micros));
        upgrading.kill().and_then(|()| upgrading.wait()).unwrap();
        assert_has_everything(image.path());
    }
}

#[test]
fn a_start_upgrades_the_format_and_a_check_does_not() {
    let image = Image::of(Path::new(FORMAT_1));
    let format = || fs::read_to_string(image.path().join("FORMAT")).unwrap();
    image.check();
    assert_eq!(format(), "hppr-data 1\n");
    assert!(image.launch().start().stop().stderr.contains("indexed 4 of 4 segments"));
    assert_eq!(format(), "hppr-data 2\n");
}

#[test]
fn a_cursor_of_the_first_release_still_resumes() {
    let image = Image::of(Path::new(FORMAT_1));
    let mut server = image.launch().start();
    server.restart();
    let resume =
        |seq: u64| server.ring0().watch(&format!("//team/a/\nSince: RexEaHU85gQdIJRBLRl2u0.{seq}"));
    assert!(resume(0).unwrap().event().starts_with("! rules"));
    assert!(resume(8_589_934_612).is_ok());
    resume(8_589_999_999).err().unwrap().error(NotFound);
}

/// `HPPR_KEEP_FOLDER=tests/data/format-<n>` keeps the folder, for when the format changes.
#[test]
fn a_folder_written_today_is_read_whole() {
    let image = Image::of(write_folder().path());
    assert_has_everything(image.copy(false).path());
    assert_has_everything(image.path());
    if let Some(target) = std::env::var_os("HPPR_KEEP_FOLDER") {
        copy_folder(image.path(), target.as_ref());
    }
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let image = Image::of(Path::new(FORMAT_1));
    fs::write(image.path().join("FORMAT"), "hppr-data 3\n").unwrap();
    let exit = image.launch().fail();
    assert!(!exit.status.success());
    assert!(exit.stderr.contains("has format 'hppr-data 3', and this hpprd reads 'hppr-data 2'"));
    assert!(!image.path().join("index").exists());
}
