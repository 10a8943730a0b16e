//! Damage to records, segments and the catalog.

use std::fs;

use hppr::packet::Packet;
use hppr::wire::Command;
use hppr::wire::RefusalKind::{Internal, NotFound};

use crate::damage_tools::{Image, Part, edit, launch};
use crate::support::{Server, by_hash, key, noise, plex, seal, version};

fn filled(packets: &[Packet]) -> (Image, Image) {
    let server = launch().start();
    packets.iter().for_each(|packet| server.ring0().store(packet));
    Image::crashed_and_closed(server)
}

fn three(len: usize) -> [Packet; 3] {
    [plex("//u/a//first", "1"), seal("//u/a//hit", noise(1, len)), plex("//u/a//last", "3")]
}

#[track_caller]
fn assert_serves<'a>(server: &Server, packets: impl IntoIterator<Item = &'a Packet>) {
    let mut session = server.ring0();
    packets.into_iter().for_each(|packet| session.get(&version(packet)).is(packet));
}

fn flip_each_part(len: usize, is_closed: bool) {
    let packets = three(len);
    let ([first, hit, last], (crashed, closed)) = (&packets, filled(&packets));
    let is_large = len > 64 << 10;
    let body = if is_large { Packet::blob(hit.data()).unwrap() } else { hit.clone() };
    for (part, with_index) in [Part::Header, Part::Change, Part::Body]
        .into_iter()
        .flat_map(|part| [(part, true), (part, false)])
    {
        println!("{part:?}, with the index: {with_index}");
        let image = if is_closed { &closed } else { &crashed }.copy(with_index);
        let record = image.records_of(&body).remove(0);
        record.flip(part);
        let (findings, is_lost) = (image.check(), part == Part::Body || !is_closed);
        let file = record.file.strip_prefix(image.path()).unwrap().to_str().unwrap();
        let verdict = if is_lost { "damaged" } else { "covered" };
        assert_eq!(
            findings[0][..4],
            [verdict, file, &record.start.to_string(), &body.hash().to_string()]
        );
        assert_eq!(findings.len(), 1 + usize::from(is_large && is_lost), "{findings:?}");
        if is_lost || !is_large {
            assert_eq!(findings.last().unwrap()[3..5], [&hit.hash().to_string(), "//u/a//hit"]);
        }

        let mut server = image.launch().start();
        assert_serves(&server, [first, last]);
        if is_lost {
            let kind = if part == Part::Body || is_large { Internal } else { NotFound };
            server.ring0().get("//u/a//hit").error(kind);
            server.ring0().get(&by_hash(&body)).refusal().unwrap();
            assert!(server.stderr().contains(file), "{}", server.stderr());
            server.ring0().store(hit);
        }
        assert_serves(&server, &packets);
        server.stop();
        assert_eq!(image.verdicts(), [if is_lost { "repaired" } else { "covered" }]);
        image.remove_index();
        assert_serves(&image.launch().start(), &packets);
    }
}

#[test]
fn a_flipped_bit_in_a_small_closed_record_costs_only_that_record() {
    flip_each_part(500, true);
}

#[test]
fn a_flipped_bit_in_a_large_closed_record_costs_only_that_record() {
    flip_each_part(300_000, true);
}

#[test]
fn a_flipped_bit_in_a_small_crashed_record_is_not_a_torn_end() {
    flip_each_part(500, false);
}

#[test]
fn a_flipped_bit_in_a_large_crashed_record_is_not_a_torn_end() {
    flip_each_part(300_000, false);
}

#[test]
fn the_last_batch_is_torn_only_if_nothing_knows_that_it_was_synced() {
    let packets = three(10);
    let (crashed, closed) = filled(&packets);
    for (image, verdict, kind) in [
        (crashed.copy(false), "torn", NotFound),
        (crashed.copy(true), "damaged", Internal),
        (closed.copy(false), "damaged", Internal),
    ] {
        image.records_of(&packets[2])[0].flip(Part::Body);
        assert_eq!(image.verdicts(), [verdict]);
        let server = image.launch().start();
        server.ring0().get("//u/a//last").error(kind);
        assert_serves(&server, &packets[..2]);
    }
}

#[test]
fn a_damaged_summary_costs_nothing_and_a_rebuild_rewrites_it() {
    let packets = three(100_000);
    let (_, closed) = filled(&packets);
    for (part, with_index) in [(Part::Header, false), (Part::Body, false), (Part::Body, true)] {
        let image = closed.copy(with_index);
        image.last_summary().flip(part);
        assert_eq!(image.verdicts(), ["covered"]);
        let mut server = image.launch().start();
        assert_serves(&server, &packets);
        assert_eq!(server.stop().stderr.contains("the summary of log/"), !with_index);
        assert_eq!(image.check().len(), usize::from(with_index));
    }
}

#[test]
fn a_missing_or_cut_segment_stops_the_start_until_the_loss_is_accepted() {
    let packets = three(500);
    let (crashed, closed) = filled(&packets);
    for (image, with_index, cause) in [
        (&closed, true, "missing"),
        (&crashed, false, "missing"),
        (&closed, true, "cut short"),
        (&closed, false, "cut short"),
        (&crashed, true, "cut short"),
    ] {
        let image = image.copy(with_index);
        let record = image.records_of(&packets[1]).remove(0);
        let kept = usize::from(cause != "missing");
        match kept {
            0 => fs::remove_file(&record.file).unwrap(),
            _ => edit(&record.file, |bytes| bytes.truncate(record.end - 9)),
        }
        let findings = image.check();
        assert!(
            findings.iter().any(|it| it[0] == "damaged" && it[5].contains(cause)),
            "{findings:?}"
        );
        let exit = image.launch().fail();
        let name = record.file.file_name().unwrap().to_str().unwrap();
        assert!(exit.stderr.contains(&format!("{name} is {cause}")), "{exit:?}");
        assert!(exit.stderr.contains("--accept-loss") && !exit.status.success());

        let mut server = image.launch().args(&["--accept-loss"]).start();
        assert_serves(&server, &packets[..kept]);
        for lost in &packets[kept..] {
            server.ring0().get(&version(lost)).error(NotFound);
            server.ring0().store(lost);
        }
        server.restart_with(|launch| launch.args(&[]));
        assert_serves(&server, &packets);
        server.stop();
        assert_eq!(image.check().len(), 0);
    }
}

#[test]
fn check_goes_on_past_a_missing_segment() {
    let packets = three(500);
    let (image, _) = filled(&packets);
    fs::remove_file(image.path().join("log/0000000001.seg")).unwrap();
    image.records_of(&packets[1])[0].flip(Part::Body);
    let causes: Vec<_> = image.check().into_iter().map(|mut it| it.remove(5)).collect();
    assert_eq!(causes, ["the file is missing", "the body fails its checksum"]);
}

#[test]
fn either_copy_of_the_catalog_is_enough() {
    let packets = three(10);
    let (_, closed) = filled(&packets);
    for hits in [[1, 0], [0, 1], [1, 1]] {
        let image = closed.copy(true);
        edit(&image.path().join("log/MANIFEST"), |bytes| {
            bytes[30] ^= hits[0];
            *bytes.iter_mut().nth_back(30).unwrap() ^= hits[1];
        });
        assert_eq!(image.check()[0][..2], ["damaged", "log/MANIFEST"]);
        if hits == [1, 1] {
            assert!(image.launch().fail().stderr.contains("both of its copies are damaged"));
            continue;
        }
        let mut server = image.launch().start();
        assert_serves(&server, &packets);
        assert!(server.stop().stderr.contains("one copy in log/MANIFEST is damaged"));
        assert_eq!(image.check().len(), 0);
    }
}

/// Changes `bytes` without changing the CRC-32C of what holds them, by adding its polynomial.
fn slip_past_the_crc(bytes: &mut [u8]) {
    bytes.iter_mut().zip([0xf1, 0x76, 0xec, 0x05, 0x01]).for_each(|(byte, mask)| *byte ^= mask);
}

#[test]
fn check_verifies_hashes_as_well_as_checksums() {
    for len in [500, 100_000] {
        let packets = three(len);
        let (_, image) = filled(&packets);
        let record = image.records_of(&Packet::blob(packets[1].data()).unwrap()).remove(0);
        edit(&record.file, |bytes| slip_past_the_crc(&mut bytes[record.end - 20..]));
        let finding = image.check().remove(0);
        assert!(finding[0] == "damaged" && finding[5].contains("hash"), "{finding:?}");
    }
}

#[test]
fn check_refuses_a_folder_that_is_in_use() {
    let server = launch().start();
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_hpprd"));
    let output = command.args(["check", "--path"]).arg(server.path()).output().unwrap();
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("is locked"));
}

#[test]
fn damage_does_not_show_that_a_private_packet_exists() {
    let secret = seal("//private/a//k", "secret");
    let (_, without) = filled(&[]);
    let (_, with) = filled(std::slice::from_ref(&secret));
    with.records_of(&secret)[0].flip(Part::Body);
    let plex = secret.inner().unwrap();
    let resealed = key("stranger").seal(&plex).unwrap();
    let answers = |image: &Image| {
        let server = image.launch().start();
        let mut session = server.anyone();
        let mut answers = vec![session.call(Command::Store, resealed.thin().unwrap())];
        for address in [by_hash(&secret), by_hash(&plex), version(&secret), "//private/a//k".into()]
        {
            answers.extend([Command::Get, Command::Headers].map(|it| session.call(it, &address)));
        }
        (answers, server.ring0().get(&by_hash(&secret)).refusal().unwrap().kind)
    };
    let (absent, damaged) = (answers(&without), answers(&with));
    assert_eq!(damaged.0, absent.0);
    assert_eq!((absent.1, damaged.1), (NotFound, Internal));
}
