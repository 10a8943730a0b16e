//! `_redirects` and `_headers`.

use crate::site::{PREFIX, ask, assert_answers, deploy, prose, start};
use crate::tool::{folder, ring0, text, write};

#[test]
fn files_shadow_rules_that_are_not_forced() {
    let rules = "\u{feff}# saved on Windows\r\n\r\n/old /new\r\n/kept /never\r\n/forced /new 302!\r\n\
                 /blog/:year/* /posts/:splat?year=:year 308\r\n/out/* https://example.org/:splat#top 307\r\n\
                 /gone /gone.html 410\r\n/api/* /missing 404\r\n/docs/* /docs 200\r\n/*  /index.html  200\r\n";
    let server = start(&[]);
    let pages = [
        ("index.html", "app"),
        ("kept", "kept"),
        ("forced", "x"),
        ("gone.html", "gone"),
        ("docs/index.html", "docs"),
    ];
    deploy(
        &server,
        &[&pages[..], &[("_redirects", &rules.replace("/gone /", "/left /"))]].concat(),
        &[],
    );
    assert_answers(
        &server,
        &[
            ("/old?a=1", "301 /new?a=1"),
            ("/old/", "301 /new"),
            ("/kept", "200 kept"),
            ("/forced", "302 /new"),
            ("/blog/2026/a%20b/c?x", "308 /posts/a%20b/c?year=2026"),
            ("/out/a%0D%0AX:1?q", "307 https://example.org/a%0D%0AX%3A1?q#top"),
            ("/left", "410 gone"),
            ("/api/x", "404"),
            ("/docs/deep/link", "200 docs"),
            ("/any/route", "200 app"),
        ],
    );
}

#[test]
fn headers_add_to_ours_and_replace_them() {
    let rules = "/*\n  X-Frame-Options: DENY\n  Vary: Cookie\n/assets/*\n  Cache-Control: max-age=31536000, immutable\n  \
                 ! X-Content-Type-Options\n/*.data\n  Content-Type: application/x-own\n";
    let server = start(&[]);
    deploy(
        &server,
        &[("index.html", ""), ("assets/a.data", &prose(1, 999)), ("_headers", rules)],
        &[],
    );
    let values = |path, name: &str| {
        let headers = ask(&server, path, "").headers.into_iter();
        Vec::from_iter(headers.filter(|header| header.0 == name).map(|header| header.1))
    };
    assert_eq!(values("/", "X-Frame-Options"), ["DENY"]);
    assert_eq!(values("/", "Cache-Control"), ["no-cache"]);
    assert_eq!(values("/", "X-Content-Type-Options"), ["nosniff"]);
    assert_eq!(values("/assets/a.data", "Cache-Control"), ["max-age=31536000, immutable"]);
    assert_eq!(values("/assets/a.data", "Content-Type"), ["application/x-own"]);
    assert_eq!(values("/assets/a.data", "Vary"), ["Accept-Encoding", "Cookie"]);
    assert_eq!(values("/assets/a.data", "X-Content-Type-Options"), [""; 0]);
    assert_eq!(values("/assets/none.data", "Cache-Control"), ["no-cache"]);
    assert_eq!(values("/assets/none.data", "X-Frame-Options"), ["DENY"]);
}

#[test]
fn a_deploy_checks_both_files() {
    let server = start(&[]);
    for (name, bytes, status, words) in [
        (
            "_headers",
            &b"/*\r\n\r\n  Content-Length: 5"[..],
            1,
            "_headers:3: Content-Length is for the server",
        ),
        ("_redirects", b"\xff\xfe/\0a\0", 1, "_redirects:1: it is UTF-16"),
        ("_redirects", b"# caf\xe9\n/caf\xe9 /b", 1, "_redirects:2: it is not UTF-8"),
        ("_redirects", b"/* /app.html 200", 0, "serves /app.html, which is not deployed"),
    ] {
        let site = folder(&[("index.html", "")]);
        write(site.path(), name, bytes);
        ring0(&server, &["deploy", text(site.path()), PREFIX]).fails(status, &[words]);
    }
}
