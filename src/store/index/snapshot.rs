//! One saved state of a partition's table, read from LMDB's file with reads that need not wait.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bytes::{Buf, Bytes};

use super::block::{self, Block};
use super::keys::{self, Key, Meta};
use super::pages::{self, BRANCH, LEAF, META_BYTES, MetaPage, Node, OVERFLOW, PAGE_HEAD, Tree};
use crate::store::StoreError;
use crate::store::cached::read_cached;
use crate::store::disk::DiskFile;

/// A change with every Seal that it could have is smaller.
const MAX_BLOCK_BYTES: u32 = 256 << 20;
const WARM_BLOCKS: usize = 8;

/// Where a block is.
pub(super) struct BlockRef {
    pub(super) bound: Key,
    pub(super) page: u64,
    len: u32,
}

/// A branch or leaf that has been checked.
struct Page {
    bytes: Vec<u8>,
    starts: Vec<u16>,
    /// A leaf has none.
    children: Box<[OnceLock<Box<Page>>]>,
}

impl Page {
    fn node(&self, start: u16) -> Node {
        Node::at(&self.bytes, start, self.children.is_empty()).expect("the page was checked")
    }

    fn key(&self, start: u16) -> &[u8] {
        &self.bytes[self.node(start).key]
    }
}

/// The keys that a page's parents allow it: from the first on, and below the second.
type Limits<'a> = (&'a [u8], Option<&'a [u8]>);

pub(super) struct Snapshot {
    file: Arc<dyn DiskFile>,
    page_bytes: usize,
    tree: Tree,
    root: OnceLock<Box<Page>>,
    /// How many more bytes of leaves may stay in memory. Branches are few, and always do.
    leaf_room: AtomicUsize,
    pub(super) meta: Meta,
}

impl Snapshot {
    /// The latest state. Nobody may be writing to the file.
    pub(super) fn latest(file: Arc<dyn DiskFile>, leaf_room: usize) -> Result<Self, StoreError> {
        let page = MetaPage::latest(|offset| read_cached(&file, offset, META_BYTES, true))?;
        let MetaPage { page_bytes, trees: [_, tree], .. } = page.ok_or(StoreError::IndexDamaged)?;
        let (root, meta) = Default::default();
        let (page_bytes, leaf_room) = (page_bytes as usize, leaf_room.into());
        let mut snapshot = Self { file, page_bytes, tree, root, leaf_room, meta };
        if tree.depth > 0 {
            let found = snapshot.find(keys::META, true, true)?.ok_or(StoreError::IndexDamaged)?;
            let block = snapshot.read(&found, true)?;
            let meta = block.seek(keys::META, true).and_then(|entry| Meta::decode(entry.1));
            snapshot.meta = meta.ok_or(StoreError::IndexDamaged)?;
        }
        Ok(snapshot)
    }

    /// A value of this length takes exactly one page.
    pub(super) fn block_bytes(&self) -> usize {
        self.page_bytes - PAGE_HEAD
    }

    fn read_pages(&self, number: u64, len: usize, may_wait: bool) -> Result<Vec<u8>, StoreError> {
        let offset = number.checked_mul(self.page_bytes as u64).filter(|&it| it < 1 << 62);
        read_cached(&self.file, offset.ok_or(StoreError::IndexDamaged)?, len, may_wait)
    }

    pub(super) fn read(&self, block: &BlockRef, may_wait: bool) -> Result<Block, StoreError> {
        let bytes = self.read_pages(block.page, PAGE_HEAD + block.len as usize, may_wait)?;
        if bytes.len() < PAGE_HEAD || !pages::is_page(&bytes, block.page, OVERFLOW) {
            return Err(StoreError::IndexDamaged);
        }
        let mut bytes = Bytes::from(bytes);
        bytes.advance(PAGE_HEAD);
        Block::parse(&block.bound, bytes).ok_or(StoreError::IndexDamaged)
    }

    /// Has the kernel begin to load the blocks of these keys, so that their reads overlap. It gives
    /// up if the first few are in the page cache.
    pub(super) fn read_ahead<'k>(
        &self,
        keys: impl Iterator<Item = &'k Key>,
    ) -> Result<(), StoreError> {
        let (mut last, mut warm_count) = (None::<BlockRef>, Some(0));
        for key in keys {
            if last.as_ref().is_some_and(|last| *key < last.bound) {
                continue;
            }
            last = self.find(key, true, true)?;
            let Some(offset) =
                last.as_ref().and_then(|it| it.page.checked_mul(self.page_bytes as u64))
            else {
                continue;
            };
            let is_warm = || self.file.read_up_to(&mut [0], offset, false).is_ok();
            warm_count = warm_count.filter(|_| is_warm()).map(|count| count + 1);
            match warm_count {
                Some(WARM_BLOCKS) => break,
                Some(_) => {}
                None => self.file.read_ahead(offset, self.page_bytes),
            }
        }
        Ok(())
    }

    /// Among the blocks of `key`'s space: the one that it belongs in, or going backwards the one
    /// before that.
    pub(super) fn find(
        &self,
        key: &[u8],
        forwards: bool,
        may_wait: bool,
    ) -> Result<Option<BlockRef>, StoreError> {
        if self.tree.depth == 0 {
            return Ok(None);
        }
        let search = Search { snapshot: self, key, forwards, may_wait };
        let found = search.below(&self.root, self.tree.root, 1, (&[], None))?;
        Ok(found.filter(|found| block::is_in_space(&found.bound, key[0])))
    }
}

struct Search<'a> {
    snapshot: &'a Snapshot,
    key: &'a [u8],
    forwards: bool,
    may_wait: bool,
}

impl Search<'_> {
    fn load(&self, number: u64, is_leaf: bool, limits: Limits<'_>) -> Result<Page, StoreError> {
        let bytes = self.snapshot.read_pages(number, self.snapshot.page_bytes, self.may_wait)?;
        let is_expected = bytes.len() == self.snapshot.page_bytes
            && pages::is_page(&bytes, number, if is_leaf { LEAF } else { BRANCH });
        let starts = pages::node_starts(&bytes, is_leaf).filter(|_| is_expected);
        let starts = starts.ok_or(StoreError::IndexDamaged)?;
        let children = starts.iter().filter(|_| !is_leaf).map(|_| OnceLock::new()).collect();
        let page = Page { bytes, starts, children };
        // LMDB never reads a branch's first key.
        let keys = || page.starts[usize::from(!is_leaf)..].iter().map(|&start| page.key(start));
        let is_sound = keys().all(block::is_sound_bound)
            && keys().is_sorted_by(|a, b| a < b)
            && keys().next().is_none_or(|first| first >= limits.0)
            && keys().next_back().zip(limits.1).is_none_or(|(last, limit)| last < limit);
        if is_sound { Ok(page) } else { Err(StoreError::IndexDamaged) }
    }

    fn below(
        &self,
        slot: &OnceLock<Box<Page>>,
        number: u64,
        level: u16,
        limits: Limits<'_>,
    ) -> Result<Option<BlockRef>, StoreError> {
        let Snapshot { tree, leaf_room, page_bytes, .. } = self.snapshot;
        let (is_leaf, uncached) = (level == tree.depth, &mut None);
        let page: &Page = match slot.get() {
            Some(page) => page,
            None => {
                let page = self.load(number, is_leaf, limits)?;
                let take_room = |room: usize| room.checked_sub(*page_bytes);
                match !is_leaf || leaf_room.fetch_update(Relaxed, Relaxed, take_room).is_ok() {
                    true => slot.get_or_init(|| page.into()),
                    false => uncached.insert(page),
                }
            }
        };
        let is_passed = |&start: &u16| page.key(start) <= self.key;
        if is_leaf {
            let passed = page.starts.partition_point(is_passed);
            let place = if self.forwards { Some(passed) } else { passed.checked_sub(1) };
            let Some(&start) = place.and_then(|it| page.starts.get(it)) else { return Ok(None) };
            let node = page.node(start);
            let first = node.overflow_page(&page.bytes).filter(|_| node.size <= MAX_BLOCK_BYTES);
            let (bound, len) = (Key::from_slice(page.key(start)), node.size);
            return Ok(Some(BlockRef { bound, page: first.ok_or(StoreError::IndexDamaged)?, len }));
        }
        // What is sought can be the first or the last of a neighbour's.
        let own = page.starts[1..].partition_point(is_passed);
        let neighbour = if self.forwards { Some(own + 1) } else { own.checked_sub(1) };
        for place in [Some(own), neighbour].into_iter().flatten() {
            let Some(&start) = page.starts.get(place) else { break };
            let next = page.starts.get(place + 1).map(|&next| page.key(next));
            let limits = (if place == 0 { limits.0 } else { page.key(start) }, next.or(limits.1));
            let child = page.node(start).child();
            if let found @ Some(_) = self.below(&page.children[place], child, level + 1, limits)? {
                return Ok(found);
            }
        }
        Ok(None)
    }
}
