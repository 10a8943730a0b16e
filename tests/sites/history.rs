//! `releases`, `diff`, `rollback`, and gc.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use hppr::sign::SecretKey;

use crate::site::{PREFIX, assert_answers, deploy, deploy_folder, get, start, switch};
use crate::support::{Server, chore, key, noise, segments};
use crate::tool::{anyone, folder, ring0, text, write};

pub fn secret(key: &SecretKey) -> String {
    key.reveal().to_string()
}

fn hashes(server: &Server) -> Vec<String> {
    let releases = anyone(server, &["releases", PREFIX]).objects();
    releases.iter().map(|release| release["hash"].as_str().unwrap().into()).collect()
}

#[test]
fn releases_are_listed_with_their_time_signer_message_and_size() {
    let (server, owner) = (start(&[]), key("owner"));
    anyone(&server, &["releases", PREFIX]).fails(3, &["//u/site// has no release"]);
    let first = deploy(&server, &[("a", "12345")], &["-m", " Cafe\u{301}\r\n\r\n  opens\n"]);
    let second = deploy(&server, &[("a", "1"), ("b", "23")], &["--key", &secret(&owner)]);
    let rows = anyone(&server, &["releases", PREFIX]).rows();
    let words = Vec::from_iter(rows.iter().map(|row| Vec::from_iter(row.split_whitespace())));
    assert_eq!(rows.len(), 3, "{rows:?}");
    assert_eq!(
        words[1],
        ["live", &second, words[1][2], "2", "3", "B", &owner.verifier().to_string()]
    );
    assert_eq!(words[2], [&first, words[2][1], "1", "5", "B", "-", "Caf\u{e9}", "opens"]);
    let age = humantime::parse_rfc3339(words[1][2]).unwrap().elapsed().unwrap();
    assert!(age < crate::support::PATIENCE, "{age:?}");
    let site = folder(&[("a", "")]);
    ring0(&server, &["deploy", text(site.path()), PREFIX, "-m", "\x1b[2J"])
        .fails(1, &["control character"]);
}

#[test]
fn a_rollback_goes_to_the_release_before_or_to_a_named_one() {
    let server = start(&[]);
    let first = deploy(&server, &[("index.html", "1")], &[]);
    ring0(&server, &["rollback", PREFIX]).fails(3, &["no earlier release"]);
    deploy(&server, &[("index.html", "2")], &[]);
    deploy(&server, &[("index.html", "3"), ("3.js", "3")], &[]);
    deploy(&server, &[("index.html", "3"), ("3.js", "3")], &["-m", "the same files"]);
    switch(&server, &["rollback", PREFIX]);
    assert_answers(&server, &[("/", "200 2"), ("/3.js", "200 3")]);
    let live = switch(&server, &["rollback", PREFIX, &first[..10]]);
    assert_eq!(get(&server, "/"), "200 1");
    assert_eq!(switch(&server, &["rollback", PREFIX, &first]), live);
    let releases = anyone(&server, &["releases", PREFIX]).objects();
    assert_eq!((releases.len(), &releases[0]["restores"]), (6, &first.into()));
    ring0(&server, &["rollback", PREFIX, "P.~~~~~~"]).fails(3, &["there is no release"]);
    ring0(&server, &["rollback", PREFIX, "2"]).fails(1, &["by its hash"]);
    anyone(&server, &["rollback", PREFIX]).fails(4, &["FORBIDDEN"]);
}

#[test]
fn a_diff_names_each_kind_of_change() {
    let server = start(&[]);
    let site = folder(&[("same", "1"), ("content", "2"), ("mode", "3"), ("d/gone", "4")]);
    symlink("same", site.path().join("link")).unwrap();
    let first = deploy_folder(&server, site.path(), &["--listings"]);
    anyone(&server, &["diff", PREFIX]).fails(3, &["only one release"]);
    write(site.path(), "content", "5");
    write(site.path(), "new\x1b", "6");
    fs::set_permissions(site.path().join("mode"), fs::Permissions::from_mode(0o755)).unwrap();
    ["d/gone", "link"].iter().for_each(|name| fs::remove_file(site.path().join(name)).unwrap());
    symlink("mode", site.path().join("link")).unwrap();
    let second = deploy_folder(&server, site.path(), &["--listings"]);
    let rows = [
        "changed content",
        "added d/",
        "removed d/gone",
        "changed link",
        "changed mode",
        "added new\\u{1b}",
    ];
    for names in [&[][..], &[first.as_str()], &[&first, &second]] {
        assert_eq!(anyone(&server, &[&["diff", PREFIX], names].concat()).rows(), rows);
    }
    assert_eq!(anyone(&server, &["diff", PREFIX, &second, &first]).rows()[2], "added d/gone");
}

#[test]
fn gc_trims_old_releases_and_keeps_all_that_the_others_need() {
    let (mut server, site) = (start(&[]), folder(&[]));
    (0..700).for_each(|number| write(site.path(), &format!("{number}.bin"), noise(number, 30)));
    let page = |number: u64| format!("the page of release {number}");
    let mut release = |number| {
        write(site.path(), "index.html", page(number));
        deploy_folder(&server, site.path(), &[])
    };
    let deployed = [1, 2, 3, 4].map(&mut release);
    chore(server.path(), &["gc", "--keep=//u/site//=2", "--grace=0s"]);
    chore(server.path(), &["gc", "--grace=0s"]);
    assert_eq!(hashes(&server), [&*deployed[3], &deployed[2]]);
    let is_stored = |number| {
        memchr::memmem::find(&segments(server.path()).concat(), page(number).as_bytes()).is_some()
    };
    assert_eq!([1, 2, 3, 4].map(is_stored), [false, false, true, true]);

    server.restart();
    switch(&server, &["rollback", PREFIX]);
    let copy = folder(&[]);
    anyone(&server, &["fetch", PREFIX, text(copy.path())]).text();
    write(site.path(), "index.html", page(3));
    assert!(crate::tool::files(copy.path()) == crate::tool::files(site.path()));
    write(site.path(), "index.html", page(1));
    deploy_folder(&server, site.path(), &[]);
    assert_eq!(get(&server, "/"), format!("200 {}", page(1)));
}

#[test]
fn a_quota_refuses_a_release_whole_and_counts_shared_files_once() {
    let (server, site) = (start(&["--quota=u=5MiB"]), folder(&[]));
    (0..2000).for_each(|number| write(site.path(), &format!("{number}.bin"), noise(number, 1000)));
    for page in ["1", "2", "3"] {
        write(site.path(), "index.html", page);
        deploy_folder(&server, site.path(), &[]);
    }
    write(site.path(), "index.html", "4");
    write(site.path(), "large", noise(1, 3 << 20));
    ring0(&server, &["deploy", text(site.path()), PREFIX]).fails(4, &["quota"]);
    assert_eq!(get(&server, "/"), "200 3");
}

#[test]
fn the_sample_of_the_first_format_is_served_and_rolled_back() {
    let server = start(&[]);
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/releases-1");
    ring0(&server, &["import", sample]).text();
    assert_answers(&server, &[("/", "200 two"), ("/link", "200 #!/bin/sh"), ("/a", "302 /b")]);
    assert!(get(&server, "/bin/").contains(">run</a>"));
    let packed = crate::site::ask(&server, "/a%7C%25.txt", "Accept-Encoding: br\r\n");
    assert_eq!(packed.header("X-Own"), Some("1"));
    assert_eq!(crate::serving::unpacked("br", &packed.body.0), b"text ".repeat(100));
    let releases = anyone(&server, &["releases", PREFIX]).objects();
    assert_eq!(releases[0]["message"], "the second");
    assert_eq!(releases[0]["signer"], "V.5OWpqial~IdaG29PD2oritJKGbzz9QFewMATtoPG2eS.H3");
    switch(&server, &["rollback", PREFIX]);
    assert_answers(&server, &[("/", "200 one"), ("/old.js", "200 old")]);
}
