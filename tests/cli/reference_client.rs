//! The reference tool's spellings, and what our client does for another server.

use std::io::{BufReader, Read, Write};
use std::sync::mpsc;

use hppr::client::{Client, ContentOptions, Identity, Options, StreamOptions};
use hppr::packet::{Head, Packet, Urc};
use hppr::sign::SecretKey;
use hppr::wire::{Command, Scheme};

use crate::mock;
use crate::support::{Proxy, Server, account_part, at, key, noise, plex};
use crate::tool::{anyone, files, folder, hppr, ring0, text};

#[test]
fn the_tool_takes_the_reference_s_ways_to_name_a_key() {
    let (server, config, secret) =
        (Server::start(), folder(&[("file", "content")]), key("author").reveal());
    let kept = |words: &[&str]| {
        hppr(words).env("HPPR_KEYS", "").env("HPPR_CONFIG", text(config.path())).text()
    };
    assert_eq!(kept(&["key", "generate", "site"]), kept(&["key", "pubkey", "site"]));
    assert!(files(config.path()).contains_key("keys/site.key"));

    let made = |words: &[&str]| {
        Packet::parse(hppr(words).input("x").bytes()).unwrap().head().version().map(|it| it.signer)
    };
    assert_eq!(
        made(&["mkpac", "seal", "-k", &secret, "//u/a//k"]),
        Some(Some(key("author").verifier()))
    );
    assert_eq!(
        [made(&["mkpac", "plex", "//u/a//k"]), made(&["mkpac", "blob"])],
        [Some(None), None]
    );
    hppr(&["mkpac", "seal", "//u/a//k"]).fails(2, &["takes -k"]);
    ring0(&server, &["chunk", text(&config.path().join("file")), "//u/a//k", "--seal-by", &secret])
        .text();
    let signer = key("author").verifier().to_string();
    assert_eq!(
        anyone(&server, &["data", "--require-signer", &signer, "//u/a//k"]).text(),
        "content"
    );
}

#[test]
fn what_is_not_built_is_refused_by_name() {
    hppr(&["route", "local", "app", "set", "--verify", "//g/a"])
        .fails(2, &["'route' is not built"]);
    hppr(&["mount", "/mnt"]).fails(2, &["'mount' is not built"]);
    hppr(&["--via", "route", "hello"]).fails(2, &["routes are not built"]);
    hppr(&["hello"]).env("HPPR_HOME", "route").fails(2, &["routes are not built"]);
    let said = hppr(&["--signer", "ring2:lab/ann|hunter2", "hello"])
        .fails(2, &["Ring2 login by password"]);
    assert!(!said.contains("hunter2"));
}

#[test]
fn writing_an_api_with_a_hash_sign_warns() {
    let (server, site) = (Server::start(), folder(&[("index.html", "x")]));
    let (site, packet) = (text(site.path()), plex("//u/a#b//k", ""));
    for words in [
        &["add", "//u/a#b//k"][..],
        &["add", "-H", "API: a#b"],
        &["chunk", "-", "//u/a#b//k"],
        &["store"],
        &["publish", site, "//u/a#b//"],
        &["deploy", site, "//u/a#b//"],
        &["mkpac", "//u/a#b//k"],
    ] {
        ring0(&server, words).input(packet.bytes()).fails(0, &["warning", "'#' in the API a#b"]);
    }
    ring0(&server, &["add", "//u/a//key#1"]).text();
}

#[test]
fn a_password_that_is_refused_is_tried_in_the_reference_s_form() {
    let server = Server::start();
    let repository = server.anyone().hello().verifier().unwrap();
    let members =
        [server.ring0_key(), SecretKey::from_text(&format!("sesame/ring0/{repository}")).unwrap()];
    let lines = members.map(|key| format!("Member: {}\n", key.verifier())).concat();
    server.ring0().configure(&account_part("ring0", "members"), &lines);
    anyone(&server, &["--signer", "ring1:ring0|sesame", "add", "//lab/a//k"]).text();
    anyone(&server, &["--signer", "ring1:ring0|wrong", "add", "//lab/a//k"])
        .fails(4, &["not a member"]);
    #[cfg(feature = "tokio")]
    crate::support::on_tokio(async {
        let identity = Identity::Ring1 {
            name: "ring0".into(),
            credential: hppr::client::Credential::password("sesame"),
        };
        let client =
            hppr::client::tokio::Client::connect(server.via(Scheme::Tcp), identity).await.unwrap();
        client.store(&plex("//lab/a//k", "")).await.unwrap();
    });
}

#[test]
fn add_sends_the_required_headers_before_a_reference() {
    let (sent, arguments) = mpsc::channel();
    let via = mock::session(move |_, argument| {
        sent.send(argument.to_vec()).ok().map(|()| mock::refusal("ERROR NOT_FOUND no"))
    });
    let hash = plex("//u/a//k", "").hash().to_string();
    let headers = [("Tag", "1"), ("🖧", hash.as_str()), ("Key", "k"), ("Tag", "2"), ("Group", "g")];
    assert!(
        Client::connect(&via, Identity::Anyone)
            .unwrap()
            .add(&headers, b"")
            .unwrap_err()
            .is_absent()
    );
    assert_eq!(
        arguments.recv().unwrap(),
        format!("Key: k\nGroup: g\nTag: 1\n🖧: {hash}\nTag: 2\n\n").as_bytes()
    );
}

#[test]
fn another_server_is_never_asked_for_a_plex_by_its_hash_in_an_exchange() {
    let (source, target, mut options) =
        (Server::start(), Server::start(), ContentOptions::default());
    let mut client = Client::connect_to_folder(source.path(), None, Options::default()).unwrap();
    options.piece_bytes = 8;
    let mut writer = client.write_content(at("//u/a//nested"), &options).unwrap();
    writer.write_all(&noise(1, 8 * 600)).unwrap();
    writer.finish().unwrap();
    // Only the tip is under this prefix, so its inner manifest is known by its hash alone.
    let tip = source.ring0().tips("//u/a//").rows().remove(0);
    let (other, ours) =
        (Proxy::rewriting(&source, "Extension: paging", "Extension: pagin_"), Proxy::to(&source));
    let exported =
        [&other, &ours].map(|proxy| hppr(&["--via", &proxy.via(), "export", &tip]).exits(0).stdout);
    assert!(exported[0] == exported[1] && ours.has_carried("NEED ////P."));
    ring0(&target, &["sync", &other.via(), "//u/a//"]).exits(0);
    assert_eq!(anyone(&target, &["data", "//u/a//nested"]).bytes(), noise(1, 8 * 600));
    assert!(
        other.has_carried(&format!("NEED {tip}"))
            && !other.has_carried("NEED ////P.")
            && !other.has_carried("NEED ////S.")
    );
}

#[test]
fn a_stream_that_another_server_just_closes_has_succeeded_once_its_last_segment_is_there() {
    for has_stored in [true, false] {
        let via = mock::listen(Scheme::Tcp, move |mut stream| {
            let mut input = BufReader::new(stream.try_clone().unwrap());
            mock::read_packet(&mut input);
            stream.write_all(&mock::hello()).unwrap();
            let request = mock::read_packet(&mut input).unwrap();
            let head = Head::parse(&request).unwrap();
            if head.plex.unwrap().api == Command::StreamPub.api() {
                stream.write_all(&mock::ok("OK")).unwrap();
                input.read_to_end(&mut Vec::new()).unwrap();
                return;
            }
            let Ok(Urc::Name(coordinate, _)) =
                str::from_utf8(&request[head.frame.head_len..]).unwrap().parse()
            else {
                panic!()
            };
            let segment = key("author").seal_new(&at(coordinate.as_str()), b"d").unwrap();
            let is_there = has_stored && coordinate.key().ends_with("/000000000001");
            stream
                .write_all(&if is_there {
                    mock::ok(mock::head_of(&segment))
                } else {
                    mock::refusal("ERROR NOT_FOUND no")
                })
                .unwrap();
        });
        let (client, mut options) =
            (Client::connect(&via, Identity::Anyone).unwrap(), StreamOptions::default());
        options.segment_bytes = 3;
        let mut publisher =
            client.stream_pub(&"//u/live//".parse().unwrap(), key("author"), &options).unwrap();
        publisher.send(b"abcd").unwrap();
        match publisher.finish() {
            Ok(()) => assert!(has_stored),
            Err(error) => assert!(
                !has_stored && error.to_string().contains("lacks its last segment"),
                "{error}"
            ),
        }
    }
}

#[test]
fn the_manual_s_content_pointer_leads_to_the_sealed_files() {
    let (server, home) = (Server::start(), folder(&[("site/index.html", "<h1>Hi</h1>")]));
    let section =
        include_str!("../../docs/commands.md").split("## Publishing for havi").nth(1).unwrap();
    let script = section.split("```").nth(1).unwrap().strip_prefix("sh\n").unwrap();
    let mut shell = std::process::Command::new("/bin/sh");
    shell
        .args(["-ec", &script.replace("hppr-data", text(server.path()))])
        .current_dir(home.path())
        .env_clear();
    let programs = std::path::Path::new(env!("CARGO_BIN_EXE_hppr")).parent().unwrap();
    crate::tool::Tool(shell).env("PATH", text(programs)).env("HOME", text(home.path())).exits(0);

    let mut reader = server.anyone();
    let repository = reader.hello().verifier().unwrap();
    let pointer = reader.get(&format!("//shop/admin/deploy//site/|/seal/{repository}")).packet();
    let [root, authority] = ["Content-Root", "Content-Authority"]
        .map(|name| pointer.head().headers().get(name).unwrap());
    assert_eq!(
        reader.get(&format!("{root}index.html/|/seal/{authority}")).packet().data(),
        b"<h1>Hi</h1>"
    );
}
