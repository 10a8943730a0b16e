//! The layout of LMDB's file. LMDB itself reads through a map, which stalls on a cold page and
//! trusts a bad one, so we only write through it.

use std::ops::Range;

const MAGIC: u32 = 0xbeef_c0de;
pub(super) const PAGE_HEAD: usize = 16;
const NODE_HEAD: usize = 8;
pub(super) const META_BYTES: usize = 152;
pub(super) const MAX_DEPTH: u16 = 32;
pub(super) const NO_PAGE: u64 = u64::MAX;

pub(super) const BRANCH: u16 = 1;
pub(super) const LEAF: u16 = 2;
pub(super) const OVERFLOW: u16 = 4;
const META: u16 = 8;
const BIG_VALUE: u16 = 1;
/// The free list has integer keys, and shares its flags with the file, which has no folder of its own.
const FREE_LIST_FLAGS: u16 = 0x4008;

/// Zeros past the end, which the checks on sizes then refuse.
fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    bytes.get(at..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

fn u16_at(bytes: &[u8], at: usize) -> u16 {
    u16::from_ne_bytes(field(bytes, at))
}

pub(super) fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_ne_bytes(field(bytes, at))
}

pub(super) fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_ne_bytes(field(bytes, at))
}

pub(super) fn is_page(page: &[u8], number: u64, kind: u16) -> bool {
    (u64_at(page, 0), u16_at(page, 10)) == (number, kind)
}

#[derive(Clone, Copy)]
pub(super) struct Tree {
    pub(super) is_free_list: bool,
    pub(super) depth: u16,
    pub(super) entries: u64,
    pub(super) root: u64,
}

pub(super) struct MetaPage {
    pub(super) page_bytes: u64,
    /// The list of free pages, and our entries.
    pub(super) trees: [Tree; 2],
    pub(super) last_page: u64,
    pub(super) transaction: u64,
}

impl MetaPage {
    fn parse(page: &[u8], number: u64) -> Option<Self> {
        let tree = |at: usize, is_free_list| Tree {
            is_free_list,
            depth: u16_at(page, at + 6),
            entries: u64_at(page, at + 32),
            root: u64_at(page, at + 40),
        };
        let meta = Self {
            page_bytes: u32_at(page, 40).into(),
            trees: [tree(40, true), tree(88, false)],
            last_page: u64_at(page, 136),
            transaction: u64_at(page, 144),
        };
        let is_sound = is_page(page, number, META)
            && (u32_at(page, 16), u32_at(page, 20)) == (MAGIC, 1)
            && (u16_at(page, 44), u16_at(page, 92)) == (FREE_LIST_FLAGS, 0)
            && meta.page_bytes.is_power_of_two()
            && (4096..=32_768).contains(&meta.page_bytes)
            && meta.trees.iter().all(|tree| tree.depth <= MAX_DEPTH)
            && (meta.transaction % 2 == number || meta.transaction == 0);
        is_sound.then_some(meta)
    }

    /// `read` gives [`META_BYTES`] at an offset. `None` if the two meta pages are not both sound.
    pub(super) fn latest<E>(read: impl Fn(u64) -> Result<Vec<u8>, E>) -> Result<Option<Self>, E> {
        let Some(first) = Self::parse(&read(0)?, 0) else { return Ok(None) };
        let Some(second) = Self::parse(&read(first.page_bytes)?, 1) else { return Ok(None) };
        let agree = first.page_bytes == second.page_bytes
            && first.transaction.abs_diff(second.transaction) <= 1;
        Ok(agree.then_some(if second.transaction > first.transaction { second } else { first }))
    }
}

/// Its ranges lie in its page.
pub(super) struct Node {
    pub(super) key: Range<usize>,
    /// A leaf's value, or the number of the page where a big one starts.
    pub(super) value: Range<usize>,
    /// The value's length, or in a branch the low half of the child's number.
    pub(super) size: u32,
    /// In a branch, the rest of the child's number.
    flags: u16,
}

impl Node {
    pub(super) fn at(page: &[u8], start: u16, is_leaf: bool) -> Option<Self> {
        let head = page.get(start.into()..)?.get(..NODE_HEAD)?;
        let (size, flags) = (u32_at(head, 0), u16_at(head, 4));
        let key_start = usize::from(start) + NODE_HEAD;
        let key_end = key_start + usize::from(u16_at(head, 6));
        let value_len = match flags {
            _ if !is_leaf => 0,
            0 => size as usize,
            BIG_VALUE => 8,
            _ => return None,
        };
        let (key, value) = (key_start..key_end, key_end..key_end + value_len);
        (value.end <= page.len()).then_some(Self { key, value, size, flags })
    }

    /// For a branch's node.
    pub(super) fn child(&self) -> u64 {
        u64::from(self.flags) << 32 | u64::from(self.size)
    }

    /// For a leaf's node: the page where its value starts, if that has pages of its own.
    pub(super) fn overflow_page(&self, page: &[u8]) -> Option<u64> {
        (self.flags == BIG_VALUE).then(|| u64_at(page, self.value.start))
    }
}

/// Where each node starts, in the order of their keys. `None` unless they fill the page's upper
/// part exactly.
pub(super) fn node_starts(page: &[u8], is_leaf: bool) -> Option<Vec<u16>> {
    let (lower, upper) = (usize::from(u16_at(page, 12)), usize::from(u16_at(page, 14)));
    let pointers = page.get(..upper)?.get(PAGE_HEAD..lower).filter(|_| lower % 2 == 0)?;
    let starts = Vec::from_iter(pointers.chunks(2).map(|pointer| u16_at(pointer, 0)));
    let mut rising = starts.clone();
    rising.sort_unstable();
    let end = rising.iter().try_fold(upper, |end, &start| {
        let node = Node::at(page, start, is_leaf).filter(|_| usize::from(start) == end)?;
        Some(node.value.end.next_multiple_of(2))
    })?;
    (end == page.len() && !starts.is_empty()).then_some(starts)
}
