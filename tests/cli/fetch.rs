use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::sync::mpsc;

use hppr::wire::{Command, Scheme};

use crate::content::{blob, manifest};
use crate::mock;
use crate::support::{PATIENCE, Server, at, key, noise, plex, seal, version};
use crate::tool::{anyone, assert_files, files, folder, hppr, ring0, text, write};

#[test]
fn a_folder_comes_back_over_every_transport() {
    let server = Server::start();
    let site = folder(&[("index.html", "<p>"), ("empty", ""), (".hidden", "ERROR x")]);
    for number in 0..300 {
        write(site.path(), &format!("d{}/e/f{number}", number % 7), noise(number, number as usize));
    }
    write(site.path(), "large", noise(1, 300_000));
    ring0(&server, &["publish", text(site.path()), "//u/site", "--chunk-size", "100K"]).exits(0);
    let fallback = server.via(Scheme::Tcp).to_string();
    for via in server.vias() {
        let (copy, via) = (folder(&[]), via.to_string());
        let fetch =
            ["--via", &via, "--fallback", &fallback, "fetch", "//u/site", text(copy.path())];
        assert!(hppr(&fetch).text().starts_with("304 fetched, 0 unchanged"), "{via}");
        assert!(files(copy.path()) == files(site.path()), "{via}");
        write(copy.path(), "index.html", "<b>");
        let totals = hppr(&fetch).text();
        assert_eq!(totals, "1 fetched, 303 unchanged, 0 deleted, 0 failed, 3 bytes\n");
    }
}

#[test]
fn a_file_above_the_packet_limit_comes_back() {
    let server = Server::start();
    let (site, copy) = (folder(&[]), folder(&[]));
    write(site.path(), "large", noise(2, (32 << 20) + 1));
    ring0(&server, &["publish", text(site.path()), "//u/site//"]).exits(0);
    anyone(&server, &["fetch", "//u/site//", text(copy.path())]).exits(0);
    assert!(files(copy.path()) == files(site.path()));
}

#[test]
fn links_are_not_written_through_and_permissions_stay() {
    let server = Server::start();
    for name in ["folder/k", "folder/deeper/k", "file", "script"] {
        server.ring0().store(&plex(&format!("//u/a//{name}"), "new"));
    }
    let (outside, copy) = (folder(&[("k", "private")]), folder(&[("script", "old")]));
    symlink(outside.path(), copy.path().join("folder")).unwrap();
    symlink(outside.path().join("k"), copy.path().join("file")).unwrap();
    let script = copy.path().join("script");
    fs::set_permissions(&script, Permissions::from_mode(0o700)).unwrap();
    anyone(&server, &["fetch", "//u/a//", text(copy.path())])
        .fails(1, &["folder/k: ", "folder/deeper/k: ", "is a link"]);
    assert_files(outside.path(), &[("k", "private")]);
    assert_eq!(outside.path().read_dir().unwrap().count(), 1);
    assert_files(copy.path(), &[("file", "new"), ("script", "new")]);
    assert_eq!(script.metadata().unwrap().permissions().mode() & 0o777, 0o700);
}

#[test]
fn a_key_that_is_also_a_folder_gives_way() {
    let server = Server::start();
    let mut session = server.ring0();
    for name in ["both", "both/k", "both/k/deeper", "now-file", "now-folder/k"] {
        session.store(&plex(&format!("//u/a//{name}"), name));
    }
    for name in ["//u/a//now-file/k", "//u/a//now-folder"] {
        session.store(&at(name).header("Deleted", 1).build(b"").unwrap());
    }
    let copy = folder(&[]);
    anyone(&server, &["fetch", "//u/a//", text(copy.path())])
        .fails(1, &["hppr: both: ", "hppr: both/k: ", "is a folder", "2 files"]);
    assert_files(copy.path(), &["both/k/deeper", "now-file", "now-folder/k"].map(|k| (k, k)));
}

#[test]
fn a_required_signer_gets_its_own_tips() {
    let server = Server::start();
    let mut session = server.ring0();
    let mark = |name: &str| at(name).header("Deleted", 1).build(b"").unwrap();
    for packet in [
        seal("//u/a//replaced", "genuine"),
        plex("//u/a//replaced", "forged"),
        seal("//u/a//hidden", "genuine"),
        mark("//u/a//hidden"),
        key("author").seal(&mark("//u/a//withdrawn")).unwrap(),
        plex("//u/a//withdrawn", "forged"),
        plex("//u/a//planted", "forged"),
        mark("//u/a//cleaned"),
    ] {
        session.store(&packet);
    }
    let (copy, author) = (folder(&[]), key("author").verifier().to_string());
    anyone(&server, &["fetch", "//u/a//", text(copy.path()), "--require-signer", &author])
        .fails(1, &["planted has no version signed by", "1 file was"]);
    assert_files(copy.path(), &[("hidden", "genuine"), ("replaced", "genuine")]);
}

#[test]
fn an_empty_prefix_is_an_error_and_makes_no_folder() {
    let server = Server::start();
    let home = folder(&[]);
    let copy = home.path().join("copy");
    anyone(&server, &["fetch", "//u/typo//", text(&copy)]).fails(3, &["nothing under"]);
    assert!(!copy.exists());
}

#[test]
fn a_file_can_become_a_folder_and_a_file_again() {
    let (server, copy) = (Server::start(), folder(&[]));
    let publish = |files: &[(&str, &str)]| {
        ring0(&server, &["publish", "--delete", text(folder(files).path()), "//u/a//"]).exits(0);
    };
    let fetch = |flags: &[&str]| {
        anyone(&server, &[&["fetch", "//u/a//", text(copy.path())], flags].concat())
    };
    let (file, tree) = ([("docs", "file")], [("docs/a/b", "deep"), ("docs/c", "flat")]);
    for state in [&file[..], &tree, &file, &tree] {
        publish(state);
        fetch(&[]).exits(0);
        assert_files(copy.path(), state);
    }

    // What never had a key goes only with --delete.
    write(copy.path(), "docs/a/mine", "mine");
    write(copy.path(), "new", "mine");
    let state = [file[0], ("new/k", "theirs")];
    publish(&state);
    fetch(&[]).fails(1, &["is a folder", "is a file", "2 files"]);
    assert_files(copy.path(), &[tree[0], ("docs/a/mine", "mine"), tree[1], ("new", "mine")]);
    fetch(&["--delete", "--exclude", "mine"]).fails(1, &["is a folder", "1 file was"]);
    fetch(&["--delete"]).exits(0);
    assert_files(copy.path(), &state);
}

#[test]
fn delete_removes_what_has_no_live_key_and_only_after_a_clean_run() {
    let server = Server::start();
    server.ring0().store(&seal("//u/a//d/live", "data"));
    server.ring0().store(&plex("//u/a//unsigned", "data"));
    server.ring0().store(&at("//u/a//d/gone").header("Deleted", 1).build(b"").unwrap());
    let kept =
        [(".git/HEAD", "x"), ("d/live", "data"), ("data/ring0.key", "x"), ("unsigned", "data")];
    let (copy, outside) = (folder(&kept), folder(&[("k", "private")]));
    ["d/gone", "d/LIVE", "e/f/stray"].iter().for_each(|name| write(copy.path(), name, "x"));
    symlink(outside.path(), copy.path().join("link")).unwrap();
    let fetch = |prefix: &str, to: &str, flags: &[&str]| {
        anyone(
            &server,
            &[&["fetch", "-v", "--delete", "--exclude", ".git", prefix, to], flags].concat(),
        )
    };
    let (before, to, author) = (files(copy.path()), text(copy.path()), key("author").verifier());
    fetch("//u/a//", to, &["--require-signer", &author.to_string()]).fails(1, &["a key stay"]);
    fetch("//u/typo//", to, &[]).fails(3, &["nothing under"]);
    fetch("//u/a//", &format!("{to}/data"), &[]).fails(1, &["data folder"]);
    assert_eq!(files(copy.path()), before);

    let rows = fetch("//u/a//", to, &[]).rows();
    assert_eq!(
        rows[..4],
        ["d/LIVE", "d/gone", "e/f/stray", "link"].map(|it| format!("deleted {it}"))
    );
    assert_eq!(rows[4..], ["0 fetched, 2 unchanged, 4 deleted, 0 failed, 0 bytes"]);
    assert_files(copy.path(), &kept);
    assert!(!copy.path().join("e").exists());
    assert_files(outside.path(), &[("k", "private")]);
}

#[test]
fn a_name_in_another_unicode_form_gets_no_twin() {
    let server = Server::start();
    for name in ["caf\u{e9}/\u{f1}", "caf\u{e9}/same", "caf\u{e9}/z"] {
        server.ring0().store(&plex(&format!("//u/a//{name}"), "new"));
    }
    let copy = folder(&[("cafe\u{301}/n\u{303}", "old"), ("cafe\u{301}/same", "new")]);
    let fetch = || anyone(&server, &["fetch", "--delete", "//u/a//", text(copy.path())]).text();
    assert_eq!(fetch(), "2 fetched, 1 unchanged, 0 deleted, 0 failed, 6 bytes\n");
    let names = ["cafe\u{301}/n\u{303}", "cafe\u{301}/same", "cafe\u{301}/z"];
    assert_files(copy.path(), &names.map(|name| (name, "new")));
}

#[test]
fn a_killed_fetch_leaves_no_temporary_file() {
    let first = blob(&"a".repeat(4 << 20));
    let root = manifest(&[(4 << 20, &first), (1, &blob("b"))], None);
    let (asked, second_piece) = mpsc::channel();
    let (_release, held) = mpsc::channel::<()>();
    let via = mock::session(move |command, argument| match command {
        Command::Tips => Some(mock::ok(version(&root) + "\n")),
        _ if argument == b"//u/a//k" => Some(root.bytes().to_vec()),
        _ if argument.ends_with(first.hash().to_string().as_bytes()) => {
            Some(first.bytes().to_vec())
        }
        _ => asked.send(()).ok().and(held.recv().ok()).and(None),
    });
    let copy = folder(&[]);
    let mut fetch = hppr(&["--via", &via.to_string(), "fetch", "//u/a//", text(copy.path())]);
    let mut child = fetch.0.spawn().unwrap();
    let is_half_way = second_piece.recv_timeout(PATIENCE).is_ok();
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(is_half_way);
    assert_files(copy.path(), &[]);
}

#[test]
fn leftovers_are_removed_unless_they_are_in_use_or_keys() {
    let server = Server::start();
    for name in ["d/.hppr-akeyakeyakey", "d/k"] {
        server.ring0().store(&plex(&format!("//u/a//{name}"), "x"));
    }
    let kept = ["d/.hppr-akeyakeyakey", "d/.hppr-in_use_still", "d/.hppr-notes", "d/k"];
    let copy = folder(&kept.map(|name| (name, "x")));
    write(copy.path(), "d/.hppr-0123456789~_", "half");
    let in_use = fs::File::open(copy.path().join(kept[1])).unwrap();
    in_use.lock().unwrap();
    let totals = anyone(&server, &["fetch", "//u/a//", text(copy.path())]).text();
    assert!(totals.starts_with("0 fetched, 2 unchanged"), "{totals}");
    assert_files(copy.path(), &kept.map(|name| (name, "x")));
}
