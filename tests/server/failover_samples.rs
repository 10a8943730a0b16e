//! A bucket whose last writes are only in tails, and a standby's folder, as each format has them.

use std::fs;
use std::path::{Path, PathBuf};

use hppr::packet::Packet;
use hppr::wire::RefusalKind::NotFound;

use crate::damage_tools::{Image, copy_folder};
use crate::edge::detach;
use crate::support::{MockBucket, Site, at, await_packet, chore, plex, tai};

/// The standby has the first two. The second is detached after that.
fn contents() -> [Packet; 3] {
    ["followed", "detached", "last"]
        .map(|key| at(&format!("//u/a//{key}")).tai(tai(0)).build(key.as_bytes()).unwrap())
}

fn part(stem: &Path, name: &str) -> PathBuf {
    format!("{}-{name}", stem.display()).into()
}

fn write(stem: &Path) {
    let (bucket, [followed, detached, last]) = (MockBucket::start(), contents());
    let [(mut active, _a), (mut standby, _b)] = Site::on(&bucket, "bucket", "3s").start_pair();
    [&followed, &detached].iter().for_each(|packet| active.ring0().store(packet));
    await_packet(&standby, &detached);
    standby.stop();
    detach(&active, &detached);
    active.ring0().store(&last);
    active.kill();
    copy_folder(standby.path(), &part(stem, "standby"));
    fs::create_dir(part(stem, "tails")).unwrap();
    for (key, bytes) in &bucket.contents().objects {
        fs::write(part(stem, "tails").join(key.strip_prefix("a/").unwrap()), bytes).unwrap();
    }
}

/// A standby takes over with everything, from the kept folder and from an empty one.
fn assert_whole(stem: &Path) {
    let (folder, empty) = (Image::of(&part(stem, "standby")), tempfile::tempdir().unwrap());
    for path in [folder.path(), empty.path()] {
        let (bucket, [followed, detached, last]) = (MockBucket::start(), contents());
        for file in fs::read_dir(part(stem, "tails")).unwrap().map(Result::unwrap) {
            let key = format!("a/{}", file.file_name().display());
            bucket.contents().objects.insert(key, fs::read(file.path()).unwrap());
        }
        let site = Site::on(&bucket, "bucket", "1s");
        site.copy_keys(folder.path());
        let (server, _link) = site.start_standby(|it| it.path(path));
        chore(path, &["promote"]);
        server.assert_has([&followed, &last]);
        server.ring0().get(&detached.head().plex.unwrap().coordinate().to_string()).error(NotFound);
        server.ring0().store(&plex("//u/a//new", ""));
    }
}

#[test]
fn samples_of_format_2_are_followed_whole() {
    assert_whole(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/format-2").as_ref());
}

/// `HPPR_KEEP_SAMPLES=tests/data/format-<n>` keeps them.
#[test]
fn samples_written_today_are_followed_whole() {
    let scratch = tempfile::tempdir().unwrap();
    let stem =
        std::env::var_os("HPPR_KEEP_SAMPLES").map_or(scratch.path().join("today"), PathBuf::from);
    write(&stem);
    assert_whole(&stem);
}
