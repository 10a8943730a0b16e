//! `--if-tip`, and the library's conditional writes.

use std::sync::mpsc;

use hppr::client::Error;
use hppr::packet::{Coordinate, Packet};
use hppr::wire::{Command, IfTip, RefusalKind, Scheme};

use crate::support::{Server, at, hashes, key, noise, plex, seal, tai};
use crate::tool::{Tool, anyone, hppr, ring0};
use crate::{library, mock};

const NAME: &str = "//u/a//k";

fn tip(server: &Server) -> Packet {
    server.ring0().get(NAME).packet()
}

/// The write succeeds, and prints the hashes of the new tip. It gives the first.
#[track_caller]
fn wins(server: &Server, tool: Tool) -> String {
    let rows = tool.rows();
    assert_eq!(rows, hashes(&tip(server)));
    rows[0].clone()
}

/// The write prints no hash, says why, and leaves the tip.
#[track_caller]
fn loses(server: &Server, tool: Tool) {
    let before = server.ring0().get(NAME);
    let output = tool.exits(7);
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(message.starts_with("hppr: ") && message.contains("CONFLICT"), "{message}");
    assert_eq!((output.stdout, message.lines().count()), (Vec::new(), 1));
    assert_eq!(server.ring0().get(NAME), before);
}

#[test]
fn add_and_chunk_follow_the_tip_that_they_name_even_if_it_is_ahead() {
    let secret = key("author").reveal();
    for command in [
        &["add"][..],
        &["add", "-k", &secret],
        &["add", "--seal-by", "ring0"],
        &["chunk", "--chunk-size", "100", "-"],
    ] {
        let server = Server::start();
        let write = |if_tip: &str, seed| {
            ring0(&server, &[command, &[NAME, "--if-tip", if_tip]].concat()).input(noise(seed, 250))
        };
        loses(&server, write(&plex(NAME, "never stored").hash().to_string(), 0));
        let first = wins(&server, write("none", 1));
        loses(&server, write("none", 2));
        let second = wins(&server, write(&first, 3));
        loses(&server, write(&first, 4));

        let ahead = at(NAME).tai(tai(2_000_000_000)).build(b"ahead").unwrap();
        server.ring0().store(&ahead);
        loses(&server, write(&second, 5));
        wins(&server, write(&ahead.hash().to_string(), 6));
        assert_eq!(ring0(&server, &["data", NAME]).bytes(), noise(6, 250), "{command:?}");
    }
}

#[test]
fn store_takes_one_newer_packet_and_can_be_repeated() {
    let server = Server::start();
    let store =
        |if_tip: &str, bytes: &[u8]| ring0(&server, &["store", "--if-tip", if_tip]).input(bytes);
    let [old, first, second, third] =
        [0, 1, 2, 3].map(|it| key("author").seal_new(&at(NAME).tai(tai(it)), b"data").unwrap());
    let named = wins(&server, store("none", first.bytes()));
    wins(&server, store("none", first.bytes()));
    loses(&server, store("none", second.bytes()));
    store(&named, old.bytes()).fails(4, &["INVALID"]);
    store(&named, Packet::blob(b"bare").unwrap().bytes()).fails(4, &["INVALID"]);
    store(&named, &[&second.bytes()[..], third.bytes()].concat()).fails(2, &["one packet"]);
    assert_eq!(tip(&server), first);

    let by_plex = &hashes(&first)[1];
    let named = wins(&server, store(by_plex, second.bytes()));
    let unsealed = third.inner().unwrap();
    loses(&server, store(by_plex, unsealed.thin().unwrap()));
    wins(&server, store(&named, unsealed.thin().unwrap()));
}

#[test]
fn rm_needs_the_tip_and_its_mark_is_the_next_one() {
    let server = Server::start();
    let rm = |if_tip: &str| ring0(&server, &["rm", NAME, "--if-tip", if_tip]);
    let add = |if_tip: &str| ring0(&server, &["add", NAME, "--if-tip", if_tip]).input("data");
    let first = wins(&server, add("none"));
    let second = wins(&server, add(&first));
    loses(&server, rm("none"));
    loses(&server, rm(&first));
    let mark = wins(&server, rm(&second));
    ring0(&server, &["data", NAME]).exits(3);

    rm(&mark).exits(3);
    loses(&server, rm(&second));
    loses(&server, add("none"));
    loses(&server, add(&second));
    wins(&server, add(&mark));
    assert_eq!(ring0(&server, &["data", NAME]).text(), "data");
}

#[test]
fn of_tools_that_race_from_one_tip_exactly_one_wins() {
    const WRITERS: usize = 6;
    let server = Server::launch().shards(4).start();
    let mut if_tip = String::from("none");
    for round in 0..3 {
        let add = |writer| {
            ring0(&server, &["add", NAME, "--if-tip", &if_tip]).input(format!("{round} {writer}"))
        };
        let mut outputs = std::thread::scope(|scope| {
            let start = |mut tool: Tool| scope.spawn(move || tool.0.output().unwrap());
            let threads = Vec::from_iter((0..WRITERS).map(add).map(start));
            Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()))
        });
        outputs.sort_by_key(|output| output.status.code());
        let statuses = Vec::from_iter(outputs.iter().map(|output| output.status.code().unwrap()));
        assert_eq!(statuses, [&[0][..], &[7; WRITERS - 1]].concat(), "{outputs:?}");
        if_tip = tip(&server).hash().to_string();
        assert!(outputs[0].stdout.starts_with(if_tip.as_bytes()), "{outputs:?}");
    }
}

#[test]
fn a_writer_that_may_not_read_is_refused_and_not_told_of_a_conflict() {
    let server = Server::start();
    server.ring0().store(&plex("//g/a//k", "secret"));
    server.ring0().configure("//repo/admin/ring1//anyone/policy", "ACL-Rule: .w. //g/\n");
    let add = |flags: &[&str]| anyone(&server, &[&["add", "//g/a//k"], flags].concat());
    add(&["--if-tip", "none"]).fails(4, &["FORBIDDEN"]);
    add(&[]).exits(0);
}

#[test]
fn a_value_that_names_no_tip_is_a_usage_error() {
    let blob = Packet::blob(b"data").unwrap().hash().to_string();
    for value in ["", "None", NAME, &blob] {
        hppr(&["add", NAME, "--if-tip", value]).fails(2, &["--if-tip", "'none'"]);
    }
}

#[test]
fn a_server_without_the_extension_is_sent_no_write() {
    let (sender, commands) = mpsc::channel();
    let via = mock::session(move |command, _| {
        sender.send(command).unwrap();
        Some(mock::refusal("ERROR NOT_FOUND no such packet"))
    });
    let (address, packet) = (via.to_string(), seal(NAME, "data"));
    for command in [&["add", NAME][..], &["chunk", "-", NAME], &["rm", NAME], &["store"]] {
        let tool = hppr(&[&["--via", &address], command, &["--if-tip", "none"]].concat());
        tool.input(packet.bytes()).fails(2, &["conditional-write"]);
    }
    let result = mock::client(&via).store_if(&packet, IfTip::None);
    assert!(matches!(result, Err(Error::Unsupported(_))), "{result:?}");
    assert!(commands.try_iter().all(|command| command == Command::Headers));
}

#[test]
fn http_cannot_carry_it() {
    let server = Server::start();
    let via = server.via(Scheme::Http).to_string();
    hppr(&["--via", &via, "add", NAME, "--if-tip", "none"]).input("data").exits(2);
    server.ring0().get(NAME).error(RefusalKind::NotFound);
}

#[test]
fn clients_that_retry_on_a_conflict_lose_no_update() {
    const WRITERS: usize = 6;
    const UPDATES: usize = 10;
    let server = Server::launch().shards(4).start();
    let name: Coordinate = NAME.parse().unwrap();
    let append = |letter: u8| {
        let (mut client, mut left) = (library::ring0(&server), UPDATES);
        // Each conflict is another writer's success, which bounds the attempts.
        for _ in 0..WRITERS * UPDATES {
            let (if_tip, old) = match client.get(&name.clone().into()) {
                Ok(tip) => (IfTip::Is(tip.hash()), tip.data().to_vec()),
                Err(error) if error.is_absent() => (IfTip::None, Vec::new()),
                Err(error) => panic!("{error}"),
            };
            let data = [&old[..], &[letter]].concat();
            let packet = client.next_version(&name).unwrap().build(&data).unwrap();
            match client.store_if(&packet, if_tip) {
                Ok(_) if left == 1 => return,
                Ok(_) => left -= 1,
                Err(error) => assert!(error.is_conflict(), "{error}"),
            }
        }
        panic!("a writer met more conflicts than there were writes");
    };
    let letters = (b'a'..).take(WRITERS);
    std::thread::scope(|scope| {
        for letter in letters.clone() {
            scope.spawn(move || append(letter));
        }
    });
    let mut found = tip(&server).data().to_vec();
    found.sort();
    assert_eq!(found, Vec::from_iter(letters.flat_map(|letter| [letter; UPDATES])));
}
