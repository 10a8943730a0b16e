//! Plain GET and HEAD, and CORS.

use std::time::{Duration, SystemTime};

use hppr::client::content_type;
use hppr::packet::{Packet, Tai};
use hppr::wire::Command;

use crate::set_policy;
use crate::support::{Http, HttpResponse, Server, at, key, message, noise, plex, seal, tai};

pub fn start(packets: &[&Packet]) -> Server {
    let server = Server::start_with(&["--gateway"]);
    let mut ring0 = server.ring0();
    packets.iter().for_each(|packet| ring0.store(packet));
    server
}

#[track_caller]
pub fn get(server: &Server, path: &str, lines: &str) -> HttpResponse {
    server.http().ask("GET", "localhost", path, lines)
}

pub fn outcome(response: &HttpResponse) -> (u16, &str) {
    (response.status, str::from_utf8(&response.body.0).unwrap())
}

fn undated(response: &HttpResponse) -> Vec<&(String, String)> {
    response.headers.iter().filter(|header| header.0 != "Date").collect()
}

#[test]
fn content_comes_by_name_and_by_hash_in_a_sandbox() {
    let old = key("author").seal_new(&at("//u/a//k").tai(tai(1)), b"old").unwrap();
    let new = at("//u/a//k").header("Content-Type", "text/html").header("Set-Cookie", "a=b");
    let new = new.build(b"new").unwrap();
    let server = start(&[&old, &new]);
    let mut http = server.http();
    let forever = "public, max-age=31536000, immutable";
    for (path, packet, caching) in [
        ("/u/a//k?v=1".into(), &new, "no-cache"),
        ("http://localhost/u/a//k".into(), &new, "no-cache"),
        (format!("/u/a//k/%7C/seal/{}/", key("author").verifier()), &old, "no-cache"),
        (format!("/-/{}", old.hash()), &old, forever),
        (format!("/-/{}", new.head().blob), &new.inner().unwrap(), forever),
    ] {
        let head = http.ask("HEAD", "localhost", &path, "");
        let response = http.ask("GET", "localhost", &path, "");
        assert_eq!((response.status, &response.body.0[..]), (200, packet.data()), "{path}");
        assert_eq!((head.status, undated(&head)), (200, undated(&response)));
        assert_eq!(response.header("ETag").unwrap(), format!("\"{}\"", packet.hash()));
        assert_eq!(response.header("Cache-Control"), Some(caching));
        assert_eq!(response.header("Content-Security-Policy"), Some("sandbox"));
        assert_eq!(response.header("X-Content-Type-Options"), Some("nosniff"));
        assert_eq!(response.header("Set-Cookie"), None);
        let date = httpdate::parse_http_date(response.header("Date").unwrap()).unwrap();
        assert!(SystemTime::now().duration_since(date).unwrap().as_secs() < 600);
    }
}

#[test]
fn paths_are_decoded_and_folders_have_an_index() {
    let keys = ["index.html", "d/index.html", "caf\u{e9} +?"];
    let server = start(&keys.map(|key| plex(&format!("//u/a/b//{key}"), key)).each_ref());
    for (path, key) in [("", 0), ("d/", 1), ("caf%C3%A9%20+%3f", 2), ("cafe%CC%81%20+%3F", 2)] {
        assert_eq!(outcome(&get(&server, &format!("/u/a/b//{path}"), "")), (200, keys[key]));
    }
    for (path, status) in [
        ("/u/a/b//%FF", 400),
        ("/u/a/b//d%2Findex.html", 400),
        ("*", 400),
        ("/u/a/b//d/../index.html", 404),
        ("/u/a/b//%0D%0Ax", 404),
        ("/-/nonsense", 404),
        ("/", 404),
        ("/hppr", 405),
    ] {
        assert_eq!(get(&server, path, "").status, status, "{path}");
    }
    let put = server.http().ask("PUT", "localhost", "/u/a/b//k", "");
    assert_eq!((put.status, put.header("Allow")), (405, Some("GET, HEAD")));
}

#[test]
fn private_deleted_and_missing_look_alike_except_to_auditors() {
    let (private, public) = (plex("//private/a//k", "secret"), plex("//u/a//k", "open"));
    let old = at("//u/a//gone").tai(tai(1)).build(b"old").unwrap();
    let mark = at("//u/a//gone").header("Deleted", 1).build(b"").unwrap();
    let server = start(&[&private, &public, &old, &mark]);
    let mut feed = server.ring0().audit("principal=anyone command=get").unwrap();
    let missing = get(&server, "/u/a//none", "");
    assert_eq!(missing.status, 404);
    assert!(feed.line().contains(r#""target":"//u/a//none","result":"NOT_FOUND""#));
    assert_eq!(outcome(&get(&server, "/u/a//k", "")), (200, "open"));
    assert!(feed.line().contains(r#""target":"//u/a//k","result":"ok""#));
    set_policy(&server, "anyone", &["r.l //u/a//gone"]);
    for path in ["/private/a//k", &format!("/-/{}", private.hash()), "/u/a//gone", "/u/a//k"] {
        let response = get(&server, path, "If-None-Match: *\r\n");
        assert_eq!(outcome(&response), outcome(&missing), "{path}");
        assert_eq!(undated(&response), undated(&missing), "{path}");
    }
    assert!(feed.line().contains(r#""target":"//private/a//k","result":"FORBIDDEN""#));
}

#[test]
fn a_stored_type_is_sent_only_if_it_is_well_formed() {
    let server = start(&[&plex("//u/a//untyped.css", ""), &plex("//u/a//untyped", "")]);
    let type_of = |key: &str| {
        get(&server, &format!("/u/a//{key}"), "").header("Content-Type").unwrap().to_owned()
    };
    assert_eq!(type_of("untyped.css"), "text/css");
    assert_eq!(type_of("untyped"), "application/octet-stream");
    let good = ["text/plain; charset=utf-8", "video/mp4;codecs=\"avc1.4d, mp4a.40\""];
    let long = format!("text/{}", "x".repeat(300));
    let bad =
        ["html", "text/plain,text/html", "t/\u{10d}\u{10a}", "a/b;c=\"", "Multipart/x", &long];
    for (index, stored) in good.iter().chain(&bad).enumerate() {
        let packet = at(&format!("//u/a//{index}.html")).header("Content-Type", stored);
        server.ring0().store(&packet.build(b"").unwrap());
        let expected = good.get(index).unwrap_or(&"application/octet-stream");
        assert_eq!(type_of(&format!("{index}.html")), *expected);
    }
}

#[test]
fn web_files_get_their_type_charset_and_encoding() {
    let server = start(&[]);
    let (utf8, latin) = ("caf\u{e9}".as_bytes(), &b"caf\xe9"[..]);
    let (late, large) = ("a".repeat(5000) + &"\u{20ac}".repeat(999), "\u{e9}".repeat(50_000));
    for (key, data, media_type, encoding) in [
        ("a.txt", utf8, "text/plain; charset=utf-8", None),
        ("large.txt", large.as_bytes(), "text/plain; charset=utf-8", None),
        ("latin.txt", latin, "text/plain", None),
        ("a.csv", utf8, "text/csv; charset=utf-8", None),
        ("a.MJS", b"1", "text/javascript; charset=utf-8", None),
        ("a.html", late.as_bytes(), "text/html; charset=utf-8", None),
        ("latin.html", latin, "text/html", None),
        ("ascii.html", b"<meta charset=iso-2022-jp>", "text/html", None),
        ("a.json", utf8, "application/json", None),
        ("a.svgz", b"\x1f\x8b\x08", "image/svg+xml", Some("gzip")),
        ("plain.svgz", b"<svg/>", "image/svg+xml", None),
        ("a.tar.gz", b"\x1f\x8b\x08", "application/gzip", None),
        ("a.wasm", b"", "application/wasm", None),
        ("a.woff", b"", "font/woff", None),
        ("a.m3u8", b"", "application/vnd.apple.mpegurl", None),
        ("a.ts", b"", "video/mp2t", None),
        ("a.rpm", b"", "application/x-redhat-package-manager", None),
    ] {
        // With the type that `publish` stores, and without one.
        let typed = at(&format!("//u/b//{key}")).header("Content-Type", content_type(key));
        server.ring0().store(&typed.build(data).unwrap());
        server.ring0().store(&plex(&format!("//u/a//{key}"), data));
        for (api, lines) in [("a", ""), ("b", ""), ("b", "Range: bytes=-1\r\n")] {
            let response = get(&server, &format!("/u/{api}//{key}"), lines);
            assert_eq!(response.header("Content-Type"), Some(media_type), "{key}");
            assert_eq!(response.header("Content-Encoding"), encoding, "{key}");
        }
    }
}

#[test]
fn a_date_matches_only_the_version_that_alone_has_it() {
    const DATE: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
    const LATER: &str = "Sun, 06 Nov 1994 08:49:38 GMT";
    const EARLIER: &str = "Sun, 06 Nov 1994 08:49:36 GMT";
    let dated = |key: &str, millis, data: &str| {
        let time = httpdate::parse_http_date(DATE).unwrap() + Duration::from_millis(millis);
        let plex = at(&format!("//u/a//{key}")).tai(time.into());
        crate::support::key("author").seal_new(&plex, data.as_bytes()).unwrap()
    };
    let (old, new) = (dated("k", 999, "old"), dated("k", 1000, "new"));
    let server = start(&[&old, &new]);
    let ask = |lines: String| get(&server, "/u/a//k", &(lines + "\r\n"));
    assert_eq!(get(&server, "/u/a//k", "").header("Last-Modified"), Some(LATER));
    assert_eq!(ask(format!("If-Modified-Since: {LATER}")).status, 304);
    assert_eq!(outcome(&ask(format!("If-Modified-Since: {DATE}"))), (200, "new"));
    server.ring0().call(Command::Detach, new.hash().to_string()).data();
    for (lines, status) in [
        (format!("If-Modified-Since: {LATER}"), 200),
        (format!("If-Modified-Since: {DATE}"), 304),
        ("If-Modified-Since: Sun Nov  6 08:49:37 1994".into(), 304),
        ("If-Modified-Since: yesterday".into(), 200),
        (format!("If-Modified-Since: {DATE}\r\nIf-None-Match: \"x\""), 200),
        (format!("Range: bytes=1-\r\nIf-Range: {DATE}"), 206),
        (format!("Range: bytes=1-\r\nIf-Range: {LATER}"), 200),
        (format!("If-Unmodified-Since: {DATE}"), 200),
        (format!("If-Unmodified-Since: {EARLIER}"), 412),
        (format!("If-Unmodified-Since: {EARLIER}\r\nIf-Match: *"), 200),
    ] {
        assert_eq!(ask(lines.clone()).status, status, "{lines}");
    }

    for (key, millis) in [("close", 1), ("same", 500)] {
        server.ring0().store(&dated(key, millis, "one"));
        server.ring0().store(&dated(key, 500, "two"));
        let lines = format!("If-Modified-Since: {DATE}\r\nRange: bytes=1-\r\nIf-Range: {DATE}\r\n");
        assert_eq!(get(&server, &format!("/u/a//{key}"), &lines).status, 200, "{key}");
    }

    let future = at("//u/a//future").tai(Tai::from_nanos(u64::MAX)).build(b"").unwrap();
    server.ring0().store(&future);
    let response = get(&server, "/u/a//future", "");
    let time = |name| httpdate::parse_http_date(response.header(name).unwrap()).unwrap();
    assert!(time("Last-Modified") <= time("Date"));
    assert_eq!(get(&server, &format!("/-/{}", old.head().blob), "").header("Last-Modified"), None);
}

#[test]
fn conditions_and_ranges() {
    let packet = plex("//u/a//k", "0123456789");
    let server = start(&[&packet, &plex("//u/a//empty", "")]);
    let (mut http, etag) = (server.http(), format!("\"{}\"", packet.hash()));
    for (lines, status, body, range) in [
        ("Range: bytes=2-4", 206, "234", "2-4"),
        ("Range: bytes=7-", 206, "789", "7-9"),
        ("Range: bytes=-2", 206, "89", "8-9"),
        ("Range: bytes=-20", 206, "0123456789", "0-9"),
        ("Range: bytes=9-99999999999999999999999", 206, "9", "9-9"),
        ("Range: bytes=10-", 416, "The content has 10 bytes.\n", "*"),
        ("Range: bytes=-0", 416, "The content has 10 bytes.\n", "*"),
        ("Range: bytes=4-2", 200, "0123456789", ""),
        ("Range: bytes=0-1,4-5", 200, "0123456789", ""),
        ("Range: lines=0-1", 200, "0123456789", ""),
        ("Range: bytes=0-0\r\nIf-Range: TAG", 206, "0", "0-0"),
        ("Range: bytes=0-0\r\nIf-Range: W/TAG", 200, "0123456789", ""),
        ("Range: bytes=0-0\r\nIf-Range: Sun, 06 Nov 1994 08:49:37 GMT", 200, "0123456789", ""),
        ("Range: bytes=99-\r\nIf-None-Match: \"x\", W/TAG", 304, "", ""),
        ("If-None-Match: \"x\"\r\nIf-None-Match: TAG", 304, "", ""),
        ("If-None-Match: *", 304, "", ""),
        ("If-None-Match: \"x\"", 200, "0123456789", ""),
        ("If-Match: TAG", 200, "0123456789", ""),
        ("If-Match: W/TAG", 412, "The ETag is another.\n", ""),
    ] {
        let response = http.ask("GET", "x", "/u/a//k", &(lines.replace("TAG", &etag) + "\r\n"));
        assert_eq!(outcome(&response), (status, body), "{lines}");
        let range = (!range.is_empty()).then(|| format!("bytes {range}/10"));
        assert_eq!(response.header("Content-Range"), range.as_deref(), "{lines}");
        assert_eq!(response.header("ETag"), (status < 400).then_some(etag.as_str()));
    }
    assert_eq!(outcome(&http.ask("GET", "x", "/u/a//empty", "Range: bytes=-1\r\n")), (200, ""));
    assert_eq!(http.ask("GET", "x", "/u/a//empty", "Range: bytes=0-\r\n").status, 416);
}

#[test]
fn connections_persist_by_the_rules_of_their_version() {
    let large = plex("//u/a//large", noise(1, 2 << 20));
    let server = start(&[&large, &plex("//u/a//k", "data")]);
    for (rest, stays_open) in [
        ("1.1\r\nHost: x", true),
        ("1.1\r\nHost: x\r\nConnection: close", false),
        ("1.1\r\nHost: x\r\nContent-Length: 5", false),
        ("1.1\r\nHost: x\r\nTransfer-Encoding: chunked", false),
        ("1.0", false),
        ("1.0\r\nConnection: Keep-Alive", true),
    ] {
        let mut http = server.http();
        let next = "GET /u/a//large HTTP/1.0\r\n\r\n";
        http.send(format!("GET /u/a//k HTTP/{rest}\r\n\r\n{next}").as_bytes());
        assert_eq!(outcome(&http.receive()), (200, "data"), "{rest}");
        assert!(!stays_open || http.receive().body.0 == large.data(), "{rest}");
        http.expect_closed();
    }
    for hosts in ["", "Host: a\r\nHost: b\r\n"] {
        let mut http = server.http();
        http.send(format!("GET /u/a//k HTTP/1.1\r\n{hosts}\r\n").as_bytes());
        assert_eq!(http.receive().status, 400);
    }
}

#[test]
fn cors_and_the_gateway_are_off_until_asked_for() {
    let packet = seal("//u/a//k", "data");
    for (flags, has_cors, has_gateway) in [
        (&[][..], false, false),
        (&["--cors"], true, false),
        (&["--site", "site.test=//u/a//"], true, false),
        (&["--gateway"], true, true),
    ] {
        let server = Server::start_with(flags);
        server.ring0().store(&packet);
        assert_eq!(get(&server, "/u/a//k", "").status, if has_gateway { 200 } else { 404 });
        let preflight = server.http().ask("OPTIONS", "x", "/hppr", "Origin: http://page.test\r\n");
        assert_eq!(preflight.status, if has_cors { 204 } else { 405 });
        assert_eq!(preflight.header("Access-Control-Allow-Methods"), has_cors.then_some("POST"));
        let mut http = server.http();
        http.send(&Http::request("", &message(Command::Get, "//u/a//k")));
        let (answer, failure) = (http.receive(), server.http().ask("POST", "x", "/hppr", ""));
        for response in [&preflight, &answer, &failure] {
            assert_eq!(response.header("Access-Control-Allow-Origin"), has_cors.then_some("*"));
        }
        answer.reply().is(&packet);
    }
}
