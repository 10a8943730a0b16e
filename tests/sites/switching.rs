//! A release becomes visible in one step, or not at all.

use std::process::Stdio;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use hppr::client::release::{DeployOptions, SwitchOptions};
use hppr::client::{Client, Options};
use hppr::wire::Scheme;

use crate::site::{HOST, PREFIX, SITE, assert_answers, deploy, get, shown, start, switch};
use crate::support::{Proxy, Server, eventually, wait_for};
use crate::tool::{Tool, folder, hppr, ring0, text};

/// A deploy that has read the tip, and now waits for the answers to its uploads.
fn held_deploy(server: &Server, proxy: &Proxy, site: &std::path::Path) -> std::process::Child {
    proxy.hold(Some("🖧STORE"));
    let signer = format!("ring1:ring0|file:{}", server.path().join("ring0.key").display());
    let Tool(mut command) =
        hppr(&["--via", &proxy.via(), "--signer", &signer, "deploy", text(site), PREFIX]);
    let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    wait_for("an upload", || proxy.has_held_an_answer().then_some(()));
    child
}

#[test]
fn of_two_that_race_one_wins_whole_and_the_other_is_told() {
    let server = start(&[]);
    for round in ["first", "later"] {
        let (proxy, slow) =
            (Proxy::to(&server), folder(&[("index.html", "slow"), ("slow.js", round)]));
        let child = held_deploy(&server, &proxy, slow.path());
        let winner = deploy(&server, &[("index.html", round), ("fast.js", "fast")], &[]);
        proxy.hold(None);
        let output = child.wait_with_output().unwrap();
        let told = String::from_utf8(output.stderr).unwrap();
        assert_eq!((output.status.code(), &*output.stdout), (Some(7), &b""[..]), "{told}");
        assert!(told.contains("has changed nothing") && told.contains(&winner), "{told}");
        assert_answers(
            &server,
            &[("/", &format!("200 {round}")), ("/fast.js", "200 fast"), ("/slow.js", "404")],
        );
    }
}

#[test]
fn a_deploy_that_is_killed_changes_nothing() {
    let server = start(&[]);
    ring0(&server, &["publish", text(folder(&[("index.html", "keys")]).path()), PREFIX]).exits(0);
    for before in ["keys", "release"] {
        let (proxy, site) =
            (Proxy::to(&server), folder(&[("index.html", &format!("after {before}"))]));
        let mut child = held_deploy(&server, &proxy, site.path());
        child.kill().and_then(|()| child.wait()).unwrap();
        assert_eq!(get(&server, "/"), format!("200 {before}"));
        deploy(&server, &[("index.html", "release")], &[]);
    }
}

#[test]
fn the_previous_release_has_assets_but_no_pages_and_comes_before_a_catch_all() {
    let server = start(&[]);
    let rules = ("_redirects", "/moved.js /new.js 302\n/* /index.html 200");
    let old = [
        ("index.html", "1"),
        ("old.js", "old"),
        ("old.html", "page"),
        ("moved.js", "m"),
        ("_headers", ""),
    ];
    deploy(&server, &[("older.js", "older")], &[]);
    deploy(&server, &old, &[]);
    let new = [("index.html", "2"), ("new.js", "new"), rules];
    let live = deploy(&server, &new, &[]);
    let answers = [
        ("/old.js", "200 old"),
        ("/old.html", "200 2"),
        ("/old", "200 2"),
        ("/moved.js", "302 /new.js"),
    ];
    assert_answers(&server, &answers);
    assert_answers(&server, &[("/older.js", "200 2"), ("/_headers", "200 2")]);

    assert_eq!(deploy(&server, &new, &[]), live);
    assert_ne!(deploy(&server, &new, &["--message=again"]), live);
    assert_answers(&server, &answers);
    deploy(&server, &new, &["--drop-previous"]);
    assert_eq!(get(&server, "/old.js"), "200 2");
}

#[test]
fn the_previous_release_ends_after_its_time_or_when_it_is_detached() {
    for flag in ["--previous-release-time=1h", "--previous-release-time=1s"] {
        let server = start(&[flag]);
        let old = deploy(&server, &[("old.js", "old")], &[]);
        deploy(&server, &[("new.js", "new")], &[]);
        if flag.ends_with("1h") {
            assert_eq!(get(&server, "/old.js"), "200 old");
            ring0(&server, &["detach", &old]).exits(0);
        }
        eventually("404".into(), || get(&server, "/old.js"));
    }
}

/// Loads a page and its assets. Gives the page's release.
fn load_page(http: &mut crate::support::Http) -> String {
    let page = shown(http.ask("GET", HOST, "/", ""));
    let release = page.strip_prefix("200 ").unwrap_or_else(|| panic!("the page is {page}"));
    for asset in ["app", "style", "chunk"] {
        let path = format!("/assets/{asset}.{release}.js");
        assert_eq!(
            shown(http.ask("GET", HOST, &path, "")),
            format!("200 {asset} {release}"),
            "{path}"
        );
    }
    release.into()
}

/// Only the previous release stays, so each change waits until the loads from before the last are over.
#[test]
fn no_page_load_misses_an_asset_over_a_hundred_deploys_and_rollbacks() {
    let origin = start(&[]);
    let mut client = Client::connect_to_folder(origin.path(), None, Options::default()).unwrap();
    let mut change = |number: usize| {
        if number % 3 == 2 {
            let back =
                client.rollback(&PREFIX.parse().unwrap(), None, &SwitchOptions::default(), |_| {});
            return assert!(back.unwrap().is_new);
        }
        let site =
            folder(&[("index.html", &number.to_string()), ("_redirects", "/* /index.html 200")]);
        for asset in ["app", "style", "chunk"] {
            crate::tool::write(
                site.path(),
                &format!("assets/{asset}.{number}.js"),
                format!("{asset} {number}"),
            );
        }
        let deployed =
            client.deploy(site.path(), &PREFIX.parse().unwrap(), &DeployOptions::default(), |_| {});
        assert!(deployed.unwrap().release.unwrap().is_new);
    };
    change(0);
    let via = origin.via(Scheme::Tcp);
    let edges = ["--follow", "--upstream"]
        .map(|flag| Server::start_with(&[SITE, &format!("{flag}={via}")]));
    let servers = [&origin, &edges[0], &edges[1]];
    servers.iter().for_each(|server| eventually("200 0".into(), || get(server, "/")));

    let (is_over, seen) = (&AtomicBool::new(false), &[const { AtomicUsize::new(0) }; 6]);
    thread::scope(|scope| {
        let reader = |(place, seen): (usize, &'_ AtomicUsize)| {
            let mut http = servers[place % 3].http();
            while !is_over.load(SeqCst) {
                seen.store(load_page(&mut http).parse().unwrap(), SeqCst);
            }
        };
        let readers =
            Vec::from_iter(seen.iter().enumerate().map(|it| scope.spawn(move || reader(it))));
        let _over = Over(is_over);
        for number in 1..=100 {
            change(number);
            let live = if number % 3 == 2 { number - 2 } else { number };
            wait_for("every reader", || {
                assert!(!readers.iter().any(|reader| reader.is_finished()));
                seen.iter().all(|seen| seen.load(SeqCst) == live).then_some(())
            });
        }
    });
}

struct Over<'a>(&'a AtomicBool);

impl Drop for Over<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn a_site_has_its_keys_without_a_release_and_again_after_it() {
    let (server, keys) = (start(&[]), folder(&[("index.html", "keys"), ("key.txt", "key")]));
    ring0(&server, &["publish", text(keys.path()), PREFIX]).text();
    assert_eq!(get(&server, "/"), "200 keys");
    deploy(&server, &[("index.html", "release")], &[]);
    assert_answers(
        &server,
        &[("/", "200 release"), ("/key.txt", "404"), ("/.hppr-release", "404")],
    );
    ring0(&server, &["publish", text(keys.path()), PREFIX]).fails(0, &["sites show the release"]);
    ring0(&server, &["rm", crate::site::RELEASE]).text();
    assert_answers(&server, &[("/", "200 keys"), ("/.hppr-release", "404")]);
    switch(&server, &["rollback", PREFIX]);
    assert_eq!(get(&server, "/"), "200 release");
}
