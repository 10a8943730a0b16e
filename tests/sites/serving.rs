//! How a release's files are found and sent.

use std::io::Read;
use std::os::unix::fs::symlink;

use hppr::packet::{ChunkLink, Manifest, Packet};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::site::{
    HOST, PREFIX, RELEASE, ask, assert_answers, deploy, deploy_folder, get, prose, shown, start,
    switch,
};
use crate::support::{Server, account_part, acl, at, noise, wait_for};
use crate::tool::{folder, text, write};

/// Makes a release by hand, as docs/protocol.md describes it.
pub fn store_release(server: &Server, table: &str, files: &[&Packet]) {
    let (mut session, table_blob) = (server.ring0(), Packet::blob(table.as_bytes()).unwrap());
    let mut manifest = Manifest::default();
    for blob in [&table_blob].iter().chain(files) {
        session.store(blob);
        let start = manifest.total_len();
        manifest
            .links
            .push(ChunkLink { range: start..start + blob.data().len() as u64, hash: blob.hash() });
    }
    let plex = at(RELEASE).header("Release-Format", 1).header("Release-Table-Length", table.len());
    let plex = plex.header("Release-Files", files.len()).header("Release-Bytes", 0);
    session.store(&manifest.apply(plex).build(b"").unwrap());
}

pub fn unpacked(encoding: &str, bytes: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    match encoding {
        "br" => brotli::Decompressor::new(bytes, 4096).read_to_end(&mut plain),
        _ => flate2::read::GzDecoder::new(bytes).read_to_end(&mut plain),
    }
    .unwrap();
    plain
}

#[test]
fn a_path_finds_its_file_page_folder_or_link() {
    let server = start(&[]);
    let site = folder(&[
        ("index.html", "top"),
        ("about.html", "about"),
        ("about/team.html", "team"),
        ("docs/index.html", "docs"),
        ("v2/a.txt", "a"),
        ("404.html", "sorry"),
        ("empty", ""),
        ("_redirects", ""),
    ]);
    symlink("v2", site.path().join("latest")).unwrap();
    symlink("../_redirects", site.path().join("v2/rules")).unwrap();
    deploy_folder(&server, site.path(), &[]);
    assert_answers(
        &server,
        &[
            ("/", "200 top"),
            ("/about", "200 about"),
            ("/about.html", "200 about"),
            ("/about/?x=1", "301 /about?x=1"),
            ("/about/team", "200 team"),
            ("/docs?x=1", "301 /docs/?x=1"),
            ("/x/..//docs/", "200 docs"),
            ("/latest/a.txt", "200 a"),
            ("/empty", "200 "),
            ("/latest/", "404 sorry"),
            ("/_redirects", "404 sorry"),
            ("/latest/rules", "404 sorry"),
            ("/../x", "400"),
        ],
    );
}

#[test]
fn any_name_is_served_and_listed_as_text() {
    let names = [
        "a|b {c}%41?#.txt",
        "<b>&\"x",
        "line\r\nX: 1",
        "\u{e9}",
        "e\u{301}",
        "o\u{308}",
        "javascript:x",
    ];
    let (server, site) = (start(&[]), folder(&[("own/index.html", "own")]));
    names.iter().for_each(|name| write(site.path(), &format!("<d>/{name}"), name));
    deploy_folder(&server, site.path(), &["--listings"]);
    let page = get(&server, "/%3Cd%3E/");
    let links = Vec::from_iter(
        page.split("<a href=\"").skip(2).map(|rest| rest.split('"').next().unwrap()),
    );
    let mut served =
        Vec::from_iter(links.iter().map(|link| get(&server, &format!("/%3Cd%3E/{link}"))));
    served.sort();
    let mut expected = names.map(|name| format!("200 {name}"));
    expected.sort();
    assert_eq!(served, expected);
    assert!(
        !page.contains("<b>") && !page.contains("<d>") && !links.concat().contains(':'),
        "{page}"
    );
    let composed = utf8_percent_encode("\u{f6}", NON_ALPHANUMERIC);
    assert_eq!(get(&server, &format!("/%3Cd%3E/{composed}")), "200 o\u{308}");
    assert_answers(&server, &[("/own/", "200 own"), ("/%3Cd%3E", "301 /%3Cd%3E/")]);
    assert!(get(&server, "/").contains("<a href=\"own/\">own/</a>"));
}

#[test]
fn each_form_has_its_own_etag_which_outlasts_deploys() {
    let (server, site, script) = (start(&[]), folder(&[]), prose(1, 200_000));
    write(site.path(), "a.js", &script);
    write(site.path(), "photo.jpg", noise(1, 200_000));
    deploy_folder(&server, site.path(), &[]);
    let etags = || {
        ["identity", "br", "gzip"].map(|encoding| {
            let accept = format!("Accept-Encoding: {encoding}\r\n");
            let response = ask(&server, "/a.js", &accept);
            let is_packed = encoding != "identity";
            assert_eq!(response.header("Content-Encoding"), is_packed.then_some(encoding));
            assert_eq!(response.header("Vary"), Some("Accept-Encoding"));
            assert_eq!(response.header("Content-Type"), Some("text/javascript; charset=utf-8"));
            assert!(
                script.as_bytes()
                    == if is_packed {
                        unpacked(encoding, &response.body.0)
                    } else {
                        response.body.0.clone()
                    }
            );
            let etag = response.header("ETag").unwrap().to_owned();
            let again = ask(&server, "/a.js", &format!("{accept}If-None-Match: {etag}\r\n"));
            assert_eq!((again.status, again.header("Vary")), (304, Some("Accept-Encoding")));
            let head = server.http().ask("HEAD", HOST, "/a.js", &accept);
            assert_eq!(head.header("Content-Length"), Some(&*response.body.0.len().to_string()));
            etag
        })
    };
    let before = etags();
    assert!(before[0] != before[1] && before[1] != before[2] && before[0] != before[2]);
    write(site.path(), "other", "");
    deploy_folder(&server, site.path(), &[]);
    assert_eq!(etags(), before);
    assert_eq!(ask(&server, "/a.js", &format!("If-None-Match: {}\r\n", before[1])).status, 200);
    assert_eq!(
        shown(ask(&server, "/a.js", "Accept-Encoding: br\r\nRange: bytes=0-4\r\n")),
        "206 word0"
    );
    let photo = ask(&server, "/photo.jpg", "Accept-Encoding: br, gzip\r\n");
    assert_eq!((photo.header("Content-Encoding"), photo.header("Vary")), (None, None));
}

#[test]
fn a_date_names_one_content_across_deploys_and_rollbacks() {
    let server = start(&[]);
    let date =
        || wait_for("a date", || ask(&server, "/a", "").header("Last-Modified").map(String::from));
    let since = |date: &str| ask(&server, "/a", &format!("If-Modified-Since: {date}\r\n")).status;
    deploy(&server, &[("a", "1")], &[]);
    let first = date();
    deploy(&server, &[("a", "1"), ("b", "")], &[]);
    assert_eq!(since(&first), 304);
    deploy(&server, &[("a", "2")], &[]);
    assert_eq!(since(&first), 200);
    let second = date();
    switch(&server, &["rollback", PREFIX]);
    assert_eq!((since(&first), since(&second)), (304, 200));
}

#[test]
fn a_range_may_span_the_pieces_of_a_large_file() {
    let (server, site, data) = (start(&[]), folder(&[]), noise(1, 65 << 20));
    write(site.path(), "large", &data);
    deploy_folder(&server, site.path(), &[]);
    let part = ask(&server, "/large", "Range: bytes=8388600-16777300\r\n");
    assert!(part.status == 206 && part.body.0 == data[8_388_600..=16_777_300]);
    assert!(ask(&server, "/large", "").body.0 == data);
}

#[test]
fn a_release_that_is_unfit_is_a_fault_and_a_private_one_is_absent() {
    let (server, blob) = (start(&["--release-table-bytes=1MiB"]), Packet::blob(b"/x").unwrap());
    let file =
        |path: &str, kind: &str| format!("file\t{path}\t1\t{kind}\tidentity 2 {}\n", blob.hash());
    let many: String = (0..5000).map(|number| format!("folder\t{number}\n")).collect();
    for (table, fault) in [
        (file("../a", "text/plain"), "line 1 of the table"),
        (file("_redirects", "text/plain"), "_redirects:1: "),
        (file("a", "text/plain").replace(" 2 ", " 3 "), "has 2 bytes"),
        (many, "--release-table-bytes"),
    ] {
        store_release(&server, &table, &[&blob]);
        let response = ask(&server, "/a", "");
        assert!(
            response.status == 500 && str::from_utf8(&response.body.0).unwrap().contains(fault),
            "{response:?}"
        );
    }
    store_release(&server, &file("a", "multipart/x-mixed-replace"), &[&blob]);
    assert_eq!(ask(&server, "/a", "").header("Content-Type"), Some("application/octet-stream"));

    deploy(&server, &[("a", "public")], &[]);
    let mut http = server.http();
    assert_eq!(shown(http.ask("GET", HOST, "/a", "")), "200 public");
    server.ring0().configure(&account_part("anyone", "policy"), &acl(&["r.l //u/other/"]));
    assert_eq!(shown(http.ask("GET", HOST, "/a", "")), "404");
}

#[test]
fn a_wildcard_gives_each_name_its_prefix() {
    let server = Server::start_with(&[
        "--site=*.example.org=//u/sites/*//",
        "--site=www.example.org=//u/site//",
    ]);
    for (name, prefix) in
        [("blog", "//u/sites/blog//"), ("wild", "//u/sites/www//"), ("own", PREFIX)]
    {
        switch(&server, &["deploy", text(folder(&[("index.html", name)]).path()), prefix]);
    }
    for (host, expected) in [
        ("Blog.Example.org.:80", "200 blog"),
        ("www.example.org", "200 own"),
        ("none.example.org", "404"),
        ("a.blog.example.org", "404"),
        (".example.org", "404"),
        ("example.org", "404"),
        ("x/../blog.example.org", "404"),
        ("*.example.org", "404"),
    ] {
        assert_eq!(shown(server.http().ask("GET", host, "/", "")), expected, "{host}");
    }
}
