//! What the store needs of a bucket, and the names of its objects.

use std::fmt::Debug;
use std::io;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;

use crate::store::catalog::{CATALOG_FILE, Catalog, Segment};

/// Cloudflare R2 takes one write a second to an object.
pub(super) const WRITE_GAP: Duration = Duration::from_millis(1050);

/// The objects under one prefix. A request takes a bounded time, and all but
/// [`Self::read_async`] block, so no shard makes one.
pub(crate) trait Bucket: Debug + Send + Sync {
    /// The object and its entity tag.
    fn get(&self, name: &str) -> io::Result<Option<(Bytes, String)>>;
    fn read(&self, name: &str, range: Range<u64>) -> io::Result<Bytes>;
    /// False if the object's tag is not `tag`. No tag stands for no object.
    fn put_if(&self, name: &str, bytes: Bytes, tag: Option<&str>) -> io::Result<bool>;
    /// Writes `len` bytes, which `part` gives range by range.
    fn put(
        &self,
        name: &str,
        len: u64,
        part: &mut dyn FnMut(Range<u64>) -> io::Result<Bytes>,
    ) -> io::Result<()>;
    /// The names that begin with `start`, without those under a further prefix.
    fn list(&self, start: &str) -> io::Result<Vec<String>>;
    /// An object that is missing counts as deleted.
    fn delete(&self, name: &str) -> io::Result<()>;

    /// The least time between two writes of the catalog.
    fn write_gap(&self) -> Duration {
        WRITE_GAP
    }

    /// [`Self::get`] for each name, side by side where that is faster.
    fn get_all(&self, names: &[String]) -> io::Result<Vec<Option<Bytes>>> {
        names.iter().map(|name| Ok(self.get(name)?.map(|found| found.0))).collect()
    }
    fn delete_all(&self, names: &[String]) -> io::Result<()> {
        names.iter().try_for_each(|name| self.delete(name))
    }

    /// Starts a task on the bucket's runtime, whose one thread it must not hold up.
    fn spawn(&self, task: BoxFuture<'static, ()>);
    /// Runs such a task's blocking work on another thread.
    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()>;
    /// [`Self::read`], for such a task.
    fn read_async<'a>(
        &'a self,
        name: &'a str,
        range: Range<u64>,
    ) -> BoxFuture<'a, io::Result<Bytes>>;
}

/// Where a bucket is, and how to be let in.
#[cfg_attr(not(feature = "object-store"), expect(dead_code))]
pub(crate) struct BucketAddress<'a> {
    pub(crate) url: &'a str,
    pub(crate) endpoint: Option<&'a str>,
    pub(crate) may_ask_for_keys: bool,
}

/// The salt keeps two servers' segments apart, even if both have one id. The end keeps a segment
/// that was cut apart from the longer one that its writer may still upload.
pub(super) fn object_name(id: u32, segment: &Segment, extension: &str) -> String {
    let end = segment.end.filter(|_| segment.is_cut).map(|end| format!("-{end}"));
    format!("{id:010}-{}{}.{extension}", segment.salt.replace('~', "-"), end.unwrap_or_default())
}

pub(super) fn object_names(id: u32, segment: &Segment) -> [String; 2] {
    ["seg", "stub"].map(|extension| object_name(id, segment, extension))
}

/// The bucket's catalog and its entity tag.
pub(in crate::store) fn read_catalog(bucket: &dyn Bucket) -> io::Result<Option<(Catalog, String)>> {
    let Some((bytes, tag)) = bucket.get(CATALOG_FILE)? else { return Ok(None) };
    let catalog = Catalog::valid_copies(&bytes).into_iter().find(|it| it.published.is_some());
    Ok(Some((catalog.ok_or_else(|| io::Error::other("its MANIFEST is damaged"))?, tag)))
}
