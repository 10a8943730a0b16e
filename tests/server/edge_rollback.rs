//! Edges of an origin that has gone back in time.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::PathBuf;

use hppr::client::{Client, Options};
use hppr::packet::Packet;
use hppr::wire::RefusalKind::NotFound;

use crate::damage_tools::{Image, copy_folder};
use crate::edge::{await_log, await_step, detach, follow, manifest, versions};
use crate::gc::store_all;
use crate::set_policy;
use crate::support::{Server, by_hash, chore, eventually, noise, plex, seal, version};

fn keys(folder: &str, count: usize) -> Vec<Packet> {
    (0..count).map(|number| plex(&format!("//u/{folder}//{number}"), "x")).collect()
}

fn put_back(origin: &mut Server, image: &Image) {
    origin.kill();
    fs::remove_dir_all(origin.path()).unwrap();
    copy_folder(image.path(), origin.path());
    origin.restart();
}

fn rescued(edge: &Server) -> Vec<PathBuf> {
    let files = fs::read_dir(edge.path().join("rescued")).into_iter().flatten();
    files.map(|file| file.unwrap().path()).collect()
}

#[test]
fn a_folder_that_is_put_back_is_noticed() {
    for (is_copied_running, is_edge_away) in [(false, false), (false, true), (true, true)] {
        let mut origin = Server::start();
        origin.ring0().store(&plex("//u/a//before", ""));
        if !is_copied_running {
            origin.stop();
        }
        let image = Image::of(origin.path());
        if !is_copied_running {
            origin.restart();
        }
        let mut edge = follow(&origin.socket_via(), &[]);
        store_all(&origin, &Vec::from_iter(&keys("lost", 20)));
        await_step(&origin, &edge);
        // The cursor that it has saved must be past the lost keys.
        std::thread::sleep(std::time::Duration::from_millis(1500));
        if is_edge_away {
            edge.stop();
        }
        put_back(&mut origin, &image);
        store_all(&origin, &Vec::from_iter(&keys("new", 50)));
        if is_edge_away {
            edge.restart();
        }
        await_step(&origin, &edge);
        assert_eq!(versions(&edge, "//u/").len(), 51);
        await_log(&edge, "lacks 20 versions under //u/");
    }
}

#[test]
fn what_the_origin_has_lost_is_saved_for_an_import() {
    let (mut origin, backup) = (Server::start(), tempfile::tempdir().unwrap());
    let (detached, hidden) = (plex("//u/a//detached", ""), plex("//u/b//hidden", ""));
    store_all(&origin, &[&detached, &hidden]);
    let mut edge = follow(&origin.socket_via(), &[]);
    chore(origin.path(), &["backup", "--to", backup.path().to_str().unwrap()]);
    let [a, b] = [1, 2].map(|seed| Packet::blob(&noise(seed, 100_000)).unwrap());
    let inner = manifest("//u/z//inner", &[(&a, 100_000)]);
    let outer = manifest("//u/a//outer", &[(&inner, 100_000), (&b, 100_000)]);
    let (small, large) = (plex("//u/a//small", "x"), seal("//u/a//large", noise(3, 200_000)));
    let lost = [&a, &b, &inner, &outer, &small, &large];
    store_all(&origin, &lost);
    await_step(&origin, &edge);
    edge.stop();

    put_back(&mut origin, &Image::of(backup.path()));
    detach(&origin, &detached);
    set_policy(&origin, "anyone", &["r.l //u/", "ddd //u/b/"]);
    edge.restart();
    await_log(&edge, "the origin has gone back in time, and lacks 4 versions");
    assert_eq!(versions(&edge, "//u/"), [""; 0]);
    let [file] = &rescued(&edge)[..] else { panic!("{:?}", rescued(&edge)) };
    assert!(edge.stderr().contains(file.to_str().unwrap()));
    let bytes: usize = lost.iter().map(|packet| packet.bytes().len()).sum();
    assert_eq!(fs::read(file).unwrap().len(), bytes);

    let mut client = Client::connect_to_folder(origin.path(), None, Options::default()).unwrap();
    let summary = client.import(File::open(file).unwrap(), |_| {}).unwrap();
    assert_eq!((summary.copied, summary.failures.len()), (6, 0));
    let back = [&inner, &outer, &small, &large, &large.inner().unwrap()].map(version);
    eventually(BTreeSet::from(back), || versions(&edge, "//u/").into_iter().collect());
    lost.iter().for_each(|packet| origin.anyone().get(&by_hash(packet)).is(packet));
}

#[test]
fn a_detachment_or_a_revoked_right_saves_nothing() {
    let mut origin = Server::start_with(&["--watch-history", "3"]);
    let packets = ["//u/a//live", "//u/a//missed", "//u/b//hidden"].map(|name| plex(name, name));
    store_all(&origin, &packets.each_ref());
    let mut edge = follow(&origin.socket_via(), &[]);
    detach(&origin, &packets[0]);
    await_step(&origin, &edge);
    edge.stop();
    detach(&origin, &packets[1]);
    chore(origin.path(), &["gc", "--grace", "0s"]);
    origin.ring0().get(&by_hash(&packets[1])).error(NotFound);
    set_policy(&origin, "anyone", &["r.l //u/", "ddd //u/b/"]);
    store_all(&origin, &Vec::from_iter(&keys("c", 10)));
    origin.stop();
    origin.restart();
    edge.restart();
    await_log(&edge, "caught up");
    assert_eq!(versions(&edge, "//u/"), versions(&origin, "//u/c/"));
    assert_eq!(rescued(&edge), Vec::<PathBuf>::new());
    assert!(!edge.stderr().contains("back in time"));
}

#[test]
fn a_cursor_holds_only_in_the_past_that_gave_it_out() {
    let mut origin = Server::start();
    let now =
        |server: &Server| server.anyone().watch("//u/\nSince: now").unwrap().line()[2..].to_owned();
    let resumes = |server: &Server, cursor: &str| {
        let refusal = server.anyone().watch(&format!("//u/\nSince: {cursor}")).err();
        refusal.map(|reply| assert!(reply.error(NotFound).contains("another history"))).is_none()
    };
    origin.ring0().store(&plex("//u/a//first", ""));
    let (at_copy, image) = (now(&origin), Image::of(origin.path()));
    origin.ring0().store(&plex("//u/a//second", ""));
    let after_copy = now(&origin);
    origin.restart();
    let next_start = now(&origin);
    origin.restart();
    let cursors = [&at_copy, &after_copy, &next_start];
    assert_eq!(cursors.map(|cursor| resumes(&origin, cursor)), [true; 3]);
    put_back(&mut origin, &image);
    store_all(&origin, &Vec::from_iter(&keys("new", 5)));
    assert_eq!(cursors.map(|cursor| resumes(&origin, cursor)), [true, false, false]);
}
