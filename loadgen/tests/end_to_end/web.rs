//! The `web` load, against a small HTTP server.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use serde_json::Value;

use crate::{counts, loadgen};

/// The status and body for a request's number and first line.
type Script = fn(usize, &str) -> (u16, String);

fn serve(mut stream: TcpStream, script: Script, count: &AtomicUsize) -> Option<()> {
    let mut input = BufReader::new(stream.try_clone().ok()?);
    loop {
        let lines = input.by_ref().lines().map_while(Result::ok);
        let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
        let length = head.iter().find_map(|line| line.strip_prefix("Content-Length: "));
        input.read_exact(&mut vec![0; length.map_or(0, |it| it.parse().unwrap())]).ok()?;
        let first = head.first()?;
        let (status, body) = script(count.fetch_add(1, SeqCst), first);
        let answer = format!("HTTP/1.1 {status} -\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        stream.write_all(answer.as_bytes()).ok()?;
    }
}

fn run(script: Script, flags: &str) -> Result<[u64; 4], String> {
    let (listener, count) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicUsize::new(0)));
    let via = format!("http+{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let count = count.clone();
            std::thread::spawn(move || serve(stream, script, &count));
        }
    });
    let output = loadgen(&format!("web --json --objects 5 -n 40 -c 2 {flags}"), &["--via", &via]);
    let report = serde_json::from_slice::<Value>(&output.stdout);
    report.map(|report| counts(&report)).map_err(|_| String::from_utf8(output.stderr).unwrap())
}

#[test]
fn each_body_must_be_what_its_path_had_before_the_run() {
    let script: Script = |number, line| match number {
        10 | 11 => (200, "/wrong".into()),
        12 => (404, line[4..10].into()),
        _ => (200, line[4..10].into()),
    };
    assert_eq!(run(script, "--size 6 --path /a/{}.x"), Ok([37, 0, 3, 0]));
    let error = run(script, "--size 7 --path /a/{}.x").unwrap_err();
    assert!(error.contains("cannot read /a/0.x: it has 6 bytes"), "{error}");
}

#[test]
fn a_put_succeeds_by_its_status() {
    let script: Script = |number, line| match number % 4 {
        _ if !line.starts_with("PUT /") => (405, String::new()),
        0 => (500, String::new()),
        other => ([200, 201, 204][other - 1], String::new()),
    };
    assert_eq!(run(script, "--put"), Ok([30, 0, 10, 0]));
}
