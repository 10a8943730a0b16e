//! Walks all of LMDB's file with plain reads, since a bad page could crash its writer.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::block::Block;
use super::pages::{
    self, BRANCH, LEAF, MAX_DEPTH, META_BYTES, MetaPage, NO_PAGE, Node, OVERFLOW, PAGE_HEAD, Tree,
    u32_at, u64_at,
};

const MAX_KEY_BYTES: usize = 511;
/// Free pages at the end need never have been written.
const MAX_UNWRITTEN_PAGES: u64 = 1 << 24;

/// The first thing found to be wrong.
#[derive(Debug, thiserror::Error)]
#[error("{what}, at byte {offset}")]
pub(in crate::store) struct Fault {
    pub(in crate::store) offset: u64,
    pub(in crate::store) what: String,
}

fn require(holds: bool, offset: u64, what: &str) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(Fault { offset, what: what.into() }) }
}

fn read(file: &File, offset: u64, len: usize) -> Result<Vec<u8>, Fault> {
    let mut bytes = vec![0; len];
    file.read_exact_at(&mut bytes, offset).map_err(|error| unreadable(offset, &error))?;
    Ok(bytes)
}

fn unreadable(offset: u64, error: &io::Error) -> Fault {
    let what = match error.kind() {
        io::ErrorKind::UnexpectedEof => "the file is cut short".into(),
        _ => error.to_string(),
    };
    Fault { offset, what }
}

struct Walker<'a> {
    file: &'a File,
    file_len: u64,
    meta: &'a MetaPage,
    is_claimed: Vec<bool>,
    /// The last key of the present tree, from a leaf or a branch, and whether from a branch.
    last_key: (Vec<u8>, bool),
}

/// Checks everything that LMDB would read, and each of our blocks.
pub(super) fn walk(file: &File) -> Result<(), Fault> {
    let file_len = file.metadata().map_err(|error| unreadable(0, &error))?.len();
    if file_len == 0 {
        return Ok(());
    }
    let meta = MetaPage::latest(|offset| read(file, offset, META_BYTES))?;
    let meta = &meta.ok_or(Fault { offset: 0, what: "a meta page is malformed".into() })?;
    let possible = 1..file_len / meta.page_bytes + MAX_UNWRITTEN_PAGES;
    require(possible.contains(&meta.last_page), 0, "the count of pages is wrong")?;
    let mut is_claimed = vec![false; meta.last_page as usize + 1];
    is_claimed[..2].fill(true);
    let mut walker = Walker { file, file_len, meta, is_claimed, last_key: <_>::default() };
    for tree in meta.trees {
        walker.last_key = <_>::default();
        let entries = match (tree.root, tree.depth) {
            (NO_PAGE, 0) => Some(0),
            (root, 1..=MAX_DEPTH) => Some(walker.subtree(tree, root, 1)?),
            _ => None,
        };
        require(entries == Some(tree.entries), 0, "the count of entries is wrong")?;
    }
    match walker.is_claimed.iter().position(|is_claimed| !is_claimed) {
        Some(page) => require(false, page as u64 * meta.page_bytes, "a page is unaccounted for"),
        None => Ok(()),
    }
}

impl Walker<'_> {
    /// `from` is the offset of the page that names this one.
    fn claim(&mut self, number: u64, from: u64) -> Result<(), Fault> {
        let slot = self.is_claimed.get_mut(number as usize);
        let is_first = slot.is_some_and(|is_claimed| !std::mem::replace(is_claimed, true));
        require(is_first, from, "a page is out of range or used twice")
    }

    /// Gives the page's offset and bytes.
    fn page(&mut self, number: u64, kind: u16) -> Result<(u64, Vec<u8>), Fault> {
        let offset = number.saturating_mul(self.meta.page_bytes);
        self.claim(number, offset)?;
        let page = read(self.file, offset, self.meta.page_bytes as usize)?;
        let is_expected = pages::is_page(&page, number, kind);
        require(is_expected, offset, "a page has the wrong number or kind")?;
        Ok((offset, page))
    }

    /// Keys must rise through the whole tree. Only a leaf's may equal the branch key before it.
    fn follow(&mut self, tree: Tree, key: &[u8], in_branch: bool, at: u64) -> Result<(), Fault> {
        let (number, sortable) = (u64_at(key, 0), u64_at(key, 0).to_be_bytes());
        let (is_possible, key) = if tree.is_free_list {
            (key.len() == 8 && (1..=self.meta.transaction).contains(&number), &sortable[..])
        } else {
            ((1..=MAX_KEY_BYTES).contains(&key.len()), key)
        };
        let (last, was_branch) = &mut self.last_key;
        let rises = key > &last[..] || (key == &last[..] && *was_branch && !in_branch);
        key.clone_into(last);
        *was_branch = in_branch;
        require(is_possible && rises, at, "a key is out of order")
    }

    /// Gives the number of entries.
    fn subtree(&mut self, tree: Tree, number: u64, level: u16) -> Result<u64, Fault> {
        let is_leaf = level == tree.depth;
        let (offset, page) = self.page(number, if is_leaf { LEAF } else { BRANCH })?;
        let starts = pages::node_starts(&page, is_leaf).unwrap_or_default();
        let nodes = Vec::from_iter(starts.iter().filter_map(|&at| Node::at(&page, at, is_leaf)));
        let fewest = if is_leaf || tree.is_free_list { 1 } else { 2 };
        require(nodes.len() >= fewest, offset, "a page is malformed")?;
        let mut entries = 0;
        for (place, node) in nodes.iter().enumerate() {
            // LMDB never reads a branch's first key.
            if is_leaf || place > 0 {
                self.follow(tree, &page[node.key.clone()], !is_leaf, offset)?;
            }
            entries += if is_leaf {
                self.entry(tree, &page, node, offset).map(|()| 1)?
            } else {
                self.subtree(tree, node.child(), level + 1)?
            };
        }
        Ok(entries)
    }

    fn entry(&mut self, tree: Tree, page: &[u8], node: &Node, offset: u64) -> Result<(), Fault> {
        let value = match node.overflow_page(page) {
            Some(first) => self.big_value(first, node)?,
            None => page[node.value.clone()].into(),
        };
        if !tree.is_free_list {
            let is_sound = Block::parse(&page[node.key.clone()], value.into()).is_some();
            return require(is_sound, offset, "an entry fails its checksum");
        }
        let value = &value[..];
        let count = u64_at(value, 0);
        require(count < value.len() as u64 / 8, offset, "a list of free pages is too long")?;
        let pages = (1..=count as usize).map(|place| u64_at(value, 8 * place));
        require(pages.clone().rev().is_sorted(), offset, "the free pages are out of order")?;
        { pages }.try_for_each(|page| self.claim(page, offset))
    }

    fn big_value(&mut self, first: u64, node: &Node) -> Result<Vec<u8>, Fault> {
        let (offset, page) = self.page(first, OVERFLOW)?;
        let count = u64::from(u32_at(&page, 12));
        let room = (count * self.meta.page_bytes).min(self.file_len - offset);
        let fits = PAGE_HEAD as u64 + u64::from(node.size) <= room;
        require(fits, offset, "a value is longer than its pages")?;
        (first + 1..first + count).try_for_each(|page| self.claim(page, offset))?;
        read(self.file, offset + PAGE_HEAD as u64, node.size as usize)
    }
}
