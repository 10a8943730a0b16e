use std::collections::HashMap;
use std::fs;
use std::path::Path;

use fastrand::Rng;
use futures_lite::future::block_on;

use super::DiskCache;
use crate::edge::cache::era::Era;
use crate::edge::cache::key::Key;

const LIMIT: u64 = 1 << 20;
const ERA: Era = Era(2);

fn key(number: u32) -> Key {
    Key(*blake3::hash(&number.to_le_bytes()).as_bytes().first_chunk().unwrap())
}

fn open(folder: &Path) -> DiskCache {
    DiskCache::open::<()>(folder.into(), LIMIT).unwrap().0
}

fn upkeep(disk: &DiskCache) {
    while disk.evict_one(&|_| {}) {}
    disk.write_tombstones(&|_| {});
}

fn put(disk: &DiskCache, number: u32, body: &[u8]) {
    disk.append(key(number), ERA, body, || true).unwrap().commit();
    upkeep(disk);
}

/// What it has and vouches for.
fn get(disk: &DiskCache, number: u32) -> Option<Vec<u8>> {
    let slot = disk.find(key(number)).filter(|slot| slot.era == ERA)?;
    disk.note_hit(key(number));
    block_on(disk.read(key(number), slot)).map(Vec::from)
}

fn read_through(disk: &DiskCache, number: u32) -> bool {
    get(disk, number).is_some() || {
        put(disk, number, &[7; 1000]);
        false
    }
}

fn files(folder: &Path) -> Vec<(std::path::PathBuf, u64)> {
    let file = |entry: std::io::Result<fs::DirEntry>| {
        let entry = entry.unwrap();
        (entry.path(), entry.metadata().unwrap().len())
    };
    let mut files = Vec::from_iter(fs::read_dir(folder).unwrap().map(file));
    files.sort();
    files
}

#[test]
fn a_scan_leaves_what_is_read_again_and_the_files_stay_in_the_limit() {
    let folder = tempfile::tempdir().unwrap();
    let disk = open(folder.path());
    assert_eq!((0..500).chain(0..500).filter(|&number| read_through(&disk, number)).count(), 500);
    for number in 1000..11_000 {
        assert!(!read_through(&disk, number));
        if number % 10 == 0 {
            let bytes: u64 =
                files(folder.path()).iter().map(|it| it.1.next_multiple_of(4096)).sum();
            assert!(bytes + 4096 <= LIMIT, "{bytes}");
        }
    }
    assert_eq!((0..500).filter(|&number| read_through(&disk, number)).count(), 500);
}

#[test]
fn a_record_that_is_not_committed_never_comes_back() {
    let folder = tempfile::tempdir().unwrap();
    let disk = open(folder.path());
    put(&disk, 1, b"kept");
    drop(disk.append(key(2), ERA, b"overtaken", || true).unwrap());
    upkeep(&disk);
    disk.save_checkpoint(&()).unwrap();
    let disk = open(folder.path());
    assert_eq!([get(&disk, 1), get(&disk, 2)], [Some(b"kept".into()), None]);
}

/// Damage may cost anything, but what was replaced or removed before a checkpoint stays so.
#[test]
fn no_damage_brings_an_old_record_back() {
    let mut kept_count = 0;
    for seed in 0..12 {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), Rng::with_seed(seed));
        let mut model = HashMap::new();
        for life in 0..12 {
            let disk = open(folder.path());
            for number in 0..400 {
                if let Some(found) = get(&disk, number) {
                    assert_eq!(Some(&found), model.get(&number), "seed {seed}, life {life}");
                    kept_count += 1;
                }
            }
            for _ in 0..random.usize(..300) {
                let number = random.u32(..400);
                if random.u8(..4) == 0 {
                    disk.remove(key(number));
                    model.remove(&number);
                } else {
                    let body = vec![random.u8(..); random.usize(1..6000)];
                    put(&disk, number, &body);
                    model.insert(number, body);
                }
            }
            upkeep(&disk);
            disk.save_checkpoint(&()).unwrap();
            let mut segments = files(folder.path());
            segments.retain(|(path, len)| *len > 0 && !path.ends_with("CHECKPOINT-1"));
            let Some((path, len)) =
                random.choice(segments.iter().chain(segments.last()).collect::<Vec<_>>())
            else {
                continue;
            };
            let (mut bytes, at) = (fs::read(path).unwrap(), random.u64(..*len) as usize);
            match random.u8(..5) {
                0 => fs::remove_file(path).unwrap(),
                1 => fs::write(path, &bytes[..at]).unwrap(),
                2 => {
                    bytes[at..].iter_mut().take(5000).for_each(|byte| *byte = 0);
                    fs::write(path, bytes).unwrap();
                }
                _ => {}
            }
        }
    }
    assert!(kept_count > 5000, "{kept_count}");
}
