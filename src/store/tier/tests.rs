//! Cold reads, on a bucket whose tasks run only when the test says so.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures_lite::future::{block_on, poll_once};
use futures_util::future::BoxFuture;

use super::{Bucket, Cold, TierOptions};
use crate::runtime::lock;
use crate::store::StoreError;
use crate::store::disk::LocalDisk;
use crate::store::record::Location;

#[derive(Default)]
struct FakeBucket(Mutex<Vec<BoxFuture<'static, ()>>>);

fn bytes_at(range: Range<u64>) -> Vec<u8> {
    range.map(|offset| (offset % 251) as u8).collect()
}

fn location(offset: u32, len: u32) -> Location {
    let crc = crc32c::crc32c(&bytes_at(offset.into()..(offset + len).into()));
    Location { segment: 1, offset, len, crc }
}

impl FakeBucket {
    /// Gives the number of tasks.
    fn run_tasks(&self) -> usize {
        let tasks = std::mem::take(&mut *lock(&self.0));
        let count = tasks.len();
        tasks.into_iter().for_each(block_on);
        count
    }
}

impl std::fmt::Debug for FakeBucket {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("FakeBucket")
    }
}

impl Bucket for FakeBucket {
    fn get(&self, _: &str) -> io::Result<Option<(Bytes, String)>> {
        unreachable!("it blocks")
    }
    fn read(&self, _: &str, _: Range<u64>) -> io::Result<Bytes> {
        unreachable!("it blocks")
    }
    fn put_if(&self, _: &str, _: Bytes, _: Option<&str>) -> io::Result<bool> {
        unreachable!("it blocks")
    }
    fn put(
        &self,
        _: &str,
        _: u64,
        _: &mut dyn FnMut(Range<u64>) -> io::Result<Bytes>,
    ) -> io::Result<()> {
        unreachable!("it blocks")
    }
    fn list(&self, _: &str) -> io::Result<Vec<String>> {
        unreachable!("it blocks")
    }
    fn delete(&self, _: &str) -> io::Result<()> {
        unreachable!("it blocks")
    }
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        lock(&self.0).push(task);
    }
    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        Box::pin(async { work() })
    }
    fn read_async(&self, _: &str, range: Range<u64>) -> BoxFuture<'_, io::Result<Bytes>> {
        Box::pin(async { Ok(bytes_at(range).into()) })
    }
}

fn start() -> (Arc<Cold>, Arc<FakeBucket>, tempfile::TempDir) {
    let (bucket, folder) = (Arc::new(FakeBucket::default()), tempfile::tempdir().unwrap());
    let options = TierOptions {
        bucket: bucket.clone(),
        local_bytes: None,
        segment_age: Duration::ZERO,
        failover: None,
    };
    (Cold::new(Arc::new(LocalDisk(folder.path().into())), &options, 0), bucket, folder)
}

#[test]
fn cold_reads_share_fetches_and_keep_their_bounds() {
    let (cold, bucket, _folder) = start();
    // The second round shows that the first gave everything back.
    for len in [10, 11] {
        let fetch = |offset| Box::pin(cold.fetch(location(offset, len), "object"));
        let mut reads: Vec<_> = (0..4096).chain(0..100).map(fetch).collect();
        assert!(reads.iter_mut().all(|read| block_on(poll_once(read)).is_none()));
        assert!(matches!(block_on(poll_once(fetch(4096))), Some(Err(StoreError::ColdBusy))));
        assert_eq!(bucket.run_tasks(), 32);
        assert!(
            reads.iter_mut().all(|read| matches!(block_on(poll_once(read)), Some(Ok(Some(_)))))
        );
        assert!(matches!(block_on(poll_once(fetch(0))), Some(Ok(Some(_)))));
    }
    assert_eq!(cold.fetch_count(), 2 * 4096);
}

#[test]
fn a_cold_record_is_checked_and_leaves_no_file() {
    let (cold, bucket, folder) = start();
    let fetch = |location| {
        let mut read = Box::pin(cold.fetch(location, "object"));
        assert!(block_on(poll_once(&mut read)).is_none());
        bucket.run_tasks();
        block_on(poll_once(read)).unwrap().unwrap()
    };
    for len in [100, (4 << 20) + 100] {
        let (good, mut body) = (location(7, len), vec![0; len as usize]);
        fetch(good).unwrap().read(&mut body, 0).unwrap();
        assert!(body == bytes_at(7..7 + u64::from(len)));
        assert!(fetch(Location { crc: !good.crc, ..good }).is_none());
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}
