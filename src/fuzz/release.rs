//! A release's table and rules.

use crate::packet::release::{Asked, HeaderRules, Item, Redirects, Resolved, Table};

/// The first line is a path to ask for, and the rest is read as each kind of file.
pub fn release(input: &[u8]) {
    let (path, file) = input.split_at(memchr::memchr(b'\n', input).map_or(0, |end| end + 1));
    let path = String::from_utf8_lossy(path);
    let path = path.trim_end_matches('\n').trim_start_matches('/');
    if let Ok(table) = Table::parse(file) {
        let items = table.sorted();
        let text: String = items.iter().map(|(path, item)| Table::line(path, item)).collect();
        assert_eq!(Table::parse(text.as_bytes()).unwrap().sorted(), items);
        for path in items.iter().map(|item| item.0).chain([path]) {
            assert!(!matches!(table.resolve(path), Resolved::Found(_, Item::Link(_))));
        }
    }
    let asked = Asked { host: "www.example.org", path: &format!("/{path}"), is_secure: false };
    let action = Redirects::parse(file).ok().and_then(|rules| rules.action(asked));
    if let Some(location) = action.filter(|it| it.is_redirect()).map(|it| it.target) {
        assert!(location.bytes().all(|byte| byte.is_ascii_graphic()), "{location:?}");
        assert!(!location.starts_with("//"), "{location:?}");
    }
    if let Ok(rules) = HeaderRules::parse(file) {
        for (name, value) in rules.headers(asked).unwrap_or_default() {
            let line = [name, &value.unwrap_or_default()].concat();
            assert!(!line.contains(|it: char| it.is_control() && it != '\t'), "{line:?}");
        }
    }
}
