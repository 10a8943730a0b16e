//! Releases on both kinds of edge, and sites that ask for one key.

use hppr::wire::Scheme;

use crate::history::secret;
use crate::site::{PREFIX, SITE, assert_answers, deploy, deploy_folder, get, start, switch};
use crate::support::{Proxy, Server, damage, eventually, key, noise, wait_for};
use crate::tool::{folder, ring0, text, write};

const KINDS: [&str; 2] = ["--follow", "--upstream"];

fn await_page(server: &Server, page: &str) {
    eventually(page.into(), || get(server, "/"));
}

#[test]
fn a_site_with_a_key_shows_only_that_keys_newest_release() {
    let (owner, origin) = (secret(&key("owner")), start(&[]));
    let site = format!("{SITE}@{}", key("owner").verifier());
    let edges = KINDS.map(|flag| {
        Server::start_with(&[
            &site,
            "--site=any=//u/site//",
            &format!("{flag}={}", origin.via(Scheme::Tcp)),
        ])
    });
    let expect = |newest: &str, answers: &[(&str, &str)]| {
        for edge in &edges {
            eventually(newest.into(), || {
                crate::site::shown(edge.http().ask("GET", "any", "/", ""))
            });
            assert_answers(edge, answers);
        }
    };
    ring0(&origin, &["publish", text(folder(&[("index.html", "keys")]).path()), PREFIX]).text();
    expect("200 keys", &[("/", "404")]);
    deploy(
        &origin,
        &[("index.html", "planted"), ("planted.js", "x")],
        &["-k", &secret(&key("intruder"))],
    );
    expect("200 planted", &[("/", "404")]);
    deploy(&origin, &[("index.html", "1")], &["-k", &owner]);
    expect("200 1", &[("/", "200 1"), ("/planted.js", "404")]);
    let second = deploy(&origin, &[("index.html", "2")], &["-k", &owner]);
    expect("200 2", &[("/", "200 2")]);

    ring0(&origin, &["rollback", PREFIX]).fails(0, &["will not show it"]);
    expect("200 1", &[("/", "200 2")]);
    ring0(&origin, &["detach", &second]).text();
    deploy(&origin, &[("index.html", "planted again")], &[]);
    expect("200 planted again", &[("/", "200 2")]);
    switch(&origin, &["rollback", PREFIX, "-k", &owner]);
    expect("200 1", &[("/", "200 1")]);
}

#[test]
fn a_site_that_names_no_valid_key_does_not_start() {
    for site in ["a=//u/a//@V.short.H3", "a=//u/a//@", "*=//u/a//", "a.*.org=//u/a//"] {
        let stderr = Server::launch().args(&["--site", site]).fail().stderr;
        assert!(stderr.contains(&format!("{site}' for '--site")), "{stderr}");
    }
}

#[test]
fn a_full_edge_shows_a_release_only_once_it_has_all_of_it() {
    let (mut origin, site) = (start(&[]), folder(&[("index.html", "1")]));
    deploy_folder(&origin, site.path(), &[]);
    (0..300).for_each(|number| write(site.path(), &format!("{number}.bin"), noise(number, 20)));
    write(site.path(), "index.html", "2");
    write(site.path(), "late.js", "an asset that the origin cannot give");
    deploy_folder(&origin, site.path(), &[]);
    origin.stop();
    drop(damage(origin.path(), b"the origin cannot give"));
    origin.restart();
    let edge = Server::start_with(&[SITE, &format!("--follow={}", origin.socket_via())]);
    wait_for("the edge's complaint", || edge.stderr().contains("cannot copy").then_some(()));
    await_page(&edge, "200 1");
    deploy_folder(&origin, site.path(), &["--repair"]);
    await_page(&edge, "200 2");
    origin.stop();
    assert_eq!(get(&edge, "/late.js"), "200 an asset that the origin cannot give");
}

#[test]
fn a_cache_edge_fetches_only_what_is_read_and_serves_it_after_the_origin_is_gone() {
    let (mut origin, site) = (start(&[]), folder(&[("index.html", "page"), ("unread", "x")]));
    write(site.path(), "_redirects", "/* /index.html 200");
    deploy(&origin, &[("old.js", "old")], &[]);
    deploy_folder(&origin, site.path(), &[]);
    let proxy = Proxy::to(&origin);
    let mut edge = Server::start_with(&[SITE, &format!("--upstream={}", proxy.via())]);
    wait_for("the feed", || edge.stderr().contains("caught up").then_some(()));
    assert_eq!(get(&edge, "/"), "200 page");
    let fetches = proxy.count("🖧GET");
    (0..20).for_each(|_| assert_eq!(get(&edge, "/"), "200 page"));
    assert_eq!(proxy.count("🖧GET"), fetches);

    edge.stop();
    origin.stop();
    edge.restart();
    assert_answers(
        &edge,
        &[("/", "200 page"), ("/a/route", "200 page"), ("/unread", "503"), ("/old.js", "503")],
    );
}
