//! Finds a path in a table, as a file system would.

use unicode_normalization::UnicodeNormalization;

use super::table::{Item, MAX_PATH_BYTES, Table, parent_of};

/// As in Linux.
const MAX_LINKS: usize = 40;
const MAX_LOOK_UPS: usize = 512;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Resolved<'t> {
    /// A file or a folder, and its own path.
    Found(&'t str, &'t Item),
    Missing,
    /// A link leads above the top folder.
    Outside,
    /// The links make a loop, or too long a way.
    Endless,
}

impl Table {
    /// Follows links, also in the last name.
    pub(crate) fn resolve(&self, path: &str) -> Resolved<'_> {
        match self.entry(path) {
            Some((_, Item::Link(_))) => self.walk(path),
            Some((path, item)) => Resolved::Found(path, item),
            None if self.has_links() && path.len() <= MAX_PATH_BYTES => self.walk(path),
            None => Resolved::Missing,
        }
    }

    /// As [`Self::resolve`], but a name in another Unicode form will do if its own is missing.
    pub(crate) fn find(&self, path: &str) -> Option<(&str, &Item)> {
        let found = |path: &str| match self.resolve(path) {
            Resolved::Found(path, item) => Some((path, item)),
            _ => None,
        };
        found(path).or_else(|| {
            let nfc: String = (!path.is_ascii()).then(|| path.nfc().collect())?;
            found(&nfc).or_else(|| found(self.spelling_of(&nfc)?))
        })
    }

    fn walk<'t: 'p, 'p>(&'t self, path: &'p str) -> Resolved<'t> {
        let mut ahead = vec![path.split('/')];
        let (mut place, mut link_count, mut is_missing) = (String::new(), 0, false);
        for _ in 0..MAX_LOOK_UPS {
            let Some(names) = ahead.last_mut() else {
                let found = self.entry(&place).filter(|_| !is_missing);
                return found.map_or(Resolved::Missing, |(path, item)| Resolved::Found(path, item));
            };
            let Some(name) = names.next() else {
                ahead.pop();
                continue;
            };
            // The walk goes on, since the missing folder may exist where the table is unpacked.
            is_missing |= self.get(&place) != Some(&Item::Folder);
            match name {
                "" | "." => {}
                ".." if place.is_empty() => return Resolved::Outside,
                ".." => place.truncate(parent_of(&place).len()),
                _ => {
                    place.extend([if place.is_empty() { "" } else { "/" }, name]);
                    if let Some(Item::Link(target)) = self.get(&place) {
                        link_count += 1;
                        place.truncate(parent_of(&place).len());
                        ahead.push(target.split('/'));
                    }
                }
            }
            if link_count > MAX_LINKS || place.len() > MAX_PATH_BYTES {
                break;
            }
        }
        Resolved::Endless
    }
}

#[test]
fn links_lead_where_a_file_system_would_take_them() {
    let lines = "folder\ta\nfolder\ta/b\nfile\ta/f\t1\ttext/plain\tidentity\nlink\tdeep\ta/b\n\
                 link\tup\tdeep/../f\nlink\ta/top\t..\nlink\tout\ta/top/..\nlink\tloop\tloop\n\
                 link\tgap\tno/../a/f\nlink\tgap-out\tno/../../x\nlink\tin-file\ta/f/\n\
                 folder\te\u{301}\n";
    let table = Table::parse(lines.as_bytes()).unwrap();
    let found = |path| Resolved::Found(path, table.get(path).unwrap());
    for (path, expected) in [
        ("deep", found("a/b")),
        ("up", found("a/f")),
        ("a/top/a/top/up", found("a/f")),
        ("a/top", found("")),
        ("deep/f", Resolved::Missing),
        ("gap", Resolved::Missing),
        ("in-file", Resolved::Missing),
        ("out", Resolved::Outside),
        ("gap-out", Resolved::Outside),
        ("loop", Resolved::Endless),
    ] {
        assert_eq!(table.resolve(path), expected, "{path}");
    }
    assert_eq!(table.find("\u{e9}"), Some(("e\u{301}", &Item::Folder)));
}
