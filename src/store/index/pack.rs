//! Merges sorted changes into the blocks that they touch. Neighbouring blocks are packed as one
//! stretch, which leaves all but its last two full.

use std::collections::VecDeque;
use std::iter::Peekable;

use super::block::{self, Block, Builder};
use super::keys::{Key, Value};
use super::snapshot::Snapshot;
use crate::store::StoreError;

const READ_AHEAD_CHANGES: usize = 512;

/// Stores a block under a bound, or without one deletes the bound's block.
type Output<'a> = dyn FnMut(&[u8], Option<&[u8]>) -> Result<(), StoreError> + 'a;

/// A value of `None` deletes its key. `stored` must be the state that `output` changes.
pub(super) fn pack(
    stored: &Snapshot,
    changes: impl Iterator<Item = (Key, Option<Value>)>,
    output: &mut Output<'_>,
) -> Result<(), StoreError> {
    let (mut changes, mut ahead) = (changes.fuse(), VecDeque::new());
    let next = || {
        if ahead.is_empty() {
            ahead.extend(changes.by_ref().take(READ_AHEAD_CHANGES));
            // The reads that follow meet the cause of a failure.
            let _ = stored.read_ahead(ahead.iter().map(|change| &change.0));
        }
        ahead.pop_front()
    };
    let mut changes = std::iter::from_fn(next).peekable();
    while let Some((first, _)) = changes.peek() {
        let (space, mut old) = (first[0], stored.find(first, true, true)?);
        let (current, full, ends_with_new) = Default::default();
        let mut stretch = Stretch { limit: stored.block_bytes(), current, full, ends_with_new };
        loop {
            let bound =
                old.as_ref().map_or_else(|| block::last_bound(space), |it| it.bound.clone());
            let block = old.as_ref().map(|old| stored.read(old, true)).transpose()?;
            if block.is_some() {
                output(&bound, None)?;
            }
            stretch.merge(block.as_ref(), &bound, &mut changes, output)?;
            old = if bound[0] == space { stored.find(&bound, true, true)? } else { None };
            let is_next_touched = changes.peek().is_some_and(|(key, _)| {
                key[0] == space && old.as_ref().is_none_or(|next| *key < next.bound)
            });
            if !(is_next_touched || (stretch.is_underfull() && old.is_some())) {
                stretch.finish(&bound, output)?;
                break;
            }
        }
    }
    Ok(())
}

struct Stretch {
    limit: usize,
    current: Builder,
    /// The block before it, held back so that the two can share their entries evenly.
    full: Option<Builder>,
    ends_with_new: bool,
}

impl Stretch {
    /// Takes a block's entries, and the changes below its bound.
    fn merge(
        &mut self,
        block: Option<&Block>,
        bound: &Key,
        changes: &mut Peekable<impl Iterator<Item = (Key, Option<Value>)>>,
        output: &mut Output<'_>,
    ) -> Result<(), StoreError> {
        let mut entries = block.map(Block::entries);
        loop {
            let old = entries.as_mut().and_then(|entries| Some((entries.next()?, &entries.key)));
            let mut is_replaced = false;
            while let Some((key, value)) =
                changes.next_if(|change| old.map_or(change.0 < *bound, |old| change.0 <= *old.1))
            {
                is_replaced = old.is_some_and(|old| *old.1 == key);
                value.map_or(Ok(()), |value| self.push(&key, &value, !is_replaced, output))?;
            }
            match old {
                Some(_) if is_replaced => {}
                Some((value, key)) => self.push(key, value, false, output)?,
                None => return Ok(()),
            }
        }
    }

    fn push(
        &mut self,
        key: &[u8],
        value: &[u8],
        is_new: bool,
        output: &mut Output<'_>,
    ) -> Result<(), StoreError> {
        self.ends_with_new = is_new;
        if !self.current.push(key, value, self.limit) {
            self.write_full(output)?;
            self.full = Some(std::mem::take(&mut self.current));
            self.current.push(key, value, self.limit);
        }
        Ok(())
    }

    fn write_full(&mut self, output: &mut Output<'_>) -> Result<(), StoreError> {
        let Some(full) = self.full.take() else { return Ok(()) };
        let bound = block::bound_between(&full.last_key, &self.current.first_key);
        output(&bound, Some(&full.finish(&bound, self.limit)))
    }

    fn is_underfull(&self) -> bool {
        self.full.is_none() && !self.current.is_empty() && self.current.len() < self.limit / 4
    }

    fn finish(mut self, bound: &[u8], output: &mut Output<'_>) -> Result<(), StoreError> {
        // Keys that arrive in order will fill the last block by themselves.
        if let Some(full) = self.full.take_if(|_| !self.ends_with_new) {
            let (last, mut first) = (std::mem::take(&mut self.current), Builder::default());
            let half = ((full.len() + last.len()) / 2).min(self.limit);
            for mut entries in [full.entries(), last.entries()] {
                while let Some(value) = entries.next() {
                    let is_first_open = self.full.is_none();
                    if is_first_open && first.push(&entries.key, value, half) {
                        continue;
                    } else if is_first_open {
                        self.full = Some(std::mem::take(&mut first));
                    }
                    self.push(&entries.key, value, false, output)?;
                }
            }
            if !first.is_empty() {
                self.current = first;
            }
        }
        self.write_full(output)?;
        match self.current.is_empty() {
            true => Ok(()),
            false => output(bound, Some(&self.current.finish(bound, self.limit))),
        }
    }
}
