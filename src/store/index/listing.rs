//! A folder's children, which any partition can have, merged into one order.

use super::keys::{self, Key, PLEXES};
use super::view::{Level, View};
use crate::packet::Urc;
use crate::store::StoreError;

/// The row that leads from a key to its versions.
pub(super) const VERSIONS_ROW: &str = "|/";
/// Longer than any row, and short enough for a key.
const MAX_AFTER_BYTES: usize = 200;

impl View<'_> {
    /// The first child of a folder prefix that sorts after `after`. A child is the text that its
    /// path adds, so the row that LIST shows as `//` is `/` here.
    pub(crate) fn next_child(&self, path: &str, after: &str) -> Result<Option<String>, StoreError> {
        if path.contains('|') {
            let Ok(Urc::Name(coordinate, selector)) = path.parse() else { return Ok(None) };
            return self.at_coordinate(coordinate.as_str(), |table, node| {
                table.next_selector(node, &selector, after)
            });
        }
        let row = self.next_row(path, after)?;
        let is_key = path[2..].contains("//") && !path.ends_with("//");
        if is_key
            && after < VERSIONS_ROW
            && row.as_deref().is_none_or(|row| row > VERSIONS_ROW)
            && self.at_coordinate(path.strip_suffix('/').unwrap_or(path), |table, node| {
                Ok(table.first(&keys::join(&[node, &[PLEXES]]), &[])?.is_some())
            })?
        {
            return Ok(Some(VERSIONS_ROW.into()));
        }
        Ok(row)
    }

    fn next_row(&self, path: &str, after: &str) -> Result<Option<String>, StoreError> {
        let prefix = self.index.ids.children(path);
        let mut from = Key::from_slice(&after.as_bytes()[..after.len().min(MAX_AFTER_BYTES)]);
        // Steps over the entries of `after` itself.
        from.extend(after.ends_with('/').then_some(0xff));
        let row_in = |number| {
            let first = self.in_partition(number, |table| table.first(&prefix, &from))?;
            Ok(first.map(|(key, _)| {
                let row = key[prefix.len()..].split_inclusive(|&byte| byte == b'/').next();
                String::from_utf8_lossy(row.unwrap_or_default()).into_owned()
            }))
        };
        if self.index.partition_count() == 1 {
            return row_in(0);
        }
        let mut level = self.take_level(path, after);
        let mut place = 0;
        while let Some((number, row)) = level.heads.get_mut(place) {
            if row.as_str() > after {
                place += 1;
            } else if let Some(next) = row_in(*number)? {
                (*row, place) = (next, place + 1);
            } else {
                level.heads.swap_remove(place);
            }
        }
        after.clone_into(&mut level.after);
        let first = level.heads.iter().map(|head| &head.1).min().cloned();
        self.levels.borrow_mut().push(level);
        Ok(first)
    }

    /// What is known of a folder. A partition that has yet to be asked has an empty row.
    fn take_level(&self, path: &str, after: &str) -> Level {
        let mut levels = self.levels.borrow_mut();
        while let Some(level) = levels.pop_if(|it| it.path == path || !path.starts_with(&it.path)) {
            if level.path == path && level.after.as_str() <= after {
                return level;
            }
        }
        // Only a partition that has the folder's own row can have anything under it.
        let (parent, row) = keys::split_row(path);
        let is_ahead = |level: &&Level| level.path == parent && level.after.as_str() < row;
        let heads = match levels.last().filter(is_ahead) {
            Some(parent) => {
                let may_have = parent.heads.iter().filter(|head| head.1.as_str() <= row);
                may_have.map(|head| (head.0, String::new())).collect()
            }
            None => (0..self.index.partition_count()).map(|it| (it, String::new())).collect(),
        };
        Level { path: path.into(), after: String::new(), heads }
    }
}
