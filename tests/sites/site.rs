//! A site, and the ways to change and read it.

use std::path::Path;

use crate::support::{HttpResponse, Server};
use crate::tool::{folder, ring0, text};

pub const HOST: &str = "site.test";
pub const PREFIX: &str = "//u/site//";
pub const SITE: &str = "--site=site.test=//u/site//";
pub const RELEASE: &str = "//u/site//.hppr-release";

pub fn start(flags: &[&str]) -> Server {
    Server::start_with(&[&[SITE], flags].concat())
}

/// Runs a command that prints a release's hash, and gives that.
#[track_caller]
pub fn switch(server: &Server, words: &[&str]) -> String {
    let hash = String::from_utf8(ring0(server, words).exits(0).stdout).unwrap();
    hash.strip_suffix('\n').unwrap().parse::<hppr::packet::Hash>().unwrap().to_string()
}

#[track_caller]
pub fn deploy_folder(server: &Server, folder: &Path, flags: &[&str]) -> String {
    switch(server, &[&["deploy", text(folder), PREFIX], flags].concat())
}

#[track_caller]
pub fn deploy(server: &Server, files: &[(&str, &str)], flags: &[&str]) -> String {
    deploy_folder(server, folder(files).path(), flags)
}

pub fn ask(server: &Server, path: &str, lines: &str) -> HttpResponse {
    server.http().ask("GET", HOST, path, lines)
}

/// The status, and the body unless that is one of our own lines.
pub fn shown(response: HttpResponse) -> String {
    let body = String::from_utf8_lossy(&response.body.0);
    let is_ours = response.status >= 300 && body.ends_with('\n');
    match response.header("Location") {
        Some(location) => format!("{} {location}", response.status),
        None if is_ours => response.status.to_string(),
        None => format!("{} {body}", response.status),
    }
}

pub fn get(server: &Server, path: &str) -> String {
    shown(ask(server, path, ""))
}

#[track_caller]
pub fn assert_answers(server: &Server, answers: &[(&str, &str)]) {
    for (path, expected) in answers {
        assert_eq!(get(server, path), *expected, "{path}");
    }
}

/// Text that compresses, and differs for each seed.
pub fn prose(seed: usize, len: usize) -> String {
    let words = (0..).map(|number| format!("word{} of {seed}, ", number % 97));
    words.flat_map(String::into_bytes).take(len).map(char::from).collect()
}
