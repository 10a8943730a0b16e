//! What a deploy takes, sends and refuses.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixListener;

use crate::site::{PREFIX, assert_answers, deploy, deploy_folder, get, prose, start};
use crate::support::{Proxy, damage, key, noise, segments};
use crate::tool::{anyone, folder, hppr, ring0, text, write};

#[test]
fn dot_names_stay_out_unless_asked_for_and_are_named() {
    let server = start(&[]);
    let site = folder(&[
        ("a.js", "a"),
        ("a.js.map", "map"),
        (".env", "secret"),
        (".git/config", "secret"),
        ("docs/.htaccess", "rule"),
        (".github/.token", "secret"),
        (".github/logo", "logo"),
        (".well-known/security.txt", "contact"),
    ]);
    let words = ["deploy", text(site.path()), PREFIX, "--exclude=*.map"];
    let notes =
        ["left out .env ", "left out .git/ ", "left out docs/.htaccess ", "left out .github/ "];
    ring0(&server, &words).fails(0, &notes);
    assert_answers(&server, &[("/.env", "404"), ("/.git/config", "404"), ("/a.js.map", "404")]);
    assert_answers(&server, &[("/a.js", "200 a"), ("/.well-known/security.txt", "200 contact")]);

    deploy_folder(&server, site.path(), &["--include=.htaccess", "--include=.github"]);
    assert_answers(&server, &[("/docs/.htaccess", "200 rule"), ("/.github/logo", "200 logo")]);
    assert_answers(&server, &[("/.github/.token", "404"), ("/.env", "404")]);
}

#[test]
fn a_folder_with_a_fault_or_without_files_changes_nothing() {
    let server = start(&[]);
    let live = deploy(&server, &[("index.html", "old")], &[]);
    type Spoil = fn(&std::path::Path);
    let faults: [(Spoil, &str); 8] = [
        (|site| symlink("/etc/hostname", site.join("x")).unwrap(), "leads out of the folder"),
        (|site| symlink("../elsewhere", site.join("x")).unwrap(), "leads out of the folder"),
        (|site| symlink("x", site.join("x")).unwrap(), "makes a loop"),
        (|site| drop(UnixListener::bind(site.join("x")).unwrap()), "no regular file"),
        (|site| fs::write(site.join(OsStr::from_bytes(b"\xff")), "").unwrap(), "not UTF-8"),
        (|site| write(site, "data/ring0.key", "key"), "data folder"),
        (|site| write(site, "_redirects", "/a /b\n/c"), "_redirects:2: "),
        (
            |site| fs::rename(site.join("index.html"), site.join(".x")).unwrap(),
            "no files to deploy",
        ),
    ];
    for (spoil, words) in faults {
        let site = folder(&[("index.html", "new")]);
        spoil(site.path());
        ring0(&server, &["deploy", text(site.path()), PREFIX]).fails(1, &[words]);
        assert_eq!(get(&server, "/"), "200 old");
    }
    ring0(&server, &["deploy", "/nonexistent", PREFIX]).fails(1, &["/nonexistent: "]);
    let site = folder(&[("index.html", "new")]);
    anyone(&server, &["deploy", text(site.path()), PREFIX]).fails(4, &["FORBIDDEN"]);
    let releases = ring0(&server, &["releases", PREFIX]).objects();
    assert_eq!(Vec::from_iter(releases.iter().map(|it| &it["hash"])), [&live]);
}

#[test]
fn a_dry_run_lists_the_changes_and_stores_nothing() {
    let server = start(&[]);
    deploy(&server, &[("same", "1"), ("changed", "2"), ("gone", "3")], &[]);
    let (site, before) =
        (folder(&[("same", "1"), ("changed", "4"), ("d/new", "5")]), segments(server.path()));
    let rows = ring0(&server, &["deploy", "-n", text(site.path()), PREFIX]).rows();
    assert_eq!(rows[..3], ["changed changed", "added d/new", "removed gone"]);
    assert!(
        rows[3].starts_with("dry run: 1 added, 1 changed, 1 removed, 1 unchanged, "),
        "{rows:?}"
    );
    assert!(segments(server.path()) == before);
}

#[test]
fn one_change_among_ten_thousand_files_sends_and_stores_little() {
    let (server, site) = (start(&[]), folder(&[]));
    let name = |number: usize| format!("{}/{number}-{}.js", number % 50, "long-name-".repeat(12));
    for number in 0..10_000 {
        write(site.path(), &name(number), noise(number as u64, 40));
    }
    deploy_folder(&server, site.path(), &["--listings"]);
    let written = || segments(server.path()).concat().iter().filter(|&&byte| byte != 0).count();
    let (proxy, before) = (Proxy::to(&server), written());
    let signer = format!("ring1:ring0|file:{}", server.path().join("ring0.key").display());
    let through_proxy =
        |words: &[&str]| hppr(&[&["--via", &proxy.via(), "--signer", &signer], words].concat());

    write(site.path(), &name(5000), prose(1, 3000));
    through_proxy(&["deploy", text(site.path()), PREFIX, "--listings"])
        .fails(0, &["1 changed, 0 removed, 9999 unchanged"]);
    let (sent, stored) = (proxy.sent_bytes(), written() - before);
    assert!(sent < 512 << 10 && stored < 256 << 10, "{sent} bytes sent, and {stored} stored");
    assert_eq!(get(&server, &format!("/{}", name(5000))), format!("200 {}", prose(1, 3000)));

    let stores = proxy.count("🖧STORE");
    through_proxy(&["rollback", PREFIX]).exits(0);
    assert_eq!(proxy.count("🖧STORE") - stores, 1);
    assert_eq!(crate::site::ask(&server, &format!("/{}", name(5000)), "").body.0, noise(5000, 40));
}

#[test]
fn a_repair_sends_what_the_server_has_lost() {
    let (mut server, site) = (start(&[]), folder(&[("a.txt", "a text that gets damaged")]));
    let live = deploy_folder(&server, site.path(), &[]);
    server.stop();
    drop(damage(server.path(), b"that gets damaged"));
    server.restart();
    assert_eq!(get(&server, "/a.txt"), "500");
    assert_eq!(deploy_folder(&server, site.path(), &["--repair"]), live);
    assert_eq!(get(&server, "/a.txt"), "200 a text that gets damaged");
}

/// Or whoever has broken into the origin could have the next deploy seal a compressed form of theirs.
#[test]
fn a_sealed_deploy_takes_nothing_from_anothers_release() {
    let (server, page) = (start(&[]), prose(1, 2000));
    let [own, planted] =
        [page.as_str(), "planted"].map(|data| hppr::packet::Packet::blob(data.as_bytes()).unwrap());
    let table = format!(
        "file\ta.js\t1\ttext/plain\tidentity 2000 {}\tbr 7 {}\n",
        own.hash(),
        planted.hash()
    );
    crate::serving::store_release(&server, &table, &[&own, &planted]);
    let brotli = || crate::site::ask(&server, "/a.js", "Accept-Encoding: br\r\n").body.0;
    assert_eq!(brotli(), b"planted");
    let (site, owner) = (folder(&[("a.js", &page)]), crate::history::secret(&key("owner")));
    ring0(&server, &["deploy", text(site.path()), PREFIX, "--key", &owner])
        .fails(0, &["0 added, 0 changed, 0 removed, 1 unchanged"]);
    assert_eq!(crate::serving::unpacked("br", &brotli()), page.as_bytes());
}
