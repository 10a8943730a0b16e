//! `hppr sync` with servers that lie, refuse, or lack our extensions.

use std::collections::BTreeSet;
use std::io::{BufReader, Write};
use std::sync::mpsc;

use hppr::client::{Client, Direction, Error, Identity, Options};
use hppr::packet::{ChunkLink, Head, Manifest, Packet, Urc};
use hppr::wire::{Command, Scheme, Via};

use crate::checks::forged;
use crate::content::{blob, manifest};
use crate::exchange::address;
use crate::library;
use crate::mock::{self, ok, refusal};
use crate::support::{Server, at, plex, seal, version};
use crate::sync::{holding, pull, versions};
use crate::tool::ring0;

/// A source without paging, which sends the second packet of a pair for the first.
fn source(pairs: Vec<(Packet, Packet)>) -> Via {
    mock::session(move |command, argument| {
        let argument = str::from_utf8(argument).unwrap();
        if command == Command::List {
            let child = |(packet, _): &(Packet, Packet)| {
                let address = address(packet).to_string();
                let name = address.strip_prefix(argument)?.split_inclusive('/').next()?;
                Some(format!("{}\n", if name == "/" { "//" } else { name }))
            };
            let rows: BTreeSet<_> = pairs.iter().filter_map(child).collect();
            return Some(ok(rows.into_iter().collect::<String>()));
        }
        if command == Command::Get {
            let item: Urc = argument.parse().unwrap();
            return Some(
                pairs.iter().find(|pair| item.matches(&pair.0.head()))?.1.bytes().to_vec(),
            );
        }
        let items = || argument.lines().map(|line| line.strip_prefix("NEED ").unwrap());
        let rows = |word| items().map(|item| format!("{word} {item}\n")).collect::<String>();
        let mut answer = ok(format!("PENDING\n{}", rows("SEND")));
        for item in items().map(|item| item.parse::<Urc>().unwrap()) {
            answer.extend(pairs.iter().find(|pair| item.matches(&pair.0.head()))?.1.bytes());
        }
        Some([answer, ok(format!("FIN\n{}", rows("OK")))].concat())
    })
}

fn honest(packets: &[Packet]) -> Vec<(Packet, Packet)> {
    packets.iter().map(|packet| (packet.clone(), packet.clone())).collect()
}

fn linking(coordinate: &str, piece: &Packet) -> Packet {
    let links = vec![ChunkLink { range: 0..1, hash: piece.hash() }];
    Manifest { links, full_hash: None }.apply(at(coordinate)).build(b"").unwrap()
}

#[test]
fn a_source_without_paging_is_walked_a_page_at_a_time() {
    let names = ["a//k", "a//k-2", "a//k/below", "a//k/~", "a/b//k", "a-b//k", "b//k"];
    let pair = |name| [plex(&format!("//u/{name}"), "1"), plex(&format!("//u/{name}"), "2")];
    let packets = names.map(pair).concat();
    let (local, via) = (Server::start(), source(honest(&packets)));
    for (page_rows, copied) in [(3, 14), (1, 0), (14, 0)] {
        let mut options = Options::default();
        options.page_rows = page_rows;
        let mut remote = Client::connect_with(&via, Identity::Anyone, options).unwrap();
        let prefix = "//u/".parse().unwrap();
        let summary = library::ring0(&local).sync(&mut remote, &prefix, Direction::Pull, |_| {});
        let summary = summary.unwrap();
        assert_eq!((summary.copied, summary.unchanged), (copied, 14 - copied));
    }
}

#[test]
fn nothing_that_a_source_lies_about_is_stored() {
    let (good, forged) = (plex("//u/a//good", ""), forged("//u/a//forged", ""));
    let (swapped, piece) = (plex("//u/a//swapped", ""), blob("a"));
    let (plain, own) = (plex("//v/a//k", "a"), linking("//repo/admin/identity//root", &blob("c")));
    let roots = [("1", &piece), ("2", &plain), ("3", &own)];
    let roots = roots.map(|(name, piece)| linking(&format!("//u/a//{name}"), piece));
    let mut pairs =
        honest(&[&roots[..], &[good.clone(), forged.clone(), plain, own, blob("c")]].concat());
    pairs.extend([(swapped.clone(), seal("//u/a//swapped", "other")), (piece, blob("b"))]);
    let local = Server::start();
    let stderr = pull(&local, &source(pairs)).fails(1, &["5 versions were not copied"]);
    for (packet, words) in [
        (&forged, "signature"),
        (&swapped, "asked for"),
        (&roots[0], "asked for"),
        (&roots[1], "no manifest"),
        (&roots[2], "group 'repo'"),
    ] {
        let line = stderr.lines().find(|line| line.contains(&version(packet)));
        assert!(line.is_some_and(|line| line.contains(words)), "no {words:?} in {stderr}");
    }
    assert_eq!(versions(&local), [good.head().version().unwrap()]);
    ring0(&local, &["get", "//v/a//k"]).exits(3);
}

#[test]
fn nesting_stops_where_a_reader_would() {
    let mut chain = vec![blob("a")];
    for depth in 1..=8 {
        chain.push(linking(&format!("//v/a//{depth}"), &chain[depth - 1]));
    }
    let (eight, nine) = (linking("//u/a//8", &chain[7]), linking("//u/a//9", &chain[8]));
    let local = Server::start();
    let via = source(honest(&[&chain[..], std::slice::from_ref(&nine)].concat()));
    pull(&local, &via).fails(1, &[&version(&nine), "nested more than 8 deep"]);
    pull(&local, &source(honest(&[chain, vec![eight]].concat()))).exits(0);
    assert_eq!(ring0(&local, &["data", "//u/a//8"]).text(), "a");
}

#[test]
fn pages_that_do_not_advance_end_the_copy() {
    let row = format!("{}\n", version(&plex("//u/a//k", "")));
    let via = mock::extended("paging", move |_, _| Some(ok(row.repeat(2))));
    pull(&Server::start(), &via).fails(6, &["do not advance"]);
}

#[test]
fn a_manifest_never_follows_a_piece_that_the_target_failed_to_store() {
    let piece = blob("a");
    let root = manifest(&[(1, &piece)], None);
    let local = holding(&[piece.clone(), root]);
    let (sender, uploads) = mpsc::channel();
    let via = mock::listen(Scheme::Tcp, move |stream| {
        let (mut input, mut item) = (BufReader::new(&stream), String::new());
        while let Some(request) = mock::read_packet(&mut input) {
            let head = Head::parse(&request).ok();
            let command = head.as_ref().and_then(|head| Command::from_api(head.plex?.api));
            let answer = match (head, command) {
                (None, _) => mock::hello(),
                (_, Some(Command::Headers)) => refusal("ERROR NOT_FOUND no such packet"),
                (Some(head), Some(_)) => {
                    item =
                        str::from_utf8(&request[head.frame.head_len + 5..]).unwrap().trim().into();
                    ok(format!("PENDING\nRECV {item}\n"))
                }
                (Some(head), None) => {
                    sender.send(head.hash()).unwrap();
                    ok(format!("FIN\nFAIL {item} INTERNAL the disk is full\n"))
                }
            };
            (&stream).write_all(&answer).unwrap();
        }
    });
    let prefix = "//u/".parse().unwrap();
    let summary =
        library::ring0(&local).sync(&mut mock::client(&via), &prefix, Direction::Push, |_| {});
    let failures = summary.unwrap().failures;
    let [failure] = &failures[..] else { panic!("{failures:?}") };
    assert!(matches!(failure.error, Error::MissingPiece { hash, .. } if hash == piece.hash()));
    assert!(failure.error.to_string().contains("the disk is full"));
    assert_eq!(uploads.try_iter().collect::<Vec<_>>(), [piece.hash()]);
}
