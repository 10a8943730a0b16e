//! Takeovers, and what becomes of the server that is replaced.

use std::fs::{self, File};

use hppr::client::{Client, Options};
use hppr::wire::RefusalKind::{Busy, NotFound};
use hppr::wire::Scheme;

use crate::edge::{await_log, versions};
use crate::gc::store_all;
use crate::support::{
    MockBucket, Server, Site, await_packet, await_role, chore, eventually, has_role, noise, plex,
    seal, try_chore, wait_for,
};

#[test]
fn a_standby_takes_over_from_a_killed_server_which_comes_back_as_a_standby() {
    let bucket = MockBucket::start();
    let [(mut first, _a), (second, _b)] = Site::on(&bucket, "bucket", "3s").start_pair();
    let [before, after] = [seal("//u/a//before", noise(1, 200_000)), plex("//u/a//after", "")];
    first.ring0().store(&before);
    first.kill();
    await_role(&second, "active");
    await_log(&second, "since the lease has not been renewed");
    second.assert_has([&before]);
    second.ring0().store(&after);

    first.restart();
    await_role(&first, "standby");
    await_packet(&first, &after);
    assert!(
        first.ring0().try_store(&after).error(Busy).contains(&second.via(Scheme::Tcp).to_string())
    );
    assert!(!first.path().join("rescued").exists());
}

/// The lease is far longer than any test waits.
#[test]
fn a_clean_stop_and_a_promotion_hand_over_at_once_and_lose_nothing() {
    for durability in ["disk", "bucket"] {
        let bucket = MockBucket::start();
        // Neither switch waits until the active server has seen its standby.
        let site = Site::on(&bucket, durability, "1h");
        let [(mut first, _a), (second, _b)] =
            [site.start_first(|it| it), site.start_standby(|it| it)];
        drop(site);
        let packets = [1, 2, 3].map(|number| plex(&format!("//u/a//{number}"), ""));
        first.ring0().store(&packets[0]);
        assert!(first.stop().stderr.contains("handed over to a standby"));
        await_role(&second, "active");
        second.ring0().store(&packets[1]);

        first.restart();
        assert!(chore(first.path(), &["promote"]).contains("this server is the active one now"));
        await_log(&first, "since the active server has handed over");
        first.ring0().store(&packets[2]);
        first.assert_has(&packets);
        assert!(chore(first.path(), &["promote"]).contains("already"));
        // The process that has given way keeps its id and its ports.
        await_role(&second, "standby");
        await_packet(&second, &packets[2]);
        assert!([&first, &second].iter().all(|server| !server.path().join("rescued").exists()));
    }
    assert!(try_chore(Server::start().path(), &["promote"]).unwrap_err().contains("no standby"));
}

#[test]
fn a_promotion_does_not_wait_for_a_dead_server_s_lease() {
    let bucket = MockBucket::start();
    let [(mut first, _a), (second, _b)] = Site::on(&bucket, "bucket", "1h").start_pair();
    first.kill();
    chore(second.path(), &["promote"]);
    second.ring0().store(&plex("//u/a//k", ""));
}

#[test]
fn of_two_standbys_one_wins_and_the_other_follows_it() {
    let bucket = MockBucket::start();
    let site = Site::on(&bucket, "bucket", "3s");
    let [(mut first, _a), (second, _b)] = site.start_pair();
    let (third, _c) = site.start_standby(|it| it);
    first.stop();
    let mut rivals = [&second, &third];
    let winner = wait_for("a winner", || rivals.iter().position(|it| has_role(it, "active")));
    rivals.swap(0, winner);
    let packet = plex("//u/a//k", "");
    rivals[0].ring0().store(&packet);
    await_packet(rivals[1], &packet);
    assert!(!rivals[1].stderr().contains("is the active one now"));
}

#[test]
fn with_the_disk_a_cut_off_server_stops_writing_and_saves_what_the_bucket_lacks() {
    let bucket = MockBucket::start();
    let [(first, link), (second, _link)] = Site::on(&bucket, "disk", "6s").start_pair();
    let kept = plex("//u/a//kept", "");
    first.ring0().store(&kept);
    await_packet(&second, &kept);
    bucket.set_fault(|request| {
        memchr::memmem::find(&request.body, b"API: lost").map(|_| (403, "AccessDenied"))
    });
    let lost = [seal("//u/lost//small", "x"), plex("//u/lost//large", noise(1, 300_000))];
    store_all(&first, &Vec::from_iter(&lost));
    link.set_cut(true);
    await_role(&second, "active");
    let detail = first.ring0().try_store(&plex("//u/a//late", "")).error(Busy);
    assert!(detail.contains("its lease has run out"), "{detail}");

    link.set_cut(false);
    await_role(&first, "standby");
    await_log(&first, "with 2 versions. They are saved in");
    first.ring0().get("//u/lost//small").error(NotFound);
    bucket.set_fault(|_| None);
    let file = fs::read_dir(first.path().join("rescued")).unwrap().next().unwrap().unwrap().path();
    let mut client = Client::connect_to_folder(second.path(), None, Options::default()).unwrap();
    assert!(client.import(File::open(file).unwrap(), |_| {}).unwrap().failures.is_empty());
    second.assert_has(&lost);
    eventually(versions(&second, "//"), || versions(&first, "//"));
}
