//! A shard goes on while the disk is slow.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_lite::future::block_on;

use super::disk::{Disk, DiskFile, IoFuture, LocalDisk};
use super::index::IndexFolder;
use super::{Log, Options, Put, Reader, Store, Write};
use crate::packet::Packet;
use crate::runtime::{Notifier, on_shard, spawn, start_shard};

/// What the test holds up, until it lets go.
#[derive(Default)]
struct Gate {
    is_shut: AtomicBool,
    waiting_count: AtomicUsize,
    changed: Notifier,
}

impl Gate {
    fn set(&self, is_shut: bool) {
        self.is_shut.store(is_shut, SeqCst);
        self.changed.notify();
    }

    fn is_open(&self) -> Option<()> {
        (!self.is_shut.load(SeqCst)).then_some(())
    }

    fn note_waiter(&self) {
        self.waiting_count.fetch_add(usize::from(self.is_shut.load(SeqCst)), SeqCst);
        self.changed.notify();
    }

    async fn has_waiter(&self) -> bool {
        let has_waiter = || (self.waiting_count.load(SeqCst) > 0).then_some(());
        self.changed.wait_until(deadline(), has_waiter).await.is_some()
    }
}

fn deadline() -> Instant {
    Instant::now() + Duration::from_secs(60)
}

#[derive(Default)]
struct Gates {
    /// While it is shut, nothing is in the page cache.
    reading: Gate,
    closing: Gate,
}

struct Slow<T>(T, Arc<Gates>);

impl Disk for Slow<LocalDisk> {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(Slow(self.0.open(name)?, self.1.clone())))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(Slow(self.0.create(name)?, self.1.clone())))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.remove(name)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.0.list()
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }

    fn free_bytes(&self) -> io::Result<u64> {
        self.0.free_bytes()
    }
}

impl DiskFile for Slow<Arc<dyn DiskFile>> {
    fn len(&self) -> io::Result<u64> {
        self.0.len()
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        assert!(!on_shard(), "a shard makes a read that can wait");
        self.0.read(buffer, offset)
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.0.write(bytes, offset)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let gate = &self.1.closing;
        gate.note_waiter();
        gate.changed.block_until(deadline(), || gate.is_open()).unwrap();
        self.0.truncate(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }

    fn read_async<'a>(&'a self, buffer: &'a mut [u8], offset: u64) -> IoFuture<'a> {
        self.0.read_async(buffer, offset)
    }

    fn read_up_to(&self, buffer: &mut [u8], offset: u64, may_wait: bool) -> io::Result<usize> {
        assert!(!(may_wait && on_shard()), "a shard makes a read that can wait");
        self.1.reading.is_open().ok_or(io::ErrorKind::WouldBlock)?;
        self.0.read_up_to(buffer, offset, true)
    }

    fn load(&self, _offset: u64, _len: usize) -> IoFuture<'_> {
        let gate = &self.1.reading;
        gate.note_waiter();
        Box::pin(gate.changed.wait(|| gate.is_open().map(Ok)))
    }

    fn write_durably(&self, pieces: Vec<Bytes>, offset: u64) -> IoFuture<'_> {
        self.0.write_durably(pieces, offset)
    }
}

fn put(blob: &Packet) -> Write {
    Write::Put(Put::new(&blob.head(), blob.bytes().clone()))
}

/// Runs `test` on a shard, with a store that has saved `blobs`.
fn on_slow_disk<F: Future<Output = ()>>(
    blobs: &[Packet],
    test: impl FnOnce(Arc<Store>, Arc<Gates>) -> F + Send + 'static,
) {
    let (folder, gates) = (tempfile::tempdir().unwrap(), Arc::<Gates>::default());
    let disk = Arc::new(Slow(LocalDisk(folder.path().into()), gates.clone()));
    let index = IndexFolder { disk: disk.clone(), path: folder.path().into() };
    let options = Options { segment_bytes: 4096, reserve_bytes: 0, ..Options::default() };
    let store = Store::open(disk, &index, options).unwrap();
    let mut log = Log::mixed(store.clone());
    blobs.iter().for_each(|blob| drop(block_on(log.write(&[&put(blob)]))));
    block_on(log.close());
    store.save_index().unwrap();
    let (report, ended) = mpsc::channel();
    let run = async move || {
        test(store, gates).await;
        report.send(()).unwrap();
    };
    let shard = start_shard("slow-disk".into(), None, run).unwrap();
    ended.recv_timeout(Duration::from_secs(120)).unwrap();
    shard.join().unwrap();
}

#[test]
fn a_look_up_that_misses_the_page_cache_holds_up_no_other() {
    let [hot, cold, new] =
        ["hot", "cold", "new"].map(|data| Packet::blob(data.as_bytes()).unwrap());
    on_slow_disk(&[hot.clone(), cold.clone()], async move |store, gates| {
        let reader = std::rc::Rc::new(Reader::new(
            store.clone(),
            crate::store::CacheRoom::new(1 << 20, 1),
            Default::default(),
        ));
        reader.get(hot.hash()).await.unwrap().unwrap();
        gates.reading.set(true);
        let (its_reader, hash) = (reader.clone(), cold.hash());
        let waiting = spawn(async move { its_reader.get(hash).await });
        assert!(gates.reading.has_waiter().await);
        assert_eq!(reader.get(hot.hash()).await.unwrap().unwrap().bytes, hot.bytes());
        // A new packet reads no page for its hash.
        Log::of_partition(store, 0).write(&[&put(&new)]).await.remove(0).unwrap();
        gates.reading.set(false);
        assert_eq!(waiting.await.unwrap().unwrap().bytes, cold.bytes());
    });
}

#[test]
fn writes_go_on_while_a_segment_closes() {
    on_slow_disk(&[], async |store, gates| {
        let mut log = Log::of_partition(store.clone(), 0);
        let mut write = async |data: &[u8]| {
            log.write(&[&put(&Packet::blob(data).unwrap())]).await.remove(0).unwrap();
        };
        gates.closing.set(true);
        write(&[1; 5000]).await;
        write(b"begins the next segment").await;
        assert!(gates.closing.has_waiter().await);
        write(b"comes while the first one closes").await;
        gates.closing.set(false);
        log.close().await;
        let ends =
            Vec::from_iter(store.segments.catalog().segments.values().map(|it| it.end.is_some()));
        assert_eq!(ends, [true; 2]);
    });
}
