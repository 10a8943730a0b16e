//! The pages of `--metrics`.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::{PATIENCE, Server};

pub fn address(server: &Server) -> String {
    let stdout = server.stdout();
    stdout.lines().nth(1).and_then(|line| line.strip_prefix("HPPRD_METRICS=")).unwrap().into()
}

pub fn connect(server: &Server) -> TcpStream {
    let stream = TcpStream::connect(address(server)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

pub fn ask(mut stream: impl Read + Write, request: &str) -> (u16, String) {
    let mut response = String::new();
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.ends_with(&format!("Content-Length: {}\r\nConnection: close", body.len())));
    (head[9..12].parse().unwrap(), body.into())
}

pub fn get(server: &Server, path: &str) -> (u16, String) {
    ask(connect(server), &format!("GET {path} HTTP/1.1\r\nHost: x\r\n\r\n"))
}

/// The sum of the samples whose lines start with `hpprd_` and `start`.
#[track_caller]
pub fn metric(server: &Server, start: &str) -> f64 {
    let (page, start) = (get(server, "/metrics").1, format!("hpprd_{start}"));
    let samples = page.lines().filter(|line| line.starts_with(&start));
    let values = samples.map(|line| line.rsplit_once(' ').unwrap().1.parse::<f64>().unwrap());
    values.reduce(|sum, value| sum + value).unwrap_or_else(|| panic!("no {start} in {page}"))
}
