//! Object stores that are set up wrongly, lack something, or are slow.

use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::gc::{detach_all, store_all};
use crate::support::{MockBucket, Server, chore, noise, plex, segment_bytes, wait_for};

const ALL_COLD: [&str; 4] = ["--local-bytes", "0", "--segment-age", "1s"];
const ORPHANS: [&str; 3] = ["a/0000009997-x.seg", "a/0000009998-x.seg", "a/0000009999-x.stub"];

/// Stores a packet, and reads it back once it is only in the bucket.
fn store_cold(server: &Server, number: u64, len: usize) -> hppr::packet::Packet {
    let packet = plex(&format!("//u/b//{number}"), noise(number, len));
    store_all(server, &[&packet]);
    wait_for("every segment to be evicted", || (segment_bytes(server.path()) == 0).then_some(()));
    server.assert_has([&packet]);
    packet
}

fn await_logged(server: &Server, text: &str) {
    wait_for(text, || server.stderr().contains(text).then_some(()));
}

fn put_objects(bucket: &MockBucket, keys: &[&str]) {
    bucket.contents().objects.extend(keys.iter().map(|&key| (key.into(), vec![1])));
}

fn count_of(bucket: &MockBucket, keys: &[&str]) -> usize {
    keys.iter().filter(|&&key| bucket.contents().objects.contains_key(key)).count()
}

#[test]
fn foreign_keys_stay_and_orphans_go_without_bulk_delete() {
    let bucket = MockBucket::start();
    let foreign = ["a/old//x", "a//x", "a/../x", "a/0//x", "a/\u{1}", "a/b/0000000001-x.seg"];
    put_objects(&bucket, &[&foreign[..], &ORPHANS].concat());
    let server = bucket.launch().args(&ALL_COLD).start();
    store_cold(&server, 1, 100_000);
    wait_for("the orphans to go", || (count_of(&bucket, &ORPHANS) == 0).then_some(()));
    assert_eq!(count_of(&bucket, &foreign), foreign.len());
    assert!(!server.stderr().contains("cannot"), "{}", server.stderr());
}

#[test]
fn an_orphan_cleanup_that_fails_or_hangs_holds_up_nothing() {
    let bucket = MockBucket::start();
    put_objects(&bucket, &ORPHANS);
    bucket.set_fault(|request| (request.key == ORPHANS[0]).then_some((403, "AccessDenied")));
    let mut server = bucket.launch().args(&ALL_COLD).start();
    await_logged(&server, "fails to delete: Server returned non-2xx status code: 403");
    assert_eq!(count_of(&bucket, &ORPHANS), 1);

    // What gc has dropped is deleted even without a listing.
    bucket.set_fault(|request| request.key.is_empty().then_some((403, "AccessDenied")));
    let packet = store_cold(&server, 1, 1 << 20);
    let is_large = |bytes: &Vec<u8>| bytes.len() > 1 << 20;
    assert!(bucket.contents().objects.values().any(is_large));
    detach_all(&server, &[&packet]);
    chore(server.path(), &["gc", "--grace", "0s"]);
    wait_for("the delete", || (!bucket.contents().objects.values().any(is_large)).then_some(()));
    assert!(!server.stderr().contains("cannot upload"), "{}", server.stderr());

    bucket.set_fault(|request| {
        if request.key.is_empty() {
            std::thread::sleep(Duration::from_secs(600));
        }
        None
    });
    server.restart_with(|launch| launch.env("AWS_TIMEOUT", "10min"));
    store_cold(&server, 2, 100);
    store_cold(&server, 3, 100);
}

#[test]
fn a_bad_variable_is_named_and_its_value_is_not() {
    let bucket = MockBucket::start();
    for (name, value, cause) in [
        ("AWS_ACCESS_KEY_ID", "hidden\n", "line break"),
        ("AWS_SECRET_ACCESS_KEY", "hidden\r", "line break"),
        ("AWS_SESSION_TOKEN", "hidden ", "space"),
        ("AWS_REGION", "hidden west", "eu-west-1"),
        ("AWS_ENDPOINT_URL", &format!("localhost:{}", bucket.address.port()), "must be an address"),
        ("AWS_ENDPOINT_URL", "http://127.0.0.1:99999", "must be an address"),
        (
            "AWS_ENDPOINT_URL_S3",
            &format!("http://{}/hidden path", bucket.address),
            "must be an address",
        ),
        ("AWS_TIMEOUT", "hidden", "must be a time"),
    ] {
        let exit = bucket.launch().env(name, value).fail();
        assert_eq!(exit.status.code(), Some(1), "{exit:?}");
        assert!(exit.stderr.contains(name) && exit.stderr.contains(cause), "{exit:?}");
        assert!(!exit.stderr.contains("hidden"), "{exit:?}");
    }
}

#[test]
fn only_an_https_store_needs_certificates() {
    let (bucket, empty) = (MockBucket::start(), tempfile::tempdir().unwrap());
    let folder = empty.path().to_str().unwrap();
    let launch = bucket.launch().env("SSL_CERT_FILE", "/dev/null").env("SSL_CERT_DIR", folder);
    // An empty variable counts as none.
    store_cold(&launch.clone().env("AWS_ENDPOINT_URL_S3", "").args(&ALL_COLD).start(), 1, 100);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("https://{}", listener.local_addr().unwrap());
    let stderr = launch.env("AWS_ENDPOINT_URL", &endpoint).fail().stderr;
    assert!(stderr.contains("no certificates") && stderr.contains("SSL_CERT_FILE"), "{stderr}");
}

#[test]
#[ignore = "needs openssl"]
fn an_untrusted_certificate_is_logged_as_such() {
    let folder = tempfile::tempdir().unwrap();
    let openssl = |words: &str| {
        let mut command = Command::new("openssl");
        command.args(words.split(' ')).current_dir(&folder).stdout(Stdio::null());
        command.stderr(Stdio::null()).spawn().unwrap()
    };
    for name in ["store", "trusted"] {
        let words = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
             -addext basicConstraints=CA:FALSE -keyout {name}.key -out {name}.pem"
        );
        assert!(openssl(&words).wait().unwrap().success());
    }
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut store =
        openssl(&format!("s_server -www -cert store.pem -key store.key -accept {address}"));
    let server = (MockBucket::start().launch())
        .env("AWS_ENDPOINT_URL", &format!("https://{address}"))
        .env("SSL_CERT_FILE", folder.path().join("trusted.pem").to_str().unwrap())
        .start();
    let logged = std::panic::catch_unwind(|| await_logged(&server, "certificate: UnknownIssuer"));
    store.kill().unwrap();
    store.wait().unwrap();
    logged.unwrap();
    await_logged(&server, "Connection refused");
}

#[test]
fn each_cause_of_an_outage_is_logged_once() {
    let bucket = MockBucket::start();
    let (tried, tries) = std::sync::mpsc::channel();
    bucket.set_fault(move |_| tried.send(()).ok().and(Some((403, "InvalidAccessKeyId"))));
    let server = bucket.launch().args(&ALL_COLD).start();
    assert_eq!(tries.iter().take(3).count(), 3);
    bucket.set_fault(|_| Some((403, "RequestTimeTooSkewed")));
    await_logged(&server, "403 Forbidden: RequestTimeTooSkewed");
    assert_eq!(server.stderr().matches("InvalidAccessKeyId").count(), 1, "{}", server.stderr());
    bucket.set_fault(|_| None);
    await_logged(&server, "uploads have caught up");
}

#[test]
fn transfers_may_take_longer_than_the_store_may_be_silent() {
    let bucket = MockBucket::start();
    bucket.set_fault(|request| {
        if request.body.len() > 500_000 {
            std::thread::sleep(Duration::from_secs(3));
        } else if request
            .headers
            .get("range")
            .is_some_and(|range| range.starts_with("bytes=0-1000"))
        {
            request.answer_time = Duration::from_secs(3);
        }
        None
    });
    let server = bucket.launch().env("AWS_TIMEOUT", "2s").args(&ALL_COLD).start();
    store_cold(&server, 1, 1_000_000);
    assert!(!server.stderr().contains("cannot"), "{}", server.stderr());
    bucket.set_fault(|_| {
        std::thread::sleep(Duration::from_secs(600));
        None
    });
    server.ring0().store(&plex("//u/b//k", ""));
    await_logged(&server, "timed out");
}

#[test]
fn an_upload_that_cannot_be_completed_is_aborted() {
    let bucket = MockBucket::start();
    bucket.set_fault(|request| {
        (request.method == "POST" && request.query.contains_key("uploadId"))
            .then_some((400, "InvalidPart"))
    });
    let server = bucket.launch().args(&ALL_COLD).start();
    let packet = plex("//u/b//large", noise(0, 9 << 20));
    store_all(&server, &[&packet]);
    await_logged(&server, "InvalidPart");
    bucket.set_fault(|_| None);
    store_cold(&server, 1, 100);
    server.assert_has([&packet]);
    assert_eq!(bucket.contents().uploads.len(), 0);
}

#[test]
fn a_store_that_ignores_either_condition_gets_no_segment() {
    for header in ["If-Match", "If-None-Match"] {
        let (bucket, folder) = (MockBucket::start(), tempfile::tempdir().unwrap());
        bucket.set_fault(move |request| request.headers.remove(&header.to_lowercase()).and(None));
        for _ in 0..2 {
            let stderr = bucket.launch().path(folder.path()).fail().stderr;
            assert!(stderr.contains(&format!("must honour {header}")), "{stderr}");
        }
        assert_eq!(Vec::from_iter(bucket.contents().objects.keys()), ["a/MANIFEST"]);
    }
}

#[test]
fn a_later_start_tests_the_conditions_before_the_catalog_advances() {
    let bucket = MockBucket::start();
    let mut server = bucket.launch().args(&ALL_COLD).start();
    store_cold(&server, 1, 100);
    server.kill();
    bucket.set_fault(|request| request.headers.remove("if-match").and(None));
    server.restart();
    let claimed = bucket.contents().objects["a/MANIFEST"].clone();
    server.ring0().store(&plex("//u/b//k", ""));
    await_logged(&server, "must honour If-Match");
    assert!(bucket.contents().objects["a/MANIFEST"] == claimed);
}

#[test]
fn the_catalog_is_written_at_most_once_a_second() {
    let bucket = MockBucket::start();
    let server = bucket.launch().args(&["--segment-bytes", "4KiB"]).start();
    let mut ring0 = server.ring0();
    wait_for("six writes", || {
        ring0.store(&plex("//u/b//k", noise(1, 200)));
        std::thread::sleep(Duration::from_millis(10));
        (bucket.contents().manifest_writes.len() >= 6).then_some(())
    });
    let times = bucket.contents().manifest_writes.clone();
    assert!(times.windows(2).all(|pair| pair[1] - pair[0] >= Duration::from_secs(1)), "{times:?}");
}
