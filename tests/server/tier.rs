//! Segments in an object store.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use hppr::client::{Client, Options};
use hppr::packet::Packet;
use hppr::wire::Command;
use hppr::wire::RefusalKind::{Busy, Forbidden, Internal, NotFound};

use crate::damage_tools::Image;
use crate::gc::{detach_all, half_detached, store_all};
use crate::support::{
    Seaweed, Server, await_role, by_hash, chore, item, noise, plex, seal, segment_bytes, try_chore,
    under_write_load, version, wait_for,
};

const SMALL: [&str; 4] = ["--segment-bytes", "256KiB", "--local-bytes", "1MiB"];
const ALL_COLD: [&str; 2] = ["--local-bytes", "0"];

fn figure(server: &Server, name: &str) -> u64 {
    let (mut socket, mut answer) =
        (UnixStream::connect(server.path().join("status.sock")).unwrap(), String::new());
    socket.write_all(b"GET /status.json HTTP/1.1\r\nHost: hppr\r\n\r\n").unwrap();
    socket.read_to_string(&mut answer).unwrap();
    let status: serde_json::Value =
        serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap();
    status[name].as_u64().unwrap()
}

/// With `ALL_COLD`, no segment's file is left once all is uploaded.
fn await_all_cold(server: &Server) {
    wait_for("every segment to be evicted", || (segment_bytes(server.path()) == 0).then_some(()));
}

fn versions(server: &Server) -> Vec<String> {
    server.ring0().tips("//\nVersions: all").rows()
}

fn restore(seaweed: &Seaweed, keys: &Path, to: &Path) -> Result<String, String> {
    let [key, ring0] = ["repo.key", "ring0.key"].map(|name| keys.join(name).display().to_string());
    seaweed.chore("a", to, &["restore", "--key", &key, "--ring0-key", &ring0])
}

#[test]
fn without_keys_it_stops_with_a_message() {
    let flags =
        ["--object-store", "s3://bucket/a", "--object-store-endpoint", "http://127.0.0.1:9"];
    let launch = Server::launch().env("AWS_ACCESS_KEY_ID", "").env("AWS_SECRET_ACCESS_KEY", "");
    let exit = launch.args(&flags).fail();
    assert!(exit.stderr.contains("needs AWS_ACCESS_KEY_ID"), "{}", exit.stderr);
    assert!(
        Server::launch().args(&["--object-store", "bucket"]).fail().stderr.contains("s3://BUCKET")
    );
}

#[test]
#[ignore = "needs SeaweedFS"]
fn ten_times_the_local_budget_is_served_checked_collected_and_copied() {
    let seaweed = Seaweed::start();
    let mut server = seaweed.launch("a").args(&SMALL).start();
    let (mut kept, huge) = (half_detached(&server), plex("//u/b//huge", noise(999, 9 << 20)));
    kept.extend([huge, plex("//u/b//udp", "small"), plex("//u/b//last", noise(998, 900_000))]);
    store_all(&server, &Vec::from_iter(&kept[60..]));
    assert!(kept.iter().map(|packet| packet.bytes().len()).sum::<usize>() > 10 << 20);
    let await_budget = |server: &Server| {
        wait_for("eviction", || (segment_bytes(server.path()) <= 1 << 20).then_some(()))
    };
    await_budget(&server);
    server.kill();
    let files =
        std::fs::read_dir(server.path().join("log")).unwrap().map(|file| file.unwrap().path());
    let stub = { files }.find(|file| file.extension().is_some_and(|it| it == "stub")).unwrap();
    std::fs::write(stub, "damaged").unwrap();
    server.restart();

    let fetched = figure(&server, "cold_fetches_total");
    let mut readers = Vec::from_iter((0..12).map(|_| server.anyone()));
    for reader in &mut readers {
        reader.send(&reader.request(Command::Get, version(&kept[1])));
    }
    readers.iter_mut().for_each(|reader| reader.receive().is(&kept[1]));
    assert_eq!(figure(&server, "cold_fetches_total") - fetched, 1);
    server.udp().call(Command::Get, "//u/b//udp").is(&kept[61]);
    server.assert_has(&kept);

    let bucket_bytes = || seaweed.sizes("a").iter().map(|object| object.1).sum::<u64>();
    let before = bucket_bytes();
    assert!(
        chore(server.path(), &["gc", "--grace", "0s"]).contains("dropped 120 packets and 60 Blobs")
    );
    wait_for("the bucket to shrink", || (bucket_bytes() + 5_000_000 < before).then_some(()));
    await_budget(&server);
    server.assert_has(&kept);

    let copy = tempfile::tempdir().unwrap();
    chore(server.path(), &["backup", "--to", copy.path().to_str().unwrap()]);
    Server::launch().path(copy.path()).start().assert_has(&kept);

    server.restart_with(|launch| launch.args(&ALL_COLD));
    await_all_cold(&server);
    server.stop();
    seaweed.chore("a", server.path(), &["check"]).unwrap();
    assert!(try_chore(server.path(), &["check"]).unwrap_err().contains("--object-store"));
    assert!(Server::launch().path(server.path()).fail().stderr.contains("--object-store"));
    assert!(seaweed.launch("b").path(server.path()).fail().stderr.contains("is empty"));

    let secrets =
        ["repo.key", "ring0.key"].map(|name| std::fs::read(server.path().join(name)).unwrap());
    for (path, mut bytes) in seaweed.objects("a") {
        let find = |bytes: &[u8], part: &[u8]| memchr::memmem::find(bytes, part);
        assert!(secrets.iter().all(|secret| find(&bytes, &secret[2..45]).is_none()), "{path}");
        if let Some(offset) = find(&bytes, kept[1].data()) {
            bytes[offset] ^= 1;
            seaweed.filer("PUT", &path, &bytes).unwrap();
        }
    }
    let found = seaweed.chore("a", server.path(), &["check"]).unwrap_err();
    assert!(found.contains("1 damaged") && found.contains(&kept[1].hash().to_string()), "{found}");
    server.restart();
    assert!(server.ring0().get(&version(&kept[1])).error(Internal).contains("damaged"));
    server.ring0().store(&kept[1]);
    server.assert_has(&kept);
}

#[test]
#[ignore = "needs SeaweedFS"]
fn a_restore_has_the_last_upload_and_only_one_server_writes() {
    let (seaweed, scratch) = (Seaweed::start(), tempfile::tempdir().unwrap());
    let mut first = seaweed.launch("a").args(&ALL_COLD).start();
    let (kept, gone) = (half_detached(&first), seal("//u/b//gone", "x"));
    store_all(&first, &[&gone]);
    detach_all(&first, &[&gone]);
    let alice = first.ring0().make_account("alice", &["rwl //u/"]);
    let expected = versions(&first);
    await_all_cold(&first);
    assert_eq!(figure(&first, "upload_lag_seconds"), 0);
    let stranger = Server::start();
    assert!(seaweed.launch("a").fail().stderr.contains("another server"));
    first.kill();

    let (old, folder) = (Image::of(first.path()), scratch.path().join("restored"));
    std::fs::remove_dir_all(first.path()).unwrap();
    assert!(restore(&seaweed, old.path(), old.path()).unwrap_err().contains("holds a repository"));
    // A restore needs no packet's data.
    let data = Vec::from_iter(seaweed.objects("a").into_iter().filter(|it| it.0.ends_with(".seg")));
    data.iter().for_each(|(path, _)| drop(seaweed.filer("DELETE", path, b"").unwrap()));
    assert!(
        restore(&seaweed, stranger.path(), &folder)
            .unwrap_err()
            .contains("another repository's key")
    );
    restore(&seaweed, old.path(), &folder).unwrap();
    data.iter().for_each(|(path, bytes)| drop(seaweed.filer("PUT", path, bytes).unwrap()));

    let second = seaweed.launch("a").args(&ALL_COLD).path(&folder).start();
    assert_eq!(versions(&second), expected);
    second.assert_has(&kept);
    second.login(&alice).try_store(&gone).error(Forbidden);
    assert!(seaweed.launch("a").path(old.path()).fail().stderr.contains("another server"));

    // A server that is replaced while it runs gives way, and follows the restored one.
    let (early, late) = (plex("//u/b//early", "x"), plex("//u/b//late", "x"));
    second.ring0().store(&early);
    await_all_cold(&second);
    let later = scratch.path().join("later");
    restore(&seaweed, old.path(), &later).unwrap();
    let third = seaweed.launch("a").path(&later).start();
    await_role(&second, "standby");
    second.ring0().try_store(&late).error(Busy);
    third.ring0().store(&late);
    third.assert_has([&early, &late]);
    wait_for("the standby", || {
        second.stderr().contains("this server is a standby").then_some(())?;
        let mut client = Client::connect_to_folder(second.path(), None, Options::default()).ok()?;
        client.get(&late.hash().into()).ok()
    });
}

#[test]
#[ignore = "needs SeaweedFS"]
fn kills_and_an_outage_lose_nothing() {
    let (mut seaweed, scratch) = (Seaweed::start(), tempfile::tempdir().unwrap());
    let flags = [&ALL_COLD[..], &["--segment-bytes", "128KiB"]].concat();
    let mut server = seaweed.launch("a").args(&flags).start();
    let (cold, private) = (plex("//u/b//cold", "x"), plex("//p/b//private", "x"));
    store_all(&server, &[&cold, &private]);
    await_all_cold(&server);

    let mut written: Vec<Packet> = Vec::new();
    for kill in 0..4 {
        let uploads = || seaweed.sizes("a").len();
        let before = uploads();
        written.extend(under_write_load(&server, |_| {
            wait_for("an upload", || (uploads() > before + 4).then_some(()))
        }));
        server.kill();
        // Whatever the bucket has at this moment must be whole.
        let folder = scratch.path().join(kill.to_string());
        restore(&seaweed, server.path(), &folder).unwrap();
        seaweed.chore("a", &folder, &["check"]).unwrap();
        server.restart();
    }

    written.extend(under_write_load(&server, |_| {
        let before = seaweed.sizes("a").len();
        wait_for("an upload", || (seaweed.sizes("a").len() > before).then_some(()));
        seaweed.kill();
    }));
    server.restart();
    let local = plex("//u/b//local", noise(1, 200_000));
    store_all(&server, &[&local]);
    wait_for("the lag to show", || (figure(&server, "upload_lag_seconds") >= 2).then_some(()));
    assert_eq!(figure(&server, "upload_failing"), 1);
    server.assert_has([&local]);
    let mut anyone = server.anyone();
    assert!(anyone.get("//u/b//cold").error(Internal).contains("object store"));
    anyone.call(Command::Exchange, format!("NEED {}\n", item(&cold))).error(Internal);
    let absent = plex("//p/b//absent", "");
    assert_eq!(
        anyone.get(&by_hash(&private)).error(Internal),
        anyone.get(&by_hash(&absent)).error(Internal)
    );
    anyone.get("//u/b//none").error(NotFound);

    seaweed.restart();
    await_all_cold(&server);
    written.extend([cold, local]);
    let expected = versions(&server);
    server.kill();
    restore(&seaweed, server.path(), &scratch.path().join("last")).unwrap();
    let restored = seaweed.launch("a").path(scratch.path().join("last")).start();
    assert_eq!(versions(&restored), expected);
    restored.assert_has(&written);
}
