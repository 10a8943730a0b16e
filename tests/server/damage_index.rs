//! A damaged index is rebuilt.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use hppr::packet::Packet;
use hppr::wire::Command;
use hppr::wire::RefusalKind::NotFound;
use rustix::process::Signal;

use crate::damage_tools::{Image, edit, launch};
use crate::support::{Server, by_hash, plex, version};

const PAGE: usize = 4096;

struct Scene {
    image: Image,
    /// The first is detached.
    packets: Vec<Packet>,
    tips: Vec<String>,
}

impl Scene {
    /// Several stops, so that the index has branches, big values and free pages.
    fn new() -> Self {
        let mut server = launch().start();
        let mut packets: Vec<_> =
            (0..60).map(|n| plex(&format!("//u/{}//{n}", n % 7), "")).collect();
        let long = vec!["k".repeat(120); 8].join("/");
        packets.push(plex(&format!("//u/{long}//{long}"), ""));
        for batch in packets.chunks(21) {
            let mut session = server.ring0();
            batch.iter().for_each(|packet| session.store(packet));
            server.stop();
            server.restart();
            assert!(!server.stderr().contains("rebuilt"), "{}", server.stderr());
        }
        server.ring0().call(Command::Detach, packets[0].hash().to_string()).data();
        let tips = server.ring0().tips("//").rows();
        server.stop();
        Self { image: Image::of(server.path()), packets, tips }
    }

    #[track_caller]
    fn assert_right(&self, server: &Server) {
        let mut session = server.unix().login(server.ring0_identity());
        assert_eq!(session.tips("//").rows(), self.tips);
        session.get(&version(&self.packets[0])).error(NotFound);
        self.packets[1..].iter().for_each(|packet| session.get(&version(packet)).is(packet));
        session.get(&by_hash(&self.packets[0])).is(&self.packets[0]);
    }
}

#[test]
fn random_damage_never_crashes_the_server_or_changes_an_answer() {
    let (scene, mut rebuilt) = (Scene::new(), 0);
    assert_eq!(scene.image.check().len(), 0);
    let rounds = std::env::var("HPPR_DAMAGE_ROUNDS").map_or(48, |text| text.parse().unwrap());
    for seed in 0..rounds {
        println!("seed {seed}");
        let (image, mut random) = (scene.image.copy(true), fastrand::Rng::with_seed(seed));
        let files = index_files(&image);
        let is_paged = |name: &&String| *name != "STATE";
        let name = random.choice(Vec::from_iter(files.iter().filter(is_paged))).unwrap();
        edit(&image.path().join("index").join(name), |bytes| {
            let [page, other] = [(); 2].map(|()| random.usize(..bytes.len() / PAGE) * PAGE);
            let bit = 1 << random.u8(..8);
            match seed % 6 {
                0 => bytes.truncate(page + random.usize(..2) * random.usize(..PAGE)),
                1 => bytes[page + random.usize(..PAGE)] ^= bit,
                2 => bytes[page + random.usize(..32)] ^= bit,
                3 => bytes[page.min(PAGE) + random.usize(..152)] ^= bit,
                4 => random.fill(&mut bytes[page + other % 7 * 512..][..512]),
                _ => bytes.copy_within(other..other + PAGE, page),
            }
        });
        // A start reads only the filters of the runs, and a check all of them.
        if name.ends_with(".run") {
            image.check();
        }
        let mut server = image.launch().start();
        scene.assert_right(&server);
        server.ring0().store(&plex("//u/new//k", ""));
        let exit = server.stop();
        assert!(exit.status.success(), "{exit:?}");
        rebuilt += u64::from(exit.stderr.contains("is rebuilt"));
        assert_eq!(image.check(), [[""; 0]; 0]);
    }
    println!("{rebuilt} of {rounds} were rebuilt");
    assert!(rebuilt > rounds / 3, "the damage hit too little");
}

fn index_files(image: &Image) -> Vec<String> {
    let names = fs::read_dir(image.path().join("index")).unwrap();
    let mut names = Vec::from_iter(names.map(|it| it.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}

/// Flips a bit in each entry that names `packet`, and gives the file.
fn damage_entries(image: &Image, packet: &Packet) -> String {
    let digest = packet.hash().digest;
    let damage = |name: &String| {
        let path = image.path().join(name);
        let (bytes, file) =
            (fs::read(&path).unwrap(), File::options().write(true).open(path).unwrap());
        let places = memchr::memmem::find_iter(&bytes, &digest[4..]).map(|at| at + 29);
        places.map(|at| file.write_all_at(&[bytes[at] ^ 1], at as u64).unwrap()).count() > 0
    };
    index_files(image).iter().map(|name| format!("index/{name}")).find(damage).unwrap()
}

/// Flips a bit in the first page of each run.
fn damage_runs(image: &Image) {
    for name in index_files(image).iter().filter(|name| name.ends_with(".run")) {
        let path = image.path().join("index").join(name);
        let (bytes, file) =
            (fs::read(&path).unwrap(), File::options().write(true).open(path).unwrap());
        file.write_all_at(&[bytes[9] ^ 1], 9).unwrap();
    }
}

#[test]
fn check_lists_a_damaged_index_and_has_it_rebuilt() {
    let scene = Scene::new();
    let name = damage_entries(&scene.image, &scene.packets[5]);
    assert_eq!(scene.image.check()[0][..2], ["damaged", name.as_str()]);
    assert!(scene.image.path().join("index/DAMAGED").exists());
    scene.assert_right(&scene.image.launch().start());
    assert_eq!(scene.image.check().len(), 0);
}

#[test]
fn damage_under_a_running_server_ends_it_and_only_that_has_the_index_rebuilt() {
    let scene = Scene::new();
    for harm in ["checksum", "run", "truncation", "abort", "segfault"] {
        let image = scene.image.copy(true);
        let mut server =
            image.launch().under(&["sh", "-c", "ulimit -c 0; exec \"$@\"", "sh"]).start();
        let mut session = server.ring0();
        let address = if harm == "run" { by_hash } else { version }(&scene.packets[5]);
        let request = session.request(Command::Get, address);
        match harm {
            "checksum" => drop(damage_entries(&image, &scene.packets[5])),
            "run" => damage_runs(&image),
            "truncation" => {
                drop(File::create(image.path().join(damage_entries(&image, &scene.packets[5]))))
            }
            "abort" => server.signal(Signal::ABORT),
            _ => server.signal(Signal::SEGV),
        }
        let is_damaged = matches!(harm, "checksum" | "run" | "truncation");
        if is_damaged {
            // The server's own work may meet the damage first.
            let _ = session.stream.write_all(&request);
            assert_eq!(session.try_receive(), None, "{harm}");
        }
        assert!(!server.wait().status.success(), "{harm}");
        assert_eq!(image.path().join("index/DAMAGED").exists(), is_damaged, "{harm}");
        server.restart();
        assert_eq!(server.stderr().contains("is rebuilt"), is_damaged, "{harm}");
        scene.assert_right(&server);
    }
}

#[test]
fn a_file_that_is_missing_or_from_an_earlier_time_has_the_index_rebuilt() {
    let scene = Scene::new();
    let later = scene.image.copy(true);
    let mut server = later.launch().start();
    (0..20).for_each(|n| server.ring0().store(&plex(&format!("//u/0//{n}"), "")));
    server.stop();
    for name in index_files(&scene.image).into_iter().filter(|name| name != "STATE") {
        let image = scene.image.copy(true);
        fs::remove_file(image.path().join("index").join(&name)).unwrap();
        let server = image.launch().start();
        assert!(server.stderr().contains("is rebuilt"), "{name}");
        scene.assert_right(&server);
    }
    let names = "index/names-0.mdb";
    fs::copy(scene.image.path().join(names), later.path().join(names)).unwrap();
    let server = later.launch().start();
    assert!(server.stderr().contains("is rebuilt"));
    server.ring0().get("//u/0//19").packet();
}
