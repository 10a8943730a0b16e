//! A page for each folder that has no `index.html`.

use std::collections::BTreeMap;
use std::fmt::Write;

use crate::packet::release::{
    HEADERS_FILE, INDEX, Item, REDIRECTS_FILE, Table, escape_path, parent_of,
};

/// Each page's path and text. They hold no times, so a page changes only with its folder.
pub(super) fn listings(table: &Table) -> Vec<(String, String)> {
    let mut rows = BTreeMap::from([("", String::new())]);
    for (path, item) in table.sorted() {
        if *item == Item::Folder {
            rows.insert(path, String::new());
        }
        let (slash, size) = match table.find(path) {
            _ if [HEADERS_FILE, REDIRECTS_FILE].contains(&path) => continue,
            Some((_, Item::File(file))) => ("", file.content.len.to_string()),
            Some(_) => ("/", "-".into()),
            None => continue,
        };
        let name = path.rsplit('/').next().unwrap_or(path);
        let (link, text) = (escape_path(name), as_text(name));
        let row = rows.entry(parent_of(path)).or_default();
        let _ = writeln!(row, "{size:>12}  <a href=\"{link}{slash}\">{text}{slash}</a>");
    }
    let page = |(folder, rows): (&str, String)| {
        let (start, up) = match folder {
            "" => (String::new(), String::new()),
            _ => (format!("{folder}/"), format!("{:>12}  <a href=\"../\">../</a>\n", "-")),
        };
        let title = format!("Index of /{}", as_text(&start));
        let text = format!(
            "<!DOCTYPE html>\n<meta charset=\"utf-8\">\n<title>{title}</title>\n<h1>{title}</h1>\n\
             <pre>\n{up}{rows}</pre>\n"
        );
        (start + INDEX, text)
    };
    rows.into_iter().map(page).filter(|(path, _)| table.get(path).is_none()).collect()
}

fn as_text(name: &str) -> String {
    let mut text = String::new();
    for character in name.chars() {
        match character {
            '&' | '<' | '>' | '"' | '\'' => _ = write!(text, "&#{};", character as u32),
            _ if character.is_control() => text.push(char::REPLACEMENT_CHARACTER),
            _ => text.push(character),
        }
    }
    text
}
