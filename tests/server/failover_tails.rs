//! Tails, and what `--durability` promises, on a server without a standby.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use hppr::wire::Command;
use hppr::wire::RefusalKind::{Busy, NotFound};

use crate::edge::{await_log, detach};
use crate::support::{
    BucketRequest, MockBucket, Server, Site, by_hash, chore_command, hashes, noise, outcome_of,
    plex, seal, wait_for,
};
use crate::watch::added;

fn is_tail_write(request: &BucketRequest) -> bool {
    request.method == "PUT" && request.key.contains("/tail-")
}

fn count_requests(bucket: &MockBucket, is_counted: fn(&BucketRequest) -> bool) -> Arc<AtomicUsize> {
    let count = Arc::new(AtomicUsize::new(0));
    let counter = count.clone();
    bucket.set_fault(move |request| {
        counter.fetch_add(is_counted(request).into(), SeqCst);
        None
    });
    count
}

pub fn await_in_tail(bucket: &MockBucket, data: &[u8]) {
    let has_it = |(key, bytes): (&String, &Vec<u8>)| {
        key.contains("/tail-") && memchr::memmem::find(bytes, data).is_some()
    };
    wait_for("a tail", || bucket.contents().objects.iter().any(has_it).then_some(()));
}

#[test]
fn a_restore_has_writes_whose_segment_never_closed() {
    let (bucket, scratch) = (MockBucket::start(), tempfile::tempdir().unwrap());
    let mut server = bucket.launch().start();
    let packets = [
        seal("//u/a//large", noise(1, 300_000)),
        plex("//u/a//gone", "x"),
        plex("//u/a//last", "the last one"),
    ];
    packets[..2].iter().for_each(|packet| server.ring0().store(packet));
    detach(&server, &packets[1]);
    server.ring0().store(&packets[2]);
    await_in_tail(&bucket, b"the last one");
    server.kill();

    let mut restore = chore_command(scratch.path(), &["restore"]);
    restore.arg("--key");
    restore
        .arg(server.path().join("repo.key"))
        .arg("--ring0-key")
        .arg(server.path().join("ring0.key"));
    restore.envs(bucket.variables());
    outcome_of(restore).unwrap();
    let restored = bucket.launch().path(scratch.path()).start();
    restored.assert_has([&packets[0], &packets[2]]);
    restored.ring0().get("//u/a//gone").error(NotFound);
}

#[test]
fn an_idle_server_writes_nothing_to_the_bucket() {
    for durability in ["disk", "bucket"] {
        let bucket = MockBucket::start();
        let (server, _link) = Site::on(&bucket, durability, "1s").start_first(|it| it);
        server.ring0().store(&plex("//u/a//k", "the only one"));
        let writes = count_requests(&bucket, |request| request.method == "PUT");
        wait_for("two seconds without a write", || {
            writes.store(0, SeqCst);
            thread::sleep(Duration::from_secs(2));
            (writes.load(SeqCst) == 0).then_some(())
        });
    }
}

#[test]
fn all_shards_share_each_tail_and_their_rate_has_a_bound() {
    for (durability, gap) in [("disk", 50), ("bucket", 4)] {
        let bucket = MockBucket::start();
        let (server, _link) = Site::on(&bucket, durability, "10s").start_first(|it| it.shards(4));
        let (started, tails) = (Instant::now(), count_requests(&bucket, is_tail_write));
        thread::scope(|scope| {
            for writer in 0..16 {
                let mut session = server.ring0();
                scope.spawn(move || {
                    (0..50).for_each(|n| session.store(&plex(&format!("//u/a//{writer}/{n}"), "")))
                });
            }
        });
        let count = tails.load(SeqCst);
        assert!(
            count < 400 && count <= started.elapsed().as_millis() as usize / gap + 3,
            "{durability}: {count}"
        );
    }
}

#[test]
fn with_the_bucket_nothing_is_acknowledged_visible_or_announced_before_it_is_there() {
    let bucket = MockBucket::start();
    let (server, _link) = Site::on(&bucket, "bucket", "10s").start_first(|it| it);
    let (mut feed, packet) =
        (server.anyone().watch("//u/").unwrap(), plex("//u/a//k", "held back"));
    let [is_held, is_released] = [(); 2].map(|()| Arc::new(AtomicBool::new(false)));
    let flags = (is_held.clone(), is_released.clone());
    bucket.set_fault(move |request| {
        if is_tail_write(request) && memchr::memmem::find(&request.body, b"held back").is_some() {
            flags.0.store(true, SeqCst);
            wait_for("the release", || flags.1.load(SeqCst).then_some(()));
        }
        None
    });
    let mut writers = [server.ring0(), server.ring0()];
    writers[0].send(&writers[0].request(Command::Store, packet.bytes()));
    wait_for("the tail", || is_held.load(SeqCst).then_some(()));
    // A repeat must not pass for a duplicate of something that is stored.
    writers[1].send(&writers[1].request(Command::Store, packet.bytes()));
    server.anyone().get("//u/a//k").error(NotFound);
    server.ring0().get(&by_hash(&packet)).error(NotFound);
    assert_eq!(server.anyone().tips("//u/").rows(), [""; 0]);
    thread::sleep(Duration::from_millis(200));
    for stream in [&writers[0].stream, &writers[1].stream, &feed.session.stream] {
        stream.set_nonblocking(true).unwrap();
        assert_eq!(stream.peek(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
        stream.set_nonblocking(false).unwrap();
    }
    is_released.store(true, SeqCst);
    writers.iter_mut().for_each(|writer| assert_eq!(writer.receive().rows(), hashes(&packet)));
    assert_eq!(feed.event(), added(&packet));
}

#[test]
fn while_the_bucket_is_away_its_writes_fail_and_reads_go_on() {
    let bucket = MockBucket::start();
    let (mut server, _link) = Site::on(&bucket, "bucket", "10s").start_first(|it| it);
    let [before, during, after] =
        ["before", "during", "after"].map(|key| plex(&format!("//u/a//{key}"), key));
    server.ring0().store(&before);
    bucket.set_fault(|_| Some((403, "AccessDenied")));
    for packet in [&during, &after] {
        let detail = server.ring0().try_store(packet).error(Busy);
        assert!(detail.contains("the object store does not confirm them"), "{detail}");
    }
    server.assert_has([&before]);
    server.ring0().get("//u/a//during").error(NotFound);
    await_log(&server, "AccessDenied");

    // A new start would show what its log has.
    server.kill();
    let exit = bucket.launch().path(server.path()).args(&["--durability", "bucket"]).fail();
    assert!(exit.stderr.contains("writes that the bucket lacks"), "{}", exit.stderr);
    bucket.set_fault(|_| None);
    server.restart();
    server.ring0().store(&after);
    await_in_tail(&bucket, b"during");
}

#[test]
fn writes_go_on_by_themselves_once_the_bucket_is_back() {
    let bucket = MockBucket::start();
    let (server, link) = Site::on(&bucket, "bucket", "10s").start_first(|it| it);
    let packet = plex("//u/a//k", "");
    link.set_cut(true);
    server.ring0().try_store(&packet).error(Busy);
    link.set_cut(false);
    wait_for("a write", || server.ring0().try_store(&packet).refusal().is_none().then_some(()));
    server.assert_has([&packet]);
}

#[test]
fn with_the_disk_and_no_standby_an_outage_stops_nothing() {
    let bucket = MockBucket::start();
    let (mut server, _link) = Site::on(&bucket, "disk", "1s").start_first(|it| it);
    bucket.set_fault(|_| Some((403, "AccessDenied")));
    thread::sleep(Duration::from_millis(1500));
    server.ring0().store(&plex("//u/a//1", "before the start"));
    server.restart();
    server.ring0().store(&plex("//u/a//2", "after the start"));
    bucket.set_fault(|_| None);
    await_log(&server, "uploads have caught up");
    server.ring0().store(&plex("//u/a//3", "after the outage"));
    await_in_tail(&bucket, b"after the outage");
}

#[test]
fn every_start_checks_both_conditions() {
    for header in ["if-none-match", "if-match"] {
        let bucket = MockBucket::start();
        let site = Site::on(&bucket, "bucket", "10s");
        let (mut server, _link) = site.start_first(|it| it);
        server.stop();
        bucket.set_fault(move |request| request.headers.remove(header).and(None));
        let again = bucket.launch().path(server.path()).args(&["--durability", "bucket"]);
        for exit in [again.fail(), site.standby_launch().fail()] {
            let said = exit.stderr.to_lowercase();
            assert!(said.contains("ignores conditional writes") && said.contains(header), "{said}");
        }
    }
}

#[test]
fn settings_that_need_a_bucket_say_so() {
    for args in [&["--durability", "bucket"][..], &["--standby"]] {
        let stderr = Server::launch().args(args).fail().stderr;
        assert!(stderr.contains("--object-store") && stderr.contains(args[0]), "{stderr}");
    }
    let stderr = MockBucket::start().launch().args(&["--lease-time", "10ms"]).fail().stderr;
    assert!(stderr.contains("lease-time"), "{stderr}");
}
