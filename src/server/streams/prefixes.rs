//! Finds the prefixes that cover an address, at a cost that does not grow with their number.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use crate::packet::Prefix;

#[derive(Default)]
pub(super) struct PrefixIndex {
    ids: HashMap<Box<[u8]>, HashSet<usize>>,
    /// How many distinct prefixes have each length. Only those lengths need a look-up.
    lengths: BTreeMap<usize, usize>,
}

impl PrefixIndex {
    pub(super) fn insert(&mut self, prefix: &Prefix, id: usize) {
        let ids = self.ids.entry(prefix.as_str().as_bytes().into()).or_default();
        if ids.is_empty() {
            *self.lengths.entry(prefix.as_str().len()).or_default() += 1;
        }
        ids.insert(id);
    }

    pub(super) fn remove(&mut self, prefix: &Prefix, id: usize) {
        let key = prefix.as_str().as_bytes();
        if self.ids.get_mut(key).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
            self.ids.remove(key);
            self.lengths.entry(key.len()).and_modify(|count| *count -= 1);
            self.lengths.retain(|_, count| *count > 0);
        }
    }

    /// Two addresses that have the same one are covered by all the same prefixes.
    pub(super) fn longest_covering<'a>(&self, address: &'a str) -> Option<&'a [u8]> {
        let starts =
            self.lengths.range(..=address.len()).map(|(&len, _)| &address.as_bytes()[..len]);
        starts.rev().find(|start| self.ids.contains_key(*start))
    }

    pub(super) fn covering<'a>(&'a self, address: &'a str) -> impl Iterator<Item = usize> + 'a {
        self.lengths
            .range(..=address.len())
            .filter_map(|(&len, _)| self.ids.get(&address.as_bytes()[..len]))
            .flatten()
            .copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_exactly_the_covering_prefixes() {
        let prefixes: Vec<Prefix> = ["//", "//u/a", "//u/b", "//u/a//no", "//u/a//no/", "//u/a"]
            .map(|text| text.parse().unwrap())
            .into();
        let mut index = PrefixIndex::default();
        prefixes.iter().enumerate().for_each(|(id, prefix)| index.insert(prefix, id));
        index.remove(&prefixes[2], 2);
        index.remove(&prefixes[1], 1);
        assert_eq!(index.covering("//u/a//notes/|/").collect::<Vec<_>>(), [0, 5, 3]);
        assert_eq!(index.covering("//u/b//notes/|/").collect::<Vec<_>>(), [0]);
        assert_eq!(index.longest_covering("//u/a//notes/|/"), Some(&b"//u/a//no"[..]));
    }
}
