//! A standby, while it follows.

use hppr::wire::RefusalKind::{Busy, Forbidden, NotFound};
use hppr::wire::{Command, Scheme};

use crate::edge::{await_log, detach, versions};
use crate::gc::{half_detached, store_all};
use crate::set_policy;
use crate::support::{
    MockBucket, Server, Site, await_packet, await_role, chore, eventually, has_role, noise, plex,
    seal, segment_bytes, try_chore, wait_for,
};
use crate::watch::{added, removed};

#[test]
fn a_standby_serves_reads_and_watches_under_the_same_key_and_rules() {
    let bucket = MockBucket::start();
    let site = Site::on(&bucket, "disk", "10s");
    let (active, _link) = site.start_first(|it| it);
    let alice = active.ring0().make_account("alice", &["rwl //lab/"]);
    let (private, large) = (seal("//lab/a//k", "x"), seal("//u/a//large", noise(1, 3 << 20)));
    store_all(&active, &[&private, &large]);
    let (standby, _link) = site.start_standby(|it| it.shards(3));
    await_packet(&standby, &large);
    assert_eq!(standby.anyone().hello().verifier(), active.anyone().hello().verifier());
    standby.login(&alice).get("//lab/a//k").is(&private);
    standby.anyone().get("//lab/a//k").error(Forbidden);

    let (mut feed, live) = (standby.anyone().watch("//u/").unwrap(), plex("//u/a//live", "x"));
    active.ring0().store(&live);
    assert_eq!(feed.event(), added(&live));
    standby.udp().call(Command::Get, "//u/a//live").is(&live);
    detach(&active, &live);
    assert_eq!(feed.event(), removed(&live));
    standby.udp().call(Command::Get, "//u/a//live").error(NotFound);
    set_policy(&active, "alice", &["rwl //other/"]);
    wait_for("the revocation", || standby.login(&alice).get("//lab/a//k").refusal());
    assert_eq!(versions(&standby, "//"), versions(&active, "//"));
}

#[test]
fn a_standby_refuses_every_write_and_names_the_active_server() {
    let bucket = MockBucket::start();
    let [(active, _a), (mut standby, _b)] = Site::on(&bucket, "bucket", "3s").start_pair();
    let old = plex("//u/a//old", "");
    active.ring0().store(&old);
    await_packet(&standby, &old);
    let (mut ring0, large) = (standby.ring0(), plex("//u/a//large", noise(1, 300_000)));
    let replies = [
        ring0.try_store(&plex("//u/a//k", "")),
        ring0.try_store(&old),
        ring0.try_store(&large),
        ring0.add("Group: u\nAPI: a\nKey: k\n\nx"),
        ring0.call(Command::Detach, old.hash().to_string()),
    ];
    for reply in replies {
        assert!(reply.error(Busy).contains(&active.via(Scheme::Tcp).to_string()), "{reply:?}");
    }
    assert!(
        has_role(&active, "active")
            && !has_role(&active, "standby")
            && !has_role(&standby, "active")
    );
    assert_eq!(ring0.hello().get("Hpprd-Role"), Some("standby"));
    assert!(try_chore(standby.path(), &["gc"]).unwrap_err().contains("standby"));

    standby.stop();
    await_log(&active, "no standby is registered any more");
    let stderr = Server::launch().path(standby.path()).fail().stderr;
    assert!(stderr.contains("standby"), "{stderr}");
}

#[test]
fn a_standby_out_of_touch_is_not_ready_and_serves_only_what_is_public() {
    let bucket = MockBucket::start();
    let [(active, _link), (standby, link)] = Site::on(&bucket, "bucket", "3s").start_pair();
    let alice = active.ring0().make_account("alice", &["rwl //lab/"]);
    let (private, public) = (plex("//lab/a//k", "x"), plex("//u/a//k", "x"));
    store_all(&active, &[&private, &public]);
    await_packet(&standby, &public);
    let mut reader = standby.login(&alice);
    eventually(None, || reader.get("//lab/a//k").refusal());
    link.set_cut(true);
    wait_for("the standby to notice", || (!has_role(&standby, "standby")).then_some(()));
    reader.get("//lab/a//k").error(Busy);
    standby.anyone().get("//u/a//k").is(&public);
    link.set_cut(false);
    await_role(&standby, "standby");
    reader.get("//lab/a//k").is(&private);
    assert!(has_role(&active, "active"));
}

#[test]
fn a_standby_follows_gc_and_goes_on_after_any_absence() {
    let bucket = MockBucket::start();
    let site = Site::on(&bucket, "bucket", "3s");
    let (active, _link) = site.start_first(|it| it.args(&["--segment-bytes", "256KiB"]));
    let (mut standby, _link) = site.start_standby(|it| it);
    let mut kept = half_detached(&active);
    eventually(versions(&active, "//"), || versions(&standby, "//"));
    let before = segment_bytes(standby.path());
    chore(active.path(), &["gc", "--grace", "0s"]);
    wait_for("the standby to shrink", || {
        (segment_bytes(standby.path()) + 4_000_000 < before).then_some(())
    });
    standby.assert_has(&kept);

    // The tails wait for a standby that was killed, and not for one that has left.
    for stop in [Server::kill, Server::stop] {
        let tails = || {
            Vec::from_iter(
                bucket.contents().objects.keys().filter(|it| it.contains("/tail-")).cloned(),
            )
        };
        let has_left = stop(&mut standby).status.success();
        kept.push(plex(&format!("//u/more//{has_left}/small"), ""));
        active.ring0().store(kept.last().unwrap());
        let next = tails().pop().unwrap();
        for number in 0..6 {
            kept.push(plex(
                &format!("//u/more//{has_left}/{number}"),
                noise(5000 + kept.len() as u64, 200_000),
            ));
            active.ring0().store(kept.last().unwrap());
        }
        wait_for("a sweep", || (!has_left || !tails().contains(&next)).then_some(()));
        standby.restart();
        await_role(&standby, "standby");
        await_packet(&standby, kept.last().unwrap());
        standby.assert_has(&kept);
    }
    assert_eq!(versions(&standby, "//"), versions(&active, "//"));
}

#[test]
fn a_standby_needs_the_repository_s_own_key() {
    let bucket = MockBucket::start();
    let site = Site::on(&bucket, "disk", "10s");
    let (_active, _link) = site.start_first(|it| it);
    let stderr = bucket.launch().args(&["--standby"]).fail().stderr;
    assert!(stderr.contains("--key"), "{stderr}");
    site.copy_keys(Server::start().path());
    let stderr = site.standby_launch().fail().stderr;
    assert!(stderr.contains("another repository's key"), "{stderr}");
}
