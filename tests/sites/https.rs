//! TLS listeners, their certificates, and the way to them.

use std::fs;
use std::io::{Read, Write};

use hppr::wire::{Command, Scheme};
use rustix::process::Signal;

use crate::certificates::{Authority, connect_with};
use crate::site::{HOST, PREFIX, assert_answers, deploy, deploy_folder, get, shown};
use crate::support::{Http, Server, eventually, noise, plex, wait_for};
use crate::tool::{folder, hppr, text, write};

#[test]
fn https_serves_files_of_any_size_and_the_message_flow() {
    let (authority, site, large) =
        (Authority::new(), folder(&[("index.html", "page")]), noise(1, 9 << 20));
    let server = authority.launch(&[]).start();
    write(site.path(), "large", &large);
    write(site.path(), "medium", &large[..50_000]);
    deploy_folder(&server, site.path(), &[]);
    let config = authority.client_config(&["http/1.1"]);
    let first = connect_with(config.clone(), &server, HOST);
    assert_eq!(first.conn.handshake_kind(), Some(rustls::HandshakeKind::Full));
    let mut https = Http::new(first);
    assert!(https.ask("GET", HOST, "/large", "").body.0 == large);
    assert!(https.ask("GET", HOST, "/medium", "").body.0 == large[..50_000]);
    https.send(format!("GET / HTTP/1.1\r\nHost: {HOST}\r\n\r\n").repeat(50).as_bytes());
    (0..50).for_each(|_| assert_eq!(shown(https.receive()), "200 page"));
    let packet = plex("//u/a//k", "data");
    server.ring0().store(&packet);
    https.call(Command::Get, "//u/a//k").is(&packet);
    assert_eq!(https.rest(), b"");
    assert_eq!(
        connect_with(config, &server, HOST).conn.handshake_kind(),
        Some(rustls::HandshakeKind::Resumed)
    );
}

#[test]
fn wss_carries_deploys_and_both_kinds_of_edge() {
    let (authority, site, large) = (Authority::new(), folder(&[]), noise(1, 5 << 20));
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let [https, wss] = ["https", "wss"].map(|scheme| format!("{scheme}+127.0.0.1:{port}"));
    let (server, ca) = (
        authority.launch(&[]).binds(&["tcp+127.0.0.1:0", &https, &wss]).start(),
        authority.path("ca.pem"),
    );
    write(site.path(), "large", &large);
    let signer = format!("ring1:ring0|file:{}", server.path().join("ring0.key").display());
    hppr(&[
        "--via",
        &wss,
        "--ca-file",
        text(&ca),
        "--signer",
        &signer,
        "deploy",
        text(site.path()),
        PREFIX,
    ])
    .exits(0);
    for via in [&wss, &https] {
        let copy = folder(&[]);
        hppr(&["--via", via, "--ca-file", text(&ca), "fetch", PREFIX, text(copy.path())]).text();
        assert!(fs::read(copy.path().join("large")).unwrap() == large);
    }
    for flag in ["--follow", "--upstream"] {
        let edge = Server::start_with(&[
            crate::site::SITE,
            flag,
            &wss,
            &format!("{flag}-ca-file"),
            text(&ca),
        ]);
        wait_for("the file", || {
            (crate::site::ask(&edge, "/large", "").body.0 == large).then_some(())
        });
    }
}

#[test]
fn the_name_picks_the_certificate_and_a_reload_drops_no_connection() {
    let authority = Authority::new();
    let (wildcard, own) =
        (authority.issue("wild", &["*.example.org"]), authority.issue("own", &["www.example.org"]));
    let flags = [authority.flags("wild"), authority.flags("own")].concat();
    let mut server = authority.launch(&Vec::from_iter(flags.iter().map(String::as_str))).start();
    deploy(&server, &[("index.html", "page")], &[]);
    let shown_for = |server: &Server, name| {
        authority.connect(server, name, &[]).conn.peer_certificates().unwrap()[0].clone()
    };
    assert_eq!(shown_for(&server, "a.example.org"), wildcard);
    assert_eq!(shown_for(&server, "WWW.example.org"), own);
    assert_eq!(shown_for(&server, "127.0.0.1"), shown_for(&server, HOST));

    let mut open = Http::new(authority.connect(&server, "www.example.org", &[]));
    let renewed = authority.issue("own", &["www.example.org"]);
    for file in ["own.pem", "own.key"].map(|name| authority.path(name)) {
        fs::write(
            &file,
            format!("\u{feff}{}\r\n", fs::read_to_string(&file).unwrap().replace('\n', "\r\n")),
        )
        .unwrap();
    }
    server.signal(Signal::HUP);
    eventually(renewed.clone(), || shown_for(&server, "www.example.org"));
    fs::write(authority.path("own.key"), "").unwrap();
    server.signal(Signal::HUP);
    wait_for("the error", || {
        server.stderr().contains("the certificates stay as they were").then_some(())
    });
    assert_eq!(shown_for(&server, "www.example.org"), renewed);
    assert_eq!(shown(open.ask("GET", HOST, "/", "")), "200 page");
}

#[test]
fn a_bad_pair_stops_the_start_with_its_cause() {
    let authority = Authority::new();
    let ([certificate, key], [_, other_key]) = (authority.flags("a"), authority.flags("b"));
    ["a", "b"].iter().for_each(|file| drop(authority.issue(file, &[HOST])));
    fs::write(
        authority.path("locked.key"),
        "-----BEGIN ENCRYPTED PRIVATE KEY-----\nAA==\n-----END ENCRYPTED PRIVATE KEY-----\n",
    )
    .unwrap();
    let (as_key, as_certificate) =
        (certificate.replace("-cert=", "-key="), key.replace("-key=", "-cert="));
    for (bind, flags, words) in [
        ("https", &[][..], "needs --tls-cert and --tls-key"),
        ("wss", &[certificate.as_str()], "in pairs"),
        ("http", &[&certificate, &key], "no effect without an https"),
        ("http", &["--redirect-to-https"], "needs an https via"),
        ("https", &[&certificate, &other_key], "b.key: it is not the key of"),
        ("https", &[&certificate, &as_key], "a.pem: it holds no private key"),
        ("https", &[&as_certificate, &key], "a.key: it holds no certificate"),
        ("https", &[&certificate, &authority.flags("locked")[1]], "passphrase"),
        ("https", &[&authority.flags("none")[0], &key], "none.pem: No such file"),
    ] {
        let stderr =
            Server::launch().binds(&[&format!("{bind}+127.0.0.1:0")]).args(flags).fail().stderr;
        assert!(stderr.contains(words), "{stderr}");
    }
}

#[test]
fn what_is_not_tls_gets_an_answer_or_an_end() {
    let authority = Authority::new();
    let server = authority.launch(&["--request-time=1s"]).start();
    let response = Http::new(server.connect(Scheme::Https)).ask("GET", HOST, "/", "");
    assert_eq!(
        (response.status, &*response.body.0),
        (400, &b"This port speaks TLS. Use https:// or wss://.\n"[..])
    );
    for start in [
        &b""[..],
        b"\x16\x03\x01\x40\x00slow",
        &[&b"\x16\x03\x01\x01\x00"[..], &noise(1, 256)].concat(),
    ] {
        let (mut stream, mut answer) = (server.connect(Scheme::Https), Vec::new());
        stream.write_all(start).unwrap();
        stream.read_to_end(&mut answer).unwrap();
        assert!(answer.first().is_none_or(|&record| record == 21), "{answer:?}");
    }
}

#[test]
fn http_leads_to_https_but_for_challenges() {
    let (authority, webroot) = (
        Authority::new(),
        folder(&[(".well-known/acme-challenge/a-_1", "proof"), ("secret", "x")]),
    );
    let flags = [
        "--redirect-to-https",
        "--acme-webroot",
        text(webroot.path()),
        "--trusted-proxy=127.0.0.1",
    ];
    let mut server = authority.launch(&flags).start();
    deploy(&server, &[("index.html", "page"), (".well-known/acme-challenge/own", "deployed")], &[]);
    let moved = format!("301 https://{HOST}:{}/a%20b?c=d", server.address(Scheme::Https).port());
    assert_answers(
        &server,
        &[("/a%20b?c=d", &moved), ("/.well-known/acme-challenge/a-_1", "200 proof")],
    );
    for token in ["none", "", "../../secret", "..%2F..%2Fsecret"] {
        assert_eq!(get(&server, &format!("/.well-known/acme-challenge/{token}")), "404");
    }
    assert_eq!(
        shown(server.http().ask("GET", "new.example.org", "/.well-known/acme-challenge/a-_1", "")),
        "200 proof"
    );
    assert_eq!(shown(server.http().ask("GET", "evil.example/x", "/", "")), "400");
    assert_eq!(
        shown(server.http().ask("GET", HOST, "/", "X-Forwarded-Proto: https\r\n")),
        "200 page"
    );
    assert_eq!(
        shown(Http::new(authority.connect(&server, HOST, &[])).ask("GET", HOST, "/", "")),
        "200 page"
    );
    server.http().call(Command::List, "//u/").rows();

    let [certificate, key] = authority.flags("site");
    let flags = [
        crate::site::SITE,
        &certificate,
        &key,
        "--redirect-to-https",
        "--advertise=https+example.org",
    ];
    server.restart_with(|launch| launch.args(&flags));
    assert_answers(
        &server,
        &[("/", "301 https://site.test/"), ("/.well-known/acme-challenge/own", "200 deployed")],
    );
}

#[test]
fn sites_come_and_go_at_a_reload_and_keep_their_counts() {
    let settings = folder(&[("hpprd.toml", "site = ['site.test=//u/site//']")]);
    let config = settings.path().join("hpprd.toml");
    let mut server = Server::start_with(&["--config", text(&config), "--metrics=127.0.0.1:0"]);
    deploy(&server, &[("index.html", "page"), ("404.html", "no")], &[]);
    let mut open = server.http();
    assert_answers(&server, &[("/", "200 page"), ("/", "200 page"), ("/x", "404 no")]);
    fs::write(&config, "site = ['*.new.test=//u/*//', 'site.test=//u/none//']").unwrap();
    server.signal(Signal::HUP);
    wait_for("the reload", || server.stderr().contains("and changed site").then_some(()));
    assert_eq!(shown(open.ask("GET", "site.new.test", "/", "")), "200 page");
    assert_eq!(open.ask("HEAD", HOST, "/", "").status, 404);
    for (sample, value) in [
        ("site_requests_total{site=\"site.test\",status=\"2xx\"}", 2.0),
        ("site_requests_total{site=\"site.test\",status=\"4xx\"}", 2.0),
        ("site_requests_total{site=\"*.new.test\"", 1.0),
        ("site_bytes_total{site=\"site.test\"}", 10.0),
    ] {
        eventually(value, || crate::support::metric(&server, sample));
    }
}

#[cfg(feature = "tokio")]
#[test]
fn the_async_client_checks_the_certificate_and_moves_large_packets_over_wss() {
    use hppr::client::tokio::Client;
    use hppr::client::{Credential, Error, Identity, Options};

    let authority = Authority::new();
    let (server, mut options) = (authority.launch(&[]).start(), Options::default());
    let identity =
        Identity::Ring1 { name: "ring0".into(), credential: Credential::Key(server.ring0_key()) };
    crate::support::on_tokio(async {
        let untrusted = Client::connect(server.via(Scheme::Wss), Identity::Anyone).await;
        assert!(matches!(untrusted, Err(Error::Connect { .. })), "{untrusted:?}");
        options.ca_file = Some(authority.path("ca.pem"));
        let client =
            Client::connect_with(server.via(Scheme::Wss), identity, options).await.unwrap();
        let copy = async |seed| {
            let packet = plex(&format!("//u/a//{seed}"), noise(seed, 1 << (2 * seed)));
            client.store(&packet).await.unwrap();
            assert!(client.get(&packet.hash().into()).await.unwrap() == packet);
        };
        futures_util::future::join_all((0..12).map(copy)).await;
    });
}
