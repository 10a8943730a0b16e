//! A write that meets a run at each of its steps.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures_lite::future::block_on;

use super::Collector;
use crate::packet::Packet;
use crate::store::{Folder, Log, Options, Put, Reader, Write};

#[test]
fn a_blob_that_is_found_under_a_pin_stays() {
    let blob = Packet::blob(&[7; 70_000]).unwrap();
    let (mut found_count, mut missed_count) = (0, 0);
    for pinned_at in 0..8 {
        let folder = tempfile::tempdir().unwrap();
        let store = Folder::open(folder.path()).unwrap().open_store(Options::default()).unwrap();
        let mut log = Log::of_partition(store.clone(), 0);
        block_on(log.write(&[&Write::Put(Put::new(&blob.head(), blob.bytes().clone()))]));
        block_on(log.close());

        let (steps, pinned) = (Cell::new(0), RefCell::new(None));
        let pin_and_look = || {
            let pin = store.pin(vec![blob.hash()]);
            (pin, store.view().unwrap().state(blob.hash()).unwrap().is_some())
        };
        // A run asks whether it is cancelled before each pass over a segment.
        let at_each_step = || {
            if steps.replace(steps.get() + 1) == pinned_at {
                pinned.replace(Some(pin_and_look()));
            }
            false
        };
        Collector::new(&store, false, &|| {}, &at_each_step).collect(Duration::ZERO).unwrap();
        let (_pin, was_found) = pinned.take().unwrap_or_else(pin_and_look);
        let is_there = block_on(
            Reader::new(store.clone(), crate::store::CacheRoom::new(0, 1), Default::default())
                .is_intact(blob.hash()),
        )
        .unwrap();
        assert_eq!(is_there, was_found, "pinned at step {pinned_at}");
        *(if was_found { &mut found_count } else { &mut missed_count }) += 1;
    }
    assert!(found_count >= 4 && missed_count > 0, "{found_count} {missed_count}");
}
