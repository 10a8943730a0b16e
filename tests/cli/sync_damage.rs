//! `hppr sync`, `export` and `import` with damaged records and missing pieces.

use std::io::{BufReader, Write};

use hppr::client::Direction;
use hppr::packet::{ChunkLink, Head, Manifest, NullPacket, Packet};
use hppr::wire::{Command, Scheme};

use crate::support::{Server, at, by_hash, chore, damage, lines, noise, plex, seal, version};
use crate::sync::{holding, pull, versions};
use crate::tool::ring0;
use crate::{library, mock};

fn linking(coordinate: &str, piece: &Packet) -> Packet {
    let links = vec![ChunkLink { range: 0..100_000, hash: piece.hash() }];
    Manifest { links, full_hash: None }.apply(at(coordinate)).build(b"").unwrap()
}

/// The first three have data of their own.
fn packets() -> [Packet; 6] {
    let piece = Packet::blob(&noise(1, 100_000)).unwrap();
    let (small, large) = (seal("//u/a//b", noise(2, 120)), plex("//u/a//c", noise(3, 120_000)));
    let inner = linking("//u/z//inner", &piece);
    let outer = linking("//u/a//d", &inner);
    [piece, small, large, inner, outer, plex("//u/a//e", "sound")]
}

fn damaged(packets: &[Packet]) -> Server {
    let mut server = holding(packets);
    server.stop();
    packets[..3].iter().for_each(|packet| drop(damage(server.path(), &packet.data()[..50])));
    server.restart();
    server
}

#[track_caller]
fn assert_whole(server: &Server, packets: &[Packet]) {
    packets.iter().for_each(|packet| server.ring0().get(&by_hash(packet)).is(packet));
}

#[test]
fn sync_and_import_repair_what_is_damaged() {
    let packets = packets();
    let source = holding(&packets);
    let target = damaged(&packets);
    let said = pull(&target, source.via(Scheme::Tcp)).text();
    assert!(said.starts_with("5 pulled, 1 unchanged, 0 failed"), "{said}");
    assert_whole(&target, &packets);
    assert!(pull(&target, source.via(Scheme::Tcp)).text().starts_with("0 pulled, 6 unchanged"));

    let target = damaged(&packets);
    ring0(&target, &["import"]).input(ring0(&source, &["export", "//u/"]).bytes()).exits(0);
    assert_whole(&target, &packets);
}

#[test]
fn sync_brings_back_the_missing_piece_of_a_manifest_that_is_there() {
    let packets = packets();
    let (source, target) = (holding(&packets), holding(&packets));
    chore(target.path(), &["gc", "--purge", &packets[0].hash().to_string()]);
    let said = pull(&target, source.via(Scheme::Tcp)).text();
    assert!(said.starts_with("2 pulled, 4 unchanged, 0 failed"), "{said}");
    assert_whole(&target, &packets);
}

#[test]
fn damage_at_the_source_is_named_and_the_rest_is_copied() {
    let packets = packets();
    let (source, target) = (damaged(&packets), Server::start());
    let stderr = pull(&target, source.via(Scheme::Tcp)).fails(1, &["5 versions were not copied"]);
    for packet in [&packets[1], &packets[2], &packets[4]] {
        let line = stderr.lines().find(|line| line.contains(&version(packet)));
        assert!(line.is_some_and(|line| line.contains("is damaged")), "{stderr}");
    }
    assert_eq!(versions(&target), [packets[5].head().version().unwrap()]);
}

#[test]
fn a_source_that_hangs_up_at_a_damaged_packet_holds_nothing_else_up() {
    let packets = ["a", "b", "c"].map(|key| plex(&format!("//u/a//{key}"), ""));
    let (served, listing) =
        (packets.clone(), packets.each_ref().map(|it| version(it) + "\n").concat());
    let via = mock::listen(Scheme::Tcp, move |stream| {
        let mut input = BufReader::new(&stream);
        while let Some(request) = mock::read_packet(&mut input) {
            let Ok(head) = Head::parse(&request) else {
                let hello =
                    NullPacket::encode(&[("Session-ID", "1"), ("Extension", "paging")], b"");
                (&stream).write_all(&hello.unwrap()).unwrap();
                continue;
            };
            let argument = str::from_utf8(&request[head.frame.head_len..]).unwrap();
            let asked = Vec::from_iter(served.iter().filter(|it| argument.contains(&version(it))));
            let rows = |word| lines(word, &asked).join("\n") + "\n";
            let answer = match Command::from_api(head.plex.unwrap().api).unwrap() {
                Command::Tips => mock::ok(listing.clone()),
                Command::Get => mock::refusal("ERROR INTERNAL the record is damaged"),
                _ => {
                    (&stream).write_all(&mock::ok(format!("PENDING\n{}", rows("SEND")))).unwrap();
                    for &packet in &asked {
                        if *packet == served[1] {
                            return;
                        }
                        (&stream).write_all(packet.bytes()).unwrap();
                    }
                    mock::ok(format!("FIN\n{}", rows("OK")))
                }
            };
            (&stream).write_all(&answer).unwrap();
        }
    });
    let (target, prefix) = (Server::start(), "//u/".parse().unwrap());
    let summary =
        library::ring0(&target).sync(&mut mock::client(&via), &prefix, Direction::Pull, |_| {});
    let summary = summary.unwrap();
    assert_eq!((summary.copied, summary.failures.len()), (2, 1));
    assert_eq!(summary.failures[0].name, version(&packets[1]));
}
