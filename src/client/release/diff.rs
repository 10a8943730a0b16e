//! What two releases differ in.

use std::collections::{BTreeMap, HashSet};

use super::history::{absent, pick, release_key};
use crate::client::{Client, Error};
use crate::packet::Prefix;
use crate::packet::release::{File, Item, Role, Table, parent_of};

#[allow(missing_docs)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Added,
    /// In its content, its kind, its executable bit or its target.
    Changed,
    Removed,
}

/// A file, a link or an empty folder, whose path ends in `/`.
#[allow(missing_docs)]
#[derive(Debug)]
pub struct Difference {
    pub change: Change,
    pub path: String,
}

/// What a user has put there. A folder that holds something goes without saying.
fn own_items(table: &Table) -> BTreeMap<String, &Item> {
    let mut items = table.sorted();
    items.retain(|(_, item)| !matches!(item, Item::File(File { role: Role::Listing, .. })));
    let parents: HashSet<_> = items.iter().map(|it| parent_of(it.0)).collect();
    let named = |&(path, item): &(&str, _)| match item {
        &Item::Folder => (!parents.contains(path)).then(|| (format!("{path}/"), item)),
        _ => Some((path.into(), item)),
    };
    items.iter().filter_map(named).collect()
}

/// The differences by their paths, and how many items are the same.
pub(super) fn compare(old: &Table, new: &Table) -> (Vec<Difference>, u64) {
    let (mut old, mut differences, mut same_count) = (own_items(old), Vec::new(), 0);
    for (path, item) in own_items(new) {
        let is_same = old.remove(&path).map(|before| match (before, item) {
            (Item::File(one), Item::File(other)) => {
                (one.role, &one.content) == (other.role, &other.content)
            }
            _ => before == item,
        });
        match is_same {
            Some(true) => same_count += 1,
            Some(false) => differences.push(Difference { change: Change::Changed, path }),
            None => differences.push(Difference { change: Change::Added, path }),
        }
    }
    differences.extend(old.into_keys().map(|path| Difference { change: Change::Removed, path }));
    differences.sort_by(|one, other| one.path.cmp(&other.path));
    (differences, same_count)
}

impl Client {
    /// From the release `old` to `new`. Those are the newest and the one before it by default.
    #[doc(hidden)]
    pub fn diff_releases(
        &mut self,
        prefix: &Prefix,
        old: Option<&str>,
        new: Option<&str>,
    ) -> Result<Vec<Difference>, Error> {
        let history = self.release_history(&release_key(prefix)?)?;
        let named = |name: Option<&str>, place: usize| match name {
            Some(name) => pick(&history, name),
            None => {
                history.get(place).ok_or_else(|| absent(format!("{prefix} has only one release")))
            }
        };
        let (old, new) = (named(old, 1)?, named(new, 0)?);
        Ok(compare(&self.release_table(old)?, &self.release_table(new)?).0)
    }
}
