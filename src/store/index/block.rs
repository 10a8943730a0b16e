//! Neighbouring entries, packed into one LMDB value that fills a page.
//!
//! LMDB's own pages stay half empty when keys arrive in order, and repeat each key's prefix. A
//! block is: the end of its entries (4 bytes), the count of restarts (2), the entries, the offset of
//! each restart (2), zeros, and a CRC-32C of its bound and all that. An entry is: how much of the
//! last key it shares (1), the length of the rest (1), the value's length, the rest, and the value.
//! At a restart it shares nothing, so a search can begin there.
//!
//! A block's LMDB key is its bound, which lies above its keys and not above the next block's. It
//! ends in a CRC-32C too, since a damaged bound would send a search to the wrong block.

use bytes::{Buf, BufMut, Bytes};

use super::keys::{self, Key};

const HEAD_BYTES: usize = 6;
const CRC_BYTES: usize = 4;
const RESTART_ENTRIES: usize = 16;

fn common_len(first: &[u8], second: &[u8]) -> usize {
    first.iter().zip(second).take_while(|(a, b)| a == b).count()
}

fn bound_of(mut bytes: Key) -> Key {
    bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
    bytes
}

pub(super) fn is_sound_bound(bound: &[u8]) -> bool {
    bound.split_last_chunk().is_some_and(|(bytes, &crc)| crc32c::crc32c(bytes).to_le_bytes() == crc)
}

/// Above every key that starts with `space`. No block has keys of two spaces.
pub(super) fn last_bound(space: u8) -> Key {
    bound_of(Key::from_slice(&[space.saturating_add(1)]))
}

pub(super) fn is_in_space(bound: &[u8], space: u8) -> bool {
    bound.first().is_some_and(|&first| first.wrapping_sub(space) <= 1)
}

/// A short bound between two keys.
pub(super) fn bound_between(last: &[u8], next: &[u8]) -> Key {
    let common = common_len(last, next);
    let may_rise = |&at: &usize| match at == common {
        true => next.get(at).is_some_and(|&above| above - last[at] > 1),
        false => last[at] < u8::MAX,
    };
    bound_of(match (common..last.len()).find(may_rise) {
        Some(at) => keys::join(&[&last[..at], &[last[at] + 1]]),
        None => Key::from_slice(last),
    })
}

fn checksum(bound: &[u8], bytes: &[u8]) -> [u8; CRC_BYTES] {
    crc32c::crc32c_append(crc32c::crc32c(bound), bytes).to_le_bytes()
}

pub(super) struct Block {
    bytes: Bytes,
    entries_end: usize,
    restart_count: usize,
}

/// Goes through a block's entries. [`Self::key`] belongs to the value that was given last.
pub(super) struct Entries<'a> {
    pub(super) key: Key,
    rest: &'a [u8],
}

impl<'a> Entries<'a> {
    pub(super) fn next(&mut self) -> Option<&'a [u8]> {
        let (shared, own) = (self.rest.try_get_u8().ok()?, self.rest.try_get_u8().ok()?);
        let value_len = keys::take_number(&mut self.rest)? as usize;
        self.key.truncate(shared.into());
        self.key.extend_from_slice(self.rest.split_off(..own.into())?);
        self.rest.split_off(..value_len)
    }
}

impl Block {
    /// `None` if the bytes are not the ones that were stored under `bound`.
    pub(super) fn parse(bound: &[u8], bytes: Bytes) -> Option<Self> {
        let (mut checked, &crc) = bytes.split_last_chunk()?;
        let is_sound = checksum(bound, checked) == crc;
        let entries_end = checked.try_get_u32_le().ok()? as usize;
        let restart_count = checked.try_get_u16_le().ok()?.into();
        let fits = HEAD_BYTES <= entries_end && entries_end + 2 * restart_count <= bytes.len();
        (is_sound && fits).then_some(Self { bytes, entries_end, restart_count })
    }

    fn entries_at(&self, offset: usize) -> Entries<'_> {
        Entries { key: Key::new(), rest: self.bytes.get(offset..self.entries_end).unwrap_or(&[]) }
    }

    pub(super) fn entries(&self) -> Entries<'_> {
        self.entries_at(HEAD_BYTES)
    }

    /// From the last restart before `key`, or from the start.
    fn entries_before(&self, key: &[u8]) -> Entries<'_> {
        let restarts = self.bytes[self.entries_end..][..2 * self.restart_count].as_chunks().0;
        let at = |&restart: &[u8; 2]| self.entries_at(u16::from_le_bytes(restart).into());
        let is_before = |restart: &[u8; 2]| {
            let mut entries = at(restart);
            entries.next().is_some() && entries.key[..] < *key
        };
        restarts[..restarts.partition_point(is_before)].last().map_or_else(|| self.entries(), at)
    }

    /// The first entry at or after `key`, or going backwards the last one before it.
    pub(super) fn seek(&self, key: &[u8], forwards: bool) -> Option<(Key, &[u8])> {
        let (mut entries, mut before) = (self.entries_before(key), None);
        while let Some(value) = entries.next() {
            match entries.key[..] >= *key {
                true if forwards => return Some((entries.key, value)),
                true => break,
                false if forwards => {}
                false => before = Some((Key::from_slice(&entries.key), value)),
            }
        }
        before
    }
}

/// A block that is being filled, with keys that rise.
#[derive(Default)]
pub(super) struct Builder {
    entries: Vec<u8>,
    restarts: Vec<u8>,
    count: usize,
    pub(super) first_key: Key,
    pub(super) last_key: Key,
}

impl Builder {
    pub(super) fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub(super) fn len(&self) -> usize {
        HEAD_BYTES + self.entries.len() + self.restarts.len() + CRC_BYTES
    }

    /// False, and no change, if the block would pass `limit` bytes. The first entry always goes in.
    pub(super) fn push(&mut self, key: &[u8], value: &[u8], limit: usize) -> bool {
        let (start, is_restart) = (self.entries.len(), self.count.is_multiple_of(RESTART_ENTRIES));
        let shared = if is_restart { 0 } else { common_len(&self.last_key, key) };
        self.entries.extend([shared as u8, (key.len() - shared) as u8]);
        keys::push_number(&mut self.entries, value.len() as u64);
        self.entries.put_slice(&key[shared..]);
        self.entries.put_slice(value);
        if self.is_empty() {
            self.first_key = Key::from_slice(key);
        } else if self.len() + 2 > limit {
            self.entries.truncate(start);
            return false;
        }
        if is_restart {
            self.restarts.put_u16_le((HEAD_BYTES + start) as u16);
        }
        self.last_key.truncate(shared);
        self.last_key.extend_from_slice(&key[shared..]);
        self.count += 1;
        true
    }

    pub(super) fn entries(&self) -> Entries<'_> {
        Entries { key: Key::new(), rest: &self.entries }
    }

    /// The value to store under `bound`, of at least `least_len` bytes.
    pub(super) fn finish(&self, bound: &[u8], least_len: usize) -> Vec<u8> {
        let len = self.len().max(least_len);
        let mut bytes = Vec::with_capacity(len);
        bytes.put_u32_le((HEAD_BYTES + self.entries.len()) as u32);
        bytes.put_u16_le((self.restarts.len() / 2) as u16);
        bytes.put_slice(&self.entries);
        bytes.put_slice(&self.restarts);
        bytes.resize(len - CRC_BYTES, 0);
        bytes.extend(checksum(bound, &bytes));
        bytes
    }
}
