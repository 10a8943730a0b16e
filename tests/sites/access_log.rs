//! `--access-log`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;

use rustix::process::Signal;

use crate::site::{HOST, deploy, get, start};
use crate::support::{Server, eventually, metric, wait_for};
use crate::tool::{folder, text};

pub fn await_lines(log: &Path, count: usize) -> Vec<String> {
    let lines =
        || Vec::from_iter(fs::read_to_string(log).unwrap_or_default().lines().map(String::from));
    eventually(count, || lines().len());
    lines()
}

pub fn send_awkward_requests(server: &Server) {
    let mut http = server.http();
    http.ask(
        "GET",
        HOST,
        "/?q=\"x\\",
        "Referer: http://a/\" 500 \"\r\nUser-Agent: caf\u{e9}\t\u{9b}2J\r\n",
    );
    http.send(b"HEAD /none HTTP/1.0\r\nHost: site.test\r\nUser-Agent: \xff\r\nX-Forwarded-For: 192.0.2.7\r\n\r\n");
    http.rest();
}

#[test]
fn the_combined_format_escapes_what_clients_wrote() {
    let logs = folder(&[]);
    let log = logs.path().join("access.log");
    let server = start(&["--access-log", text(&log), "--trusted-proxy=127.0.0.1"]);
    deploy(&server, &[("index.html", "page")], &[]);
    send_awkward_requests(&server);
    await_lines(&log, 2);
    let mut http = server.http();
    http.send(b"\x1b[2J\r\n\r\n");
    let refusal = http.receive().body.0.len();
    let without_time = |line: &String| {
        let (client, rest) = line.split_once(" - - [").unwrap();
        let (time, rest) = rest.split_once(" +0000] ").unwrap();
        let today = httpdate::fmt_http_date(std::time::SystemTime::now());
        assert!(time.len() == 20 && time.starts_with(&today[5..16].replace(' ', "/")), "{time}");
        format!("{client} {rest}")
    };
    assert_eq!(
        Vec::from_iter(await_lines(&log, 3).iter().map(without_time)),
        [
            r#"127.0.0.1 "GET /?q=\x22x\x5C HTTP/1.1" 200 4 "http://a/\x22 500 \x22" "caf\xC3\xA9\x09\xC2\x9B2J""#,
            r#"192.0.2.7 "HEAD /none HTTP/1.0" 404 0 "-" "\xFF""#,
            &format!(r#"127.0.0.1 "-" 400 {refusal} "-" "-""#),
        ]
    );
}

#[test]
fn json_lines_give_the_fields_back() {
    let logs = folder(&[]);
    let log = logs.path().join("access.log");
    let mut server = start(&["--access-log", text(&log), "--access-log-format=json"]);
    deploy(&server, &[("index.html", "page")], &[]);
    send_awkward_requests(&server);
    server.stop();
    let text = fs::read_to_string(&log).unwrap();
    assert!(text.is_ascii() && text.lines().count() == 2, "{text}");
    let mut first: serde_json::Value = serde_json::from_str(text.lines().next().unwrap()).unwrap();
    assert!(
        humantime::parse_rfc3339(first["time"].take().as_str().unwrap()).is_ok()
            && first["micros"].take().is_u64()
    );
    let expected = serde_json::json!({
        "time": null, "micros": null, "client": "127.0.0.1", "host": HOST, "method": "GET", "target": "/?q=\"x%5C",
        "protocol": "HTTP/1.1", "status": 200, "bytes": 4, "referer": "http://a/\" 500 \"", "user_agent": "caf\u{e9}\t\u{9b}2J",
    });
    assert_eq!(first, expected);
}

#[test]
fn a_rotation_loses_no_line() {
    let logs = folder(&[]);
    let (log, old) = (logs.path().join("access.log"), logs.path().join("old.log"));
    let mut server = start(&["--access-log", text(&log)]);
    get(&server, "/before");
    await_lines(&log, 1);
    fs::rename(&log, &old).unwrap();
    server.signal(Signal::HUP);
    (0..200).for_each(|_| drop(get(&server, "/during")));
    wait_for("the reload", || server.stderr().contains("reloaded").then_some(()));
    get(&server, "/after");
    server.stop();
    let [old, new] = [old, log].map(|path| fs::read_to_string(path).unwrap());
    assert!(old.contains("/before") && new.contains("/after"));
    assert_eq!(old.lines().count() + new.lines().count(), 202);
}

#[test]
fn a_log_that_takes_nothing_holds_up_no_request_and_its_loss_is_counted() {
    let logs = folder(&[]);
    let pipe = logs.path().join("pipe");
    rustix::fs::mkfifoat(rustix::fs::CWD, &pipe, 0o600.into()).unwrap();
    let mut server = start(&["--access-log", text(&pipe), "--metrics=127.0.0.1:0"]);
    let (mut http, long) = (server.http(), format!("User-Agent: {}\r\n", "a".repeat(10_000)));
    (0..1200).for_each(|_| assert_eq!(http.ask("GET", HOST, "/", &long).status, 404));
    http.ask("GET", "other", "/", &long);
    http.rest();
    let dropped = metric(&server, "access_log_dropped_total") as usize;
    assert!(dropped > 0);
    let lines = BufReader::new(fs::File::open(&pipe).unwrap()).lines();
    let reader = std::thread::spawn(|| {
        lines.map(Result::unwrap).inspect(|line| assert!(line.ends_with("aa\""))).count()
    });
    wait_for("the warning", || {
        server.stderr().contains("the access log has dropped").then_some(())
    });
    server.stop();
    assert_eq!(reader.join().unwrap() + dropped, 1201);

    let full = start(&["--access-log=/dev/full", "--metrics=127.0.0.1:0"]);
    assert_eq!(get(&full, "/"), "404");
    eventually(1.0, || metric(&full, "access_log_dropped_total"));
    let stderr = Server::launch().args(&["--access-log=/nonexistent/log"]).fail().stderr;
    assert!(stderr.contains("--access-log /nonexistent/log: No such file"), "{stderr}");
}
