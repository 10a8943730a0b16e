use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::time::Duration;

use hppr::packet::Tai;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::support::{Server, at, key, plex};
use crate::tool::{Tool, anyone, assert_files, files, folder, ring0, text, write};

fn publish(server: &Server, site: &Path, flags: &[&str]) -> Tool {
    ring0(server, &[&["publish", text(site), "//u/site//v1"], flags].concat())
}

#[track_caller]
fn assert_published(server: &Server, expected: &[(&str, &str)]) {
    let copy = folder(&[]);
    anyone(server, &["fetch", "//u/site//v1/", text(copy.path())]).exits(0);
    assert_files(copy.path(), expected);
}

#[test]
fn only_changes_are_stored_and_html_goes_last() {
    let server = Server::start();
    let site = folder(&[("a.html", "<p>"), ("z/big", "0123456789"), ("empty", ""), ("s.css", "p")]);
    let run = |flags: &[&str]| {
        publish(&server, site.path(), &[&["-v", "--chunk-size", "4"], flags].concat()).rows()
    };
    assert_eq!(run(&[]).last().unwrap(), "4 stored, 0 unchanged, 0 deleted, 0 failed, 14 bytes");
    let mut session = server.anyone();
    let (page, style) =
        (session.get("//u/site//v1/a.html").packet(), session.get("//u/site//v1/s.css").packet());
    assert_eq!(page.head().headers().get("Content-Type"), Some("text/html"));
    assert_eq!(style.head().headers().get("Content-Type"), Some("text/css"));
    assert!(page.head().plex.unwrap().tai > style.head().plex.unwrap().tai);

    let tips = session.tips("//u/").rows();
    assert_eq!(run(&[]), ["0 stored, 4 unchanged, 0 deleted, 0 failed, 0 bytes"]);
    write(site.path(), "z/big", "0123456780");
    write(site.path(), "a.html", "<b>");
    fs::remove_file(site.path().join("empty")).unwrap();
    let changes = ["stored z/big", "stored a.html", "deleted empty"];
    let totals = "2 stored, 1 unchanged, 1 deleted, 0 failed, 13 bytes";
    let dry_totals = format!("dry run: {totals}");
    assert_eq!(run(&["--delete", "--dry-run"]), [&changes[..], &[&dry_totals]].concat());
    assert_eq!(session.tips("//u/").rows(), tips);
    assert_eq!(run(&["--delete"]), [&changes[..], &[totals]].concat());
    assert_eq!(run(&["--delete"]), ["0 stored, 3 unchanged, 0 deleted, 0 failed, 0 bytes"]);
    assert_published(&server, &[("a.html", "<b>"), ("s.css", "p"), ("z/big", "0123456780")]);
    write(site.path(), "empty", "");
    assert_eq!(run(&[])[0], "stored empty");
}

#[test]
fn a_new_signer_is_a_change_and_no_signer_is_not() {
    let server = Server::start();
    let site = folder(&[("k", "data")]);
    for (signer, stored) in [(None, 1), (Some("a"), 1), (Some("a"), 0), (None, 0), (Some("b"), 1)] {
        let secret = signer.map(|name| key(name).reveal());
        let flags: Vec<_> = secret.iter().flat_map(|secret| ["-k", secret]).collect();
        let totals = publish(&server, site.path(), &flags).text();
        assert!(totals.starts_with(&format!("{stored} stored")), "{signer:?}: {totals}");
    }
    let tip = server.anyone().get("//u/site//v1/k").packet();
    assert_eq!(tip.head().version().unwrap().signer, Some(key("b").verifier()));
}

#[test]
fn a_tip_from_a_fast_clock_is_overtaken() {
    let server = Server::start();
    let soon = Tai::now().after(Duration::from_secs(600));
    for name in ["//u/site//v1/k", "//u/site//v1/gone"] {
        server.ring0().store(&at(name).tai(soon).build(b"old").unwrap());
    }
    publish(&server, folder(&[("k", "new")]).path(), &["--delete"]).exits(0);
    assert_published(&server, &[("k", "new")]);
    // No later time exists, so the hash decides, and a Plex loses to any Seal.
    let last = at("//u/site//v1/k").tai(Tai::from_nanos(u64::MAX));
    server.ring0().store(&key("author").seal_new(&last, b"last").unwrap());
    publish(&server, folder(&[("k", "newer")]).path(), &[]).fails(1, &["not the tip"]);
}

#[test]
fn files_that_cannot_be_keys_are_named_and_the_rest_go_through() {
    let server = Server::start();
    let long = "x".repeat(129);
    let site = folder(&[
        ("cafe\u{301}", "composed"),
        ("n\u{303}", "one twin"),
        ("\u{f1}", "the other"),
        ("a|b", ""),
        ("line\nbreak", ""),
        (&long, ""),
        ("fine ", "fine"),
    ]);
    fs::write(site.path().join(OsStr::from_bytes(b"latin\xe9")), "").unwrap();
    let _socket = UnixListener::bind(site.path().join("socket")).unwrap();
    let names = [
        "\u{f1}: ",
        "a|b: ",
        "line\\nbreak: ",
        &long,
        "latin",
        "socket: ",
        "7 files",
        "--escape-names",
    ];
    publish(&server, site.path(), &[]).fails(1, &names);
    assert_published(&server, &[("caf\u{e9}", "composed"), ("fine ", "fine")]);
}

#[test]
fn nothing_private_is_published_and_nothing_unseen_is_deleted() {
    let server = Server::start();
    for name in ["v1/out/kept", "v1/dangling", "v1/gone", "v1-other/kept"] {
        server.ring0().store(&plex(&format!("//u/site//{name}"), "old"));
    }
    let outside = folder(&[("private", "hush")]);
    let site = folder(&[("real/k", "data"), ("hppr-data/ring0.key", "hush")]);
    let link = |to: &Path, name: &str| symlink(to, site.path().join(name)).unwrap();
    link("real".as_ref(), "alias");
    link("nowhere".as_ref(), "dangling");
    link(outside.path(), "out");
    link(&outside.path().join("private"), "leak");
    publish(&server, site.path(), &["--delete"]).fails(
        1,
        &["out: ", "leak: ", "dangling: ", "hppr-data: ", "4 files", "1 later change was"],
    );
    assert_eq!(anyone(&server, &["data", "//u/site//v1/gone"]).text(), "old");
    let exclude = ["out", "leak", "dangling", "hppr-data/"].map(|name| ["--exclude", name]);
    publish(&server, site.path(), &[exclude.as_flattened(), &["--delete"]].concat()).text();
    let kept = [("alias/k", "data"), ("dangling", "old"), ("out/kept", "old"), ("real/k", "data")];
    assert_published(&server, &kept);
    assert_eq!(anyone(&server, &["data", "//u/site//v1-other/kept"]).text(), "old");
    publish(&server, &site.path().join("typo"), &["--delete"]).fails(1, &["typo"]);
    publish(&server, server.path(), &[]).fails(1, &["data folder"]);
    assert_published(&server, &kept);
}

#[test]
fn refusals_and_wrong_prefixes_are_reported() {
    let server = Server::start();
    let site = folder(&[("k", "data")]);
    anyone(&server, &["publish", text(site.path()), "//u/site"])
        .fails(1, &["k: ERROR FORBIDDEN", "--signer"]);
    ring0(&server, &["publish", text(site.path()), "//u/"]).fails(1, &["//group/api//"]);
}

#[test]
fn a_failure_holds_back_pages_last_files_and_deletions() {
    let server = Server::start();
    server.ring0().make_account("writer", &["rwl //u/", ".d. //u/site//v1/locked"]);
    let signer = format!("ring1:writer|{}", *key("writer").reveal());
    let old = [("index", "old"), ("old.js", "old"), ("page.html", "old"), ("same.html", "same")];
    publish(&server, folder(&old).path(), &[]).exits(0);
    for (bad, held, page) in
        [("a|b.js", "3", "old"), ("locked.js", "3", "old"), ("locked.html", "2", "new")]
    {
        let site = folder(&[("index", "new"), ("page.html", "new"), old[3], (bad, "")]);
        write(site.path(), "new.js", "new");
        let words = ["--signer", &signer, "publish", text(site.path()), "//u/site//v1"];
        anyone(&server, &[&words[..], &["--delete", "--last", "index"]].concat())
            .fails(1, &[bad, &format!("1 file was not stored, so {held} later changes were held")]);
        let expected = [old[0], ("new.js", "new"), old[1], ("page.html", page), old[3]];
        assert_published(&server, &expected);
    }
}

#[test]
fn last_files_go_in_the_order_of_their_patterns() {
    let server = Server::start();
    let names = ["pool/a.deb", "z.html", "dists/s/main/Packages.gz", "dists/s/InRelease"];
    let site = folder(&names.map(|name| (name, "")));
    let rows =
        publish(&server, site.path(), &["-v", "--last", "dists", "--last", "*Release"]).rows();
    assert_eq!(rows[..4], names.map(|name| format!("stored {name}")));
}

#[test]
fn excluded_names_are_neither_stored_nor_deleted() {
    let server = Server::start();
    publish(&server, folder(&[("keep/k", "old"), ("a/b.map", "old")]).path(), &[]).exits(0);
    let stored = ["a/cache", "a/top", "b/c/d.tmp", "map"].map(|name| (name, "new"));
    let site = folder(&stored);
    for name in [".git/HEAD", "a/b.map", "a/b/cache/k", "top", "b/d.tmp", "cafe\u{301}", "{x}/k"] {
        write(site.path(), name, "new");
    }
    let patterns = [".git", "*.map", "cache/", "/top", "b/*.tmp", "keep", "caf\u{e9}", "{x}"];
    let flags = patterns.map(|pattern| ["--exclude", pattern]);
    let totals = publish(&server, site.path(), &[flags.as_flattened(), &["--delete"]].concat());
    assert_eq!(totals.text(), "4 stored, 0 unchanged, 0 deleted, 0 failed, 12 bytes\n");
    let [cache, top, tmp, map] = stored;
    assert_published(&server, &[("a/b.map", "old"), cache, top, tmp, ("keep/k", "old"), map]);
    for pattern in ["[a", "", "../a"] {
        publish(&server, site.path(), &["--exclude", pattern]).fails(1, &["not a valid pattern"]);
    }
}

#[test]
fn too_many_deletions_stop_the_run_and_deleting_everything_is_warned_of() {
    let server = Server::start();
    let old = [("a", "old"), ("b", "old"), ("c", "old")];
    publish(&server, folder(&old).path(), &[]).exits(0);
    let site = folder(&[("a", "new")]);
    publish(&server, site.path(), &["--delete", "--max-delete", "1"])
        .fails(1, &["2 of the keys", "limit is 1"]);
    assert_published(&server, &old);
    publish(&server, site.path(), &["--delete", "--max-delete", "2"]).text();
    // Keys that were deleted before do not count.
    publish(&server, folder(&[]).path(), &["--delete", "--max-delete", "1"])
        .fails(0, &["warning: everything under //u/site//v1/ is to be deleted"]);
    assert_published(&server, &[]);
}

#[test]
fn secrets_and_looping_links_are_warned_of() {
    let server = Server::start();
    let names = [".envelope", ".git/HEAD", ".git/config", "app/.env", "app/.env.local", "k.html"];
    let site = folder(&names.map(|name| (name, "")));
    for (to, name) in [(".", "ubuntu"), ("..", "app/up"), ("self", "self")] {
        symlink(to, site.path().join(name)).unwrap();
    }
    let stderr = publish(&server, site.path(), &[]).fails(0, &["makes a loop", "holds secrets"]);
    let subjects = stderr.lines().map(|line| line.strip_prefix("hppr: warning: ").unwrap());
    let mut subjects: Vec<_> = subjects.map(|line| line.split(' ').next().unwrap()).collect();
    subjects.sort();
    assert_eq!(subjects, [".git", "app/.env", "app/.env.local", "app/up", "self", "ubuntu"]);
    assert_published(&server, &names.map(|name| (name, "")));
}

#[test]
fn escaped_names_come_back_from_fetch_and_from_a_site() {
    let server = Server::start_with(&["--site", "site.test=//u/site//v1/"]);
    let long = ["x".repeat(135) + ".txt", "\u{20ac}".repeat(85), "{".repeat(200) + "/index.html"];
    // The last two look like escaped keys, and are plain ones.
    let names =
        ["{{name}}/x.txt", "a|b.txt", "a\nb", &long[0], &long[1], &long[2], "a%7Cb.txt", "%%c%7C"];
    let site = folder(&names.map(|name| (name, name)));
    let run = |flags: &[&str]| {
        publish(&server, site.path(), &[&["--escape-names", "--delete"], flags].concat())
    };
    assert!(run(&[]).text().starts_with("8 stored, 0 unchanged, 0 deleted"));
    assert!(run(&[]).text().starts_with("0 stored, 8 unchanged, 0 deleted"));
    assert_eq!(anyone(&server, &["data", "//u/site//v1/%%a%7Cb.txt"]).text(), "a|b.txt");
    assert_eq!(anyone(&server, &["data", "//u/site//v1/%%c%7C"]).text(), "%%c%7C");
    let copy = folder(&[]);
    let fetch =
        || anyone(&server, &["fetch", "--delete", "//u/site//v1", text(copy.path())]).text();
    fetch();
    assert_eq!(files(copy.path()), files(site.path()));
    let get = |name: &str| {
        let encode = |part| utf8_percent_encode(part, NON_ALPHANUMERIC).to_string();
        let path = name.split('/').map(encode).collect::<Vec<_>>().join("/");
        server.http().ask("GET", "site.test", &format!("/{path}"), "")
    };
    for name in names {
        assert_eq!(get(name).body.0, name.as_bytes());
    }
    assert_eq!(get(&"{".repeat(200)).status, 301);
    assert_eq!(get(&("{".repeat(200) + "/")).body.0, long[2].as_bytes());

    fs::remove_file(site.path().join("a|b.txt")).unwrap();
    assert!(run(&["--exclude", "a|*"]).text().contains(" 0 deleted"));
    assert_eq!(run(&["-v"]).rows()[0], "deleted a|b.txt");
    assert_eq!(get("a|b.txt").status, 404);
    assert_eq!(fetch(), "0 fetched, 7 unchanged, 1 deleted, 0 failed, 0 bytes\n");
    assert_eq!(files(copy.path()), files(site.path()));

    write(site.path(), "c|", "");
    run(&[]).fails(1, &["c|: ", "%%c%7C: ", "same key", "2 files"]);
}
