//! The index against plain maps, through saves, merges and restarts.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_lite::future::block_on;

use super::{Ids, Walk};
use crate::packet::{Packet, PlexBuilder, Prefix, Tai};
use crate::store::{Folder, Log, Options, Put, Reader, Store, Write};

fn plex(coordinate: &str, data: &str) -> Packet {
    PlexBuilder::new(coordinate.parse().unwrap())
        .tai(Tai::from_nanos(1))
        .build(data.as_bytes())
        .unwrap()
}

fn put(packet: &Packet) -> Write {
    let mut put = Put::new(&packet.head(), packet.bytes().clone());
    put.may_reindex = true;
    Write::Put(put)
}

fn write(store: &Arc<Store>, writes: &[Write]) {
    let mut log = Log::mixed(store.clone());
    for outcome in block_on(log.write(&Vec::from_iter(writes))) {
        outcome.unwrap();
    }
    log.settle();
    block_on(log.close());
}

fn save_and_merge(store: &Store) {
    store.index.save_all().unwrap();
    while store.index.merge_once(&|_| true).unwrap() {}
}

#[test]
fn digests_with_one_fingerprint_are_all_found() {
    let folder = tempfile::tempdir().unwrap();
    let ids = Some(Ids { secret: [7; 16], fingerprint_bits: 2 });
    let options = Options { ids, partition_count: 3, ..Options::default() };
    let store = Folder::open(folder.path()).unwrap().open_store(options).unwrap();
    let packets = Vec::from_iter((0..130).map(|n| plex(&format!("//g/a//{n}"), &n.to_string())));
    let (stored, absent) = packets.split_at(120);
    for batch in stored.chunks(10) {
        write(&store, &Vec::from_iter(batch.iter().map(put)));
        save_and_merge(&store);
    }
    let reader = Reader::new(store.clone(), crate::store::CacheRoom::new(0, 1), Default::default());
    let get = |packet: &Packet| block_on(reader.get(packet.hash())).unwrap().map(|it| it.bytes);
    for packet in stored.iter().flat_map(|plex| [plex.clone(), plex.inner().unwrap()]) {
        assert_eq!(get(&packet).as_ref(), Some(packet.bytes()));
    }
    assert!(absent.iter().all(|packet| get(packet).is_none()));
}

#[test]
fn a_blob_in_many_records_keeps_few_places() {
    let folder = tempfile::tempdir().unwrap();
    let store = Folder::open(folder.path()).unwrap().open_store(Options::default()).unwrap();
    for number in 0..64 {
        write(&store, &[put(&plex(&format!("//g/a//{number}"), "same"))]);
        save_and_merge(&store);
    }
    let holders = store.view().unwrap().holders(Packet::blob(b"same").unwrap().hash()).unwrap();
    assert!((1..20).contains(&holders.all.len()), "{}", holders.all.len());
    assert!(store.index.runs.current.load().len() < 10);
}

#[test]
fn names_list_as_a_sorted_set_does_with_any_number_of_partitions() {
    for partition_count in [1, 5] {
        let (folder, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(3));
        let options = Options { partition_count, ..Options::default() };
        let open = || Folder::open(folder.path()).unwrap().open_store(options.clone()).unwrap();
        let (mut store, mut expected) = (open(), BTreeSet::new());
        for round in 0..12 {
            let mut name = || {
                let rows =
                    ["a", "a-", "a.b", "b", "é"].map(|row| format!("{row}{}", rng.u32(..12)));
                let key =
                    Vec::from_iter((0..rng.usize(1..4)).map(|_| rows[rng.usize(..5)].as_str()));
                format!("//g{}/api//{}", rng.u32(..2), key.join("/"))
            };
            let names = BTreeSet::from_iter((0..900).map(|_| name()));
            let mut writes = Vec::new();
            for packet in names.iter().map(|name| plex(name, "")) {
                let version = packet.head().version().unwrap();
                if expected.remove(&version.to_string()) {
                    writes.push(Write::Detach { version, plex: packet.hash(), is_alone: false });
                } else {
                    expected.insert(version.to_string());
                    writes.push(put(&packet));
                }
            }
            write(&store, &writes);
            if round % 3 > 0 {
                save_and_merge(&store);
            }
            if round % 4 == 3 {
                drop(store);
                store = open();
            }
            let (view, mut walk) = (store.view().unwrap(), Walk::new(Prefix::root(), true));
            let steps = std::iter::from_fn(|| (!walk.is_done()).then(|| walk.step(&view).unwrap()));
            assert!(steps.flatten().eq(expected.iter().cloned()), "round {round}");
            let row_of = |row: &String| {
                Some(row.strip_prefix("//g0/api//")?.split_inclusive('/').next()?.to_owned())
            };
            let next = |after: &str| view.next_child("//g0/api//", after).unwrap();
            let rows = std::iter::successors(next(""), |row| next(row));
            assert!(
                rows.eq(BTreeSet::from_iter(expected.iter().filter_map(row_of))),
                "round {round}"
            );
        }
    }
}

/// Runs itself again as a child, in which a change fails half way.
#[test]
fn a_batch_that_cannot_be_applied_ends_the_server_without_a_rebuild() {
    if let Some(path) = std::env::var_os("HPPR_TEST_FOLDER") {
        let store = Folder::open(path.as_ref()).unwrap().open_store(Options::default()).unwrap();
        return drop(store.index.change_partition(0, |_| Err(std::io::Error::other("EIO").into())));
    }
    let folder = tempfile::tempdir().unwrap();
    let mut child = std::process::Command::new(std::env::current_exe().unwrap());
    child.arg("a_batch_that_cannot_be_applied").env("HPPR_TEST_FOLDER", folder.path());
    assert_eq!(child.output().unwrap().status.code(), Some(1));
    assert!(!folder.path().join("index/DAMAGED").exists());
}
