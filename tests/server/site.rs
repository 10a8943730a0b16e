//! `--site`.

use hppr::wire::Command;

use crate::gateway::outcome;
use crate::set_policy;
use crate::support::{Server, at, key, plex, seal};

/// Each file holds its own name.
fn start(flags: &[&str], files: &[&str]) -> Server {
    let server = Server::start_with(&[&["--site", "Site.test=//u/web//v1"], flags].concat());
    for file in files {
        server.ring0().store(&seal(&format!("//u/web//v1/{file}"), file));
    }
    server
}

#[test]
fn a_site_is_served_under_its_host_without_the_sandbox() {
    let server = start(&["--site", "[::1]=//u/other"], &["index.html", "a/index.html", "hppr"]);
    server.ring0().store(&plex("//u/other//index.html", "other"));
    for (host, path, body) in [
        ("site.test", "/", "index.html"),
        ("SITE.TEST:8080", "/a/?q", "a/index.html"),
        ("site.test.", "/hppr", "hppr"),
        ("elsewhere.test", "http://site.test:80", "index.html"),
        ("[::1]", "/", "other"),
        ("[::1]:80", "/", "other"),
    ] {
        let response = server.http().ask("GET", host, path, "");
        assert_eq!(outcome(&response), (200, body), "{host} {path}");
        assert_eq!(response.header("Content-Security-Policy"), None);
        assert_eq!(response.header("X-Content-Type-Options"), Some("nosniff"));
        assert_eq!(response.header("Cache-Control"), Some("no-cache"));
    }
    assert_eq!(server.http().ask("GET", "a.site.test", "/", "").status, 404);
    assert_eq!(server.http().ask("DELETE", "site.test", "/", "").status, 405);
}

#[test]
fn the_message_flow_works_on_a_sites_host() {
    let server = start(&["--site", "localhost=//u/web//v1/"], &["k"]);
    assert_eq!(server.http().call(Command::Get, "//u/web//v1/k").packet().data(), b"k");
}

#[test]
fn a_sites_host_serves_nothing_from_outside_its_prefix() {
    let server = start(&["--gateway"], &["k"]);
    let foreign = plex("//u/web//foreign.html", "<script>");
    server.ring0().store(&foreign);
    let selected = format!("/k/%7C/seal/{}", key("author").verifier());
    for path in ["/u/web//foreign.html", &format!("/-/{}", foreign.hash())] {
        assert_eq!(server.http().ask("GET", "localhost", path, "").status, 200);
        assert_eq!(server.http().ask("GET", "site.test", path, "").status, 404);
    }
    for path in ["/k/", &selected] {
        assert_eq!(server.http().ask("GET", "site.test", path, "").status, 404, "{path}");
    }
    for start in ["/../", "/%2e%2e/", "/..%2F", "/k/../../", "//.././", "/../v1/../"] {
        let response = server.http().ask("GET", "site.test", &format!("{start}foreign.html"), "");
        assert_eq!(outcome(&response), (400, "The path leads out of the site.\n"), "{start}");
    }
}

#[test]
fn paths_are_normalised() {
    let server =
        start(&[], &["index.html", "apt/Packages", "apt/index.html", "apt/...", "apt/..a"]);
    for (path, file) in [
        ("/apt/./Packages", "apt/Packages"),
        ("//apt///Packages", "apt/Packages"),
        ("/none/../apt/%2e/x/%2E%2e/Packages", "apt/Packages"),
        ("/apt%2fPackages", "apt/Packages"),
        ("/apt/x//../Packages?a/../b", "apt/Packages"),
        ("/apt/.", "apt/index.html"),
        ("/apt/Packages/..", "apt/index.html"),
        ("/apt/..", "index.html"),
        ("//", "index.html"),
        ("/apt/...", "apt/..."),
        ("/apt/..a", "apt/..a"),
    ] {
        assert_eq!(
            outcome(&server.http().ask("GET", "site.test", path, "")),
            (200, file),
            "{path}"
        );
    }
}

#[test]
fn folders_redirect_and_stay_on_the_host() {
    let files = ["a/index.html", "\\x.test/index.html", "\u{e9} ?/index.html", "b", "b/index.html"];
    let server = start(&[], &files);
    for (path, status, location) in [
        ("/a", 301, Some("/a/")),
        ("/a?x=%20&y=\u{e9}", 301, Some("/a/?x=%20&y=%C3%A9")),
        ("/\\x.test", 301, Some("/%5Cx.test/")),
        ("/e%CC%81%20%3F", 301, Some("/%C3%A9%20%3F/")),
        ("//a", 301, Some("/a/")),
        ("/%2Fa", 301, Some("/a/")),
        ("//x.test/../a", 301, Some("/a/")),
        ("/b", 200, None),
        ("/c", 404, None),
    ] {
        let response = server.http().ask("GET", "site.test", path, "");
        assert_eq!((response.status, response.header("Location")), (status, location), "{path}");
    }
}

#[test]
fn what_is_missing_deleted_or_private_gets_the_error_page() {
    let server = start(&["--max-age", "5min"], &["404.html", "gone", "private/index.html"]);
    server.ring0().store(&at("//u/web//v1/gone").header("Deleted", 1).build(b"").unwrap());
    set_policy(&server, "anyone", &["r.l //u/", "d.. //u/web//v1/private/"]);
    let mut http = server.http();
    for path in ["/none", "/gone", "/private", "/private/", "/%7B"] {
        assert_eq!(http.ask("HEAD", "site.test", path, "").status, 404);
        let response = http.ask("GET", "site.test", path, "Range: bytes=1-\r\n");
        assert_eq!(outcome(&response), (404, "404.html"), "{path}");
        assert_eq!(response.header("Content-Type"), Some("text/html"));
        assert_eq!(response.header("Cache-Control"), Some("no-cache"));
    }
    let found = http.ask("GET", "site.test", "/404.html", "");
    assert_eq!(found.header("Cache-Control"), Some("public, max-age=300"));
}

#[test]
fn a_wrong_site_stops_the_start() {
    for (site, cause) in [
        ("b.test", "expected HOST=PREFIX"),
        ("b.test:80=//u/a//", "without a scheme or a port"),
        ("b.test=//u/", "not a prefix such as"),
        ("A.test=//u/b//", "names a.test twice"),
    ] {
        let exit = Server::launch().args(&["--site", "a.test=//u/a//", "--site", site]).fail();
        assert!(!exit.status.success() && exit.stderr.contains(cause), "{exit:?}");
    }
}
