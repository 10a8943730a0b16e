//! Runs the real program against a mock server.

mod mock;
mod output;
mod rate;
mod series;
mod signatures;
mod web;

use std::collections::HashSet;
use std::process::{Command, Output};

use mock::{Act, Mock, PASSWORD, Script};
use serde_json::{Value, json};

fn loadgen(words: &str, more: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_hppr-loadgen"));
    command.env_clear().args(words.split(' ')).args(more).output().unwrap()
}

/// Runs a load that writes as ring0, and checks what holds for every result.
fn measure(mock: &Mock, via: &str, words: &str) -> Value {
    let folder = mock.folder.path().to_str().unwrap();
    let output = loadgen(words, &["--json", "--objects", "20", "--via", via, "--repo", folder]);
    let report: Value = serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)));
    let counts = counts(&report);
    assert_eq!(report["sent"], counts.iter().sum::<u64>());
    assert_eq!(output.status.code(), Some(if report["sent"] == counts[0] { 0 } else { 3 }));
    report
}

fn counts(report: &Value) -> [u64; 4] {
    ["succeeded", "refused", "errors", "lost"].map(|name| report[name].as_u64().unwrap())
}

fn distinct_requests(mock: &Mock) -> usize {
    mock.state().requests.iter().map(|request| request.hash()).collect::<HashSet<_>>().len()
}

#[test]
fn a_fresh_run_sends_each_request_once_on_every_transport() {
    for (transport, depth) in [(0, 1), (0, 16), (1, 1), (1, 4), (2, 1)] {
        let mock = Mock::start("GET", |_| Act::Answer);
        let via = [&mock.tcp, &mock.http, &mock.udp][transport];
        let words = format!("get -n 203 -c 5 -t 2 -d {depth} --signers 3 --timeout 60");
        let report = measure(&mock, via, &words);
        assert_eq!(counts(&report), [203, 0, 0, 0], "{via}");
        assert_eq!((&report["signatures"], &report["signers"]), (&json!("fresh"), &json!(3)));
        assert!(report["latency_us"]["p50"].as_f64().unwrap() > 0.0);
        assert_eq!(distinct_requests(&mock), 203);
        let state = mock.state();
        assert_eq!((state.requests.len(), state.signers.len(), state.stored.len()), (203, 3, 20));
    }
}

#[test]
fn a_replayed_run_says_so() {
    let mock = Mock::start("GET", |_| Act::Answer);
    let report = measure(&mock, &mock.tcp, "get -n 3 -c 1 -d 8 --replay --duration 2");
    assert_eq!(report["signatures"], "replayed");
    assert_eq!(counts(&report), [mock.state().requests.len() as u64, 0, 0, 0]);
    assert!(mock.state().requests.len() >= 8);
    assert_eq!(distinct_requests(&mock), 3);
}

#[test]
fn wrong_answers_and_refusals_are_counted_apart() {
    let script = |number| match number % 10 {
        1 => Act::FlipBit,
        2 => Act::Substitute,
        3..=5 => Act::Refuse,
        _ => Act::Answer,
    };
    for (command, transport) in [("GET", 0), ("GET", 1), ("GET", 2), ("STORE", 0)] {
        let mock = Mock::start(command, script);
        let via = [&mock.tcp, &mock.http, &mock.udp][transport];
        let words = format!("{} -n 100 -c 4 -t 2 --timeout 60", command.to_lowercase());
        let report = measure(&mock, via, &words);
        assert_eq!(counts(&report), [50, 30, 20, 0], "{command} {via}");
        assert_eq!(report["refusals"], json!({"BUSY": 30}));
        assert_eq!(report["first_faults"]["refusal"], "ERROR BUSY later");
    }
}

#[test]
fn lost_datagrams_are_not_sent_again_and_late_ones_confuse_nothing() {
    let mock = Mock::start("GET", |number| match number {
        0 => Act::Ignore,
        1 => Act::Delay,
        5 => Act::Garbage,
        _ => Act::Answer,
    });
    let report = measure(&mock, &mock.udp, "get -n 30 -c 2 --timeout 3");
    assert_eq!(counts(&report), [27, 0, 1, 2]);
    assert_eq!((distinct_requests(&mock), mock.state().requests.len()), (30, 30));
}

#[test]
fn a_session_that_breaks_loses_what_was_in_flight() {
    let cases: [(Script, _, _); 3] = [
        (|number| if number < 5 { Act::Answer } else { Act::HangUp }, "--timeout 60", [5, 0, 0, 1]),
        (|_| Act::Ignore, "-d 4 --timeout 0.1", [0, 0, 0, 4]),
        (|_| Act::Garbage, "-d 4 --timeout 60", [0, 0, 1, 3]),
    ];
    for (script, flags, expected) in cases {
        let mock = Mock::start("GET", script);
        let report = measure(&mock, &mock.tcp, &format!("get -n 50 -c 1 {flags}"));
        assert_eq!(counts(&report), expected);
        assert_eq!(report["broken_connections"], 1);
    }
}

#[test]
fn a_silent_udp_server_is_given_up() {
    let mock = Mock::start("GET", |_| Act::Ignore);
    let report = measure(&mock, &mock.udp, "get -n 500 -c 1 --timeout 0.01");
    assert_eq!(counts(&report), [0, 0, 0, 10]);
    assert_eq!(report["latency_us"], Value::Null);
}

#[test]
fn http_goes_on_over_new_connections() {
    let mock = Mock::start("GET", |number| match number {
        3 => Act::HangUp,
        4 => Act::Garbage,
        _ => Act::AnswerAndClose,
    });
    let report = measure(&mock, &mock.http, "get -n 30 -c 2");
    assert_eq!(counts(&report), [28, 0, 1, 1]);
    assert_eq!(report["first_faults"]["error"], "HTTP status 500");
}

#[test]
fn packets_larger_than_the_socket_buffers_go_both_ways() {
    let mock = Mock::start("GET", |_| Act::Answer);
    assert_eq!(counts(&measure(&mock, &mock.tcp, "get -n 9 -c 1 -d 8 --size 2M")), [9, 0, 0, 0]);
}

#[test]
fn a_wrong_end_of_a_large_answer_is_found() {
    for transport in 0..2 {
        let mock = Mock::start("GET", |n| if n == 1 { Act::FlipBit } else { Act::Answer });
        let via = [&mock.tcp, &mock.http][transport];
        assert_eq!(counts(&measure(&mock, via, "get -n 4 -c 1 -d 2 --size 600K")), [3, 0, 1, 0]);
    }
}

#[test]
fn store_logs_in_by_password_and_never_repeats_data() {
    let mock = Mock::start("STORE", |_| Act::Answer);
    let (signer, pid) = (format!("ring1:ring0|{PASSWORD}"), std::process::id().to_string());
    let output = loadgen(
        "store -n 40 -c 3 -d 2 --objects 7",
        &["--via", &mock.tcp, "--signer", &signer, "--server-pid", &pid],
    );
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(text.contains("40 sent: 40 succeeded, 0 refused, 0 errors, 0 lost"), "{text}");
    assert!(text.contains("signatures  fresh, signers 1") && text.contains("\nserver "), "{text}");
    let state = mock.state();
    let tails = state.requests.iter().map(|request| request.data().last_chunk::<1024>());
    assert_eq!((tails.collect::<HashSet<_>>().len(), state.stored.len()), (40, 7));
}

#[test]
fn a_mixed_run_checks_and_counts_both_kinds() {
    for (command, spoiled, intact) in [("GET", "gets", "stores"), ("STORE", "stores", "gets")] {
        let mock = Mock::start(command, |n| if n == 30 { Act::FlipBit } else { Act::Answer });
        let report = measure(&mock, &mock.tcp, "mixed -n 400 -c 3 -d 4 -t 2 --write-share 0.25");
        assert_eq!(counts(&report), [399, 0, 1, 0]);
        let seeds = if command == "STORE" { 20 } else { 0 };
        let asked = mock.state().requests.len() - seeds;
        assert_eq!((&report[spoiled], &report[intact]), (&json!(asked - 1), &json!(400 - asked)));
        // Six standard deviations to each side.
        assert!((48..152).contains(&report["stores"].as_u64().unwrap()), "{report}");
    }
    let mock = Mock::start("GET", |_| Act::Answer);
    for (share, absent) in [(0, "store_latency_us"), (1, "get_latency_us")] {
        let report = measure(&mock, &mock.tcp, &format!("mixed -n 9 --write-share {share}"));
        assert_eq!((&report["stores"], &report[absent]), (&json!(9 * share), &Value::Null));
    }
}

#[test]
fn a_run_that_cannot_start_names_the_cause() {
    let mock = Mock::start("GET", |_| Act::Answer);
    for (via, words, cause) in [
        (&mock.tcp, "get --objects 2", "seeding failed: ERROR FORBIDDEN"),
        (&mock.tcp, "get --objects 2 --signer ring1:ring0|wrong", "ERROR UNAUTHORIZED"),
        (&mock.tcp, "get --replay", "needs --duration"),
        (&mock.tcp, "store --signer nobody", "--signer"),
        (&mock.tcp, "store --size 1M --max-memory 2", "--max-memory"),
        (&mock.tcp, "store --server-pid 4294967295", "CPU time of process"),
        (&mock.tcp, "stream --rate 5", "--rate is for"),
        (&mock.udp, "mixed", "cannot write"),
        (&mock.udp, "get", "--seed-via"),
        (&mock.udp, "get -d 2", "--depth must be 1"),
        (&mock.http, "store", "cannot write"),
        (&mock.tcp.replace("tcp+", "ws+"), "get", "speaks tcp, unix, http and udp"),
        (&mock.tcp.replace("tcp+", "https+"), "get", "speaks tcp, unix, http and udp"),
    ] {
        let output = loadgen(words, &["--via", via]);
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(message.contains(cause), "{words}: {message}");
        assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
    }
}

#[test]
fn the_environment_counts_only_without_a_folder() {
    let [home, local] = [(); 2].map(|()| Mock::start("STORE", |_| Act::Answer));
    let store = |words: &[&str]| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_hppr-loadgen"));
        command.env("HPPR_HOME", &home.tcp).env("HPPR_SIGNER", format!("ring1:ring0|{PASSWORD}"));
        assert!(command.args(["store", "-n", "2"]).args(words).output().unwrap().status.success());
        [&home, &local].map(|mock| mock.state().stored.len())
    };
    assert_eq!(store(&["--repo", local.folder.path().to_str().unwrap()]), [0, 2]);
    assert_eq!(store(&[]), [2, 2]);
}

#[test]
fn an_exchange_counts_each_packet_and_finds_a_damaged_one() {
    let mock = Mock::start("EXCHANGE", |number| match number {
        1 => Act::FlipBit,
        3 => Act::Refuse,
        _ => Act::Answer,
    });
    let report = measure(&mock, &mock.tcp, "exchange --packets 50 --batch 8 -c 1");
    assert_eq!(counts(&report), [23, 8, 1, 0]);
    let bytes = report["data_bytes_per_second"].as_f64().unwrap();
    assert_eq!((bytes * report["seconds"].as_f64().unwrap()).round(), 23.0 * 1024.0);
}

#[test]
fn an_edge_is_asked_until_it_gives_the_right_bytes() {
    let mock = Mock::start("GET", |number| match number {
        2..=4 => Act::Refuse,
        5 => Act::Ignore,
        _ => Act::Answer,
    });
    let report = measure(&mock, &mock.tcp, &format!("edge --writes 5 --edge {}", mock.udp));
    assert_eq!(counts(&report), [5, 0, 0, 0]);
    let [lag, write] = [&report["latency_us"]["p99"], &report["write_latency_us"]["p50"]]
        .map(|micros| micros.as_f64().unwrap());
    // The unanswered datagram is sent again after 200 ms.
    assert!(lag > 190_000.0);
    assert!((report["lag_p99_in_writes"].as_f64().unwrap() * write / lag - 1.0).abs() < 1e-9);

    let liar = Mock::start("GET", |_| Act::FlipBit);
    let folder = liar.folder.path().to_str().unwrap();
    let output = loadgen("edge", &["--edge", &liar.udp, "--repo", folder]);
    assert!(String::from_utf8_lossy(&output.stderr).contains("did not give the bytes"));
}
