//! A bucket, a backup and a data folder with only stubs, as each format has them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command as Process;

use hppr::packet::{ChunkLink, Manifest, Packet};
use hppr::wire::Command;
use hppr::wire::RefusalKind::{Forbidden, NotFound};

use crate::damage_tools::{Image, copy_folder};
use crate::support::{
    Identity, Launch, MockBucket, Server, at, by_hash, chore, chore_command, key, noise,
    outcome_of, plex, segment_bytes, tai, version, wait_for,
};
use crate::watch::{added, removed};

const KEYS: [&str; 2] = ["repo.key", "ring0.key"];
const PIECE_BYTES: u64 = 1500;

/// The samples' files are named `<stem>-bucket` and so on.
struct Samples {
    stem: PathBuf,
}

/// What the samples hold, in the order of writing. The cursor was taken before `large`.
struct Contents {
    blob: Packet,
    older: Packet,
    seal: Packet,
    detached: Packet,
    large: Packet,
    pieces: [Packet; 2],
    manifest: Packet,
    newer: Packet,
}

impl Contents {
    fn new() -> Self {
        let dated = |key: &str, second| at(&format!("//lab/a//{key}")).tai(tai(second));
        let pieces = [1, 2].map(|seed| Packet::blob(&noise(seed, PIECE_BYTES as usize)).unwrap());
        let link = |index: u64| ChunkLink {
            range: index * PIECE_BYTES..(index + 1) * PIECE_BYTES,
            hash: pieces[index as usize].hash(),
        };
        let manifest = Manifest { links: vec![link(0), link(1)], full_hash: None };
        let sealed = |plex, data: &[u8]| key("author").seal_new(&plex, data).unwrap();
        Self {
            blob: Packet::blob(b"a Blob alone").unwrap(),
            older: dated("plex", 0).build(b"older").unwrap(),
            seal: sealed(dated("seal", 1), b"sealed"),
            detached: dated("detached", 2).build(b"gone").unwrap(),
            large: sealed(dated("large", 3), "large ".repeat(12_000).as_bytes()),
            manifest: manifest.apply(dated("pieces", 4)).build(b"").unwrap(),
            newer: dated("plex", 5).build(b"newer").unwrap(),
            pieces,
        }
    }

    /// A signature differs each time, so the Seals are taken from a server that has them.
    fn served_by(server: &Server) -> Self {
        let made = Self::new();
        let [seal, large] = [&made.seal, &made.large].map(|like| {
            let coordinate = like.head().plex.unwrap().coordinate();
            let address = format!("{coordinate}/|/seal/{}/", key("author").verifier());
            let seal = server.ring0().get(&address).packet();
            assert!(seal.inner() == like.inner(), "{address}");
            seal
        });
        Self { seal, large, ..made }
    }

    fn versions(&self) -> [&Packet; 5] {
        [&self.older, &self.seal, &self.large, &self.manifest, &self.newer]
    }

    /// What the group `lab` has used.
    fn usage(&self) -> u64 {
        2 * PIECE_BYTES + self.versions().iter().map(|it| it.bytes().len() as u64).sum::<u64>()
    }
}

fn all_cold(bucket: &MockBucket) -> Launch {
    bucket.launch().args(&["--local-bytes", "0", "--segment-age", "1s", "--reserve-bytes", "1MiB"])
}

/// Gives the server after a second start, with another number of shards.
fn assert_has_everything(launch: Launch) -> Server {
    let used = Contents::new().usage();
    let mut server = launch.env("HPPRD_QUOTA", &format!("lab={used}")).start();
    let (contents, mut ring0) = (Contents::served_by(&server), server.ring0());
    let unnamed = [&contents.blob, &contents.detached].into_iter().chain(&contents.pieces);
    for packet in contents.versions().into_iter().chain(unnamed) {
        for layer in std::iter::successors(Some(packet.clone()), Packet::inner) {
            ring0.get(&by_hash(&layer)).is(&layer);
        }
    }
    contents.versions().into_iter().for_each(|packet| ring0.get(&version(packet)).is(packet));
    let tips = [&contents.large, &contents.manifest, &contents.newer, &contents.seal];
    assert_eq!(ring0.tips("//lab/").rows(), tips.map(version));
    ring0.get("//lab/a//detached").error(NotFound);

    let alice = Identity::ring1("alice", key("alice"));
    server.login(&alice).get("//lab/a//plex").is(&contents.newer);
    server.anyone().get("//lab/a//plex").error(Forbidden);
    let detail = ring0.try_store(&plex("//lab/a//more", "")).error(Forbidden);
    assert!(detail.contains(&format!("used {used} of its quota of {used}")), "{detail}");

    server.restart_with(|launch| launch.shards(3).env("HPPRD_QUOTA", "lab=1GiB"));
    let detail = server.login(&alice).try_store(&contents.detached).error(Forbidden);
    assert!(detail.contains("detached"), "{detail}");
    server
}

impl Samples {
    fn of_format(number: u32) -> Self {
        Self { stem: format!("{}/tests/data/format-{number}", env!("CARGO_MANIFEST_DIR")).into() }
    }

    fn path(&self, part: &str) -> PathBuf {
        format!("{}-{part}", self.stem.display()).into()
    }

    fn write(&self, hpprd: &str) {
        let (bucket, contents) = (MockBucket::start(), Contents::new());
        let launch = all_cold(&bucket).under(&["sh", "-c", r#"shift; exec "$0" "$@""#, hpprd]);
        let mut server = launch.start();
        let await_cold = |server: &Server| {
            wait_for("eviction", || (segment_bytes(server.path()) == 0).then_some(()));
        };
        let mut ring0 = server.ring0();
        ring0.make_account("alice", &["rwl //lab/"]);
        for packet in [&contents.blob, &contents.older, &contents.seal, &contents.detached] {
            ring0.store(packet);
        }
        await_cold(&server);
        let cursor = server.ring0().watch("//lab/\nSince: now").unwrap().line();
        fs::write(self.path("tiered.cursor"), format!("{}\n", &cursor["@ ".len()..])).unwrap();
        ring0.store(&contents.large);
        contents.pieces.iter().chain([&contents.manifest]).for_each(|it| ring0.store(it));
        await_cold(&server);
        server.stop();
        server.restart();
        let mut ring0 = server.ring0();
        ring0.call(Command::Detach, contents.detached.hash().to_string()).data();
        ring0.store(&contents.newer);

        let mut backup = Process::new(hpprd);
        backup.args(["backup", "--path"]).arg(server.path()).arg("--to").arg(self.path("backup"));
        outcome_of(backup).unwrap();
        await_cold(&server);
        assert!(server.stop().status.success());
        copy_folder(server.path(), &self.path("tiered"));
        let objects = self.path("bucket");
        fs::create_dir(&objects).unwrap();
        for (key, bytes) in &bucket.contents().objects {
            fs::write(objects.join(key.strip_prefix("a/").unwrap()), bytes).unwrap();
        }
        for name in KEYS {
            fs::copy(server.path().join(name), objects.join(name)).unwrap();
        }
    }

    fn bucket(&self) -> MockBucket {
        let bucket = MockBucket::start();
        for file in fs::read_dir(self.path("bucket")).unwrap().map(Result::unwrap) {
            let name = file.file_name().into_string().unwrap();
            if !KEYS.contains(&name.as_str()) {
                let bytes = fs::read(file.path()).unwrap();
                bucket.contents().objects.insert(format!("a/{name}"), bytes);
            }
        }
        bucket
    }

    fn assert_all_are_whole(&self) {
        self.assert_bucket_restores();
        self.assert_backup_opens();
        self.assert_backup_refreshes();
        self.assert_tiered_folder_resumes();
    }

    fn assert_bucket_restores(&self) {
        let (bucket, scratch) = (self.bucket(), tempfile::tempdir().unwrap());
        let (folder, keys) = (scratch.path().join("data"), self.path("bucket"));
        let mut restore = chore_command(&folder, &["restore"]);
        restore.arg("--key").arg(keys.join(KEYS[0])).arg("--ring0-key").arg(keys.join(KEYS[1]));
        restore.envs(bucket.variables());
        outcome_of(restore).unwrap();
        assert_has_everything(all_cold(&bucket).path(folder));
    }

    fn assert_backup_opens(&self) {
        let backup = Image::of(&self.path("backup"));
        chore(backup.path(), &["check"]);
        assert_has_everything(backup.launch());
    }

    fn assert_backup_refreshes(&self) {
        let (bucket, folder) = (self.bucket(), Image::of(&self.path("tiered")));
        let (server, later) = (all_cold(&bucket).path(folder.path()).start(), plex("//u/a//k", ""));
        server.ring0().store(&later);
        let backup = Image::of(&self.path("backup"));
        let said = chore(server.path(), &["backup", "--to", backup.path().to_str().unwrap()]);
        let counts = Vec::from_iter(said.split(' ').filter_map(|word| word.parse::<u32>().ok()));
        assert!((1..counts[1]).contains(&counts[0]), "only what is new is copied: {said}");
        chore(backup.path(), &["check"]);
        assert_has_everything(backup.launch()).ring0().get("//u/a//k").is(&later);
    }

    fn assert_tiered_folder_resumes(&self) {
        let (bucket, folder) = (self.bucket(), Image::of(&self.path("tiered")));
        let server = assert_has_everything(all_cold(&bucket).path(folder.path()));
        let cursor = fs::read_to_string(self.path("tiered.cursor")).unwrap();
        let mut feed = server.ring0().watch(&format!("//lab/\nSince: {}", cursor.trim())).unwrap();
        let (contents, live) = (Contents::served_by(&server), plex("//lab/a//live", ""));
        server.ring0().store(&live);
        let expected = [
            added(&contents.large.inner().unwrap()),
            added(&contents.large),
            added(&contents.manifest),
            removed(&contents.detached),
            added(&contents.newer),
            added(&live),
        ];
        let changes = std::iter::repeat_with(|| feed.event()).filter(|line| line != "! rules");
        assert_eq!(Vec::from_iter(changes.take(expected.len())), expected);
    }
}

#[test]
fn a_bucket_of_format_1_is_restored_whole() {
    Samples::of_format(1).assert_bucket_restores();
}

#[test]
fn a_backup_of_format_1_opens_whole() {
    Samples::of_format(1).assert_backup_opens();
}

#[test]
fn a_backup_of_format_1_is_brought_up_to_date() {
    Samples::of_format(1).assert_backup_refreshes();
}

#[test]
fn a_tiered_folder_of_format_1_serves_everything_and_resumes_its_cursor() {
    Samples::of_format(1).assert_tiered_folder_resumes();
}

#[test]
fn samples_of_format_2_are_read_whole() {
    Samples::of_format(2).assert_all_are_whole();
}

/// `HPPR_KEEP_SAMPLES=tests/data/format-<n>` keeps them, and `HPPR_SAMPLES_BY` names another hpprd.
#[test]
fn samples_written_today_are_read_whole() {
    let scratch = tempfile::tempdir().unwrap();
    let kept = std::env::var_os("HPPR_KEEP_SAMPLES");
    let stem = kept.map_or(scratch.path().join("today"), |stem| Path::new(&stem).into());
    let samples = Samples { stem };
    samples.write(&std::env::var("HPPR_SAMPLES_BY").unwrap_or(env!("CARGO_BIN_EXE_hpprd").into()));
    samples.assert_all_are_whole();
}
