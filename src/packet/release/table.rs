//! A release's table of paths. It is anyone's text until it has been parsed.

use std::collections::HashMap;
use std::fmt::Write;

use percent_encoding::{percent_decode_str, percent_encode_byte};
use unicode_normalization::{UnicodeNormalization, is_nfc};

use super::form::{Encoding, Form};
use crate::packet::{PacketError, decimal};

pub(crate) const INDEX: &str = "index.html";
pub(super) const MAX_PATH_BYTES: usize = 4096;
const MAX_ITEMS: usize = 2_000_000;
/// The end of the year 9999, after which HTTP has no dates.
const MAX_SECONDS: u64 = 253_402_300_799;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Plain,
    Executable,
    /// A folder's page, which the deploy has made.
    Listing,
}

const ROLES: [(Role, &str); 3] =
    [(Role::Plain, "file"), (Role::Executable, "executable"), (Role::Listing, "listing")];

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct File {
    pub(crate) role: Role,
    /// The second since 1970 in which this content came to this path.
    pub(crate) modified: u64,
    pub(crate) media_type: Box<str>,
    pub(crate) content: Form,
    pub(crate) compressed: Box<[Form]>,
}

impl File {
    pub(crate) fn forms(&self) -> impl Iterator<Item = &Form> {
        [&self.content].into_iter().chain(&self.compressed)
    }

    pub(crate) fn is_html(&self) -> bool {
        ["text/html", "application/xhtml+xml"].iter().any(|it| self.media_type.starts_with(it))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Item {
    File(File),
    /// With its target, which is relative to its own folder.
    Link(Box<str>),
    Folder,
}

/// Every item lies in a folder that is listed too. The top one has the empty path.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Table {
    items: HashMap<Box<str>, Item>,
    /// The paths that are not in NFC, by their NFC.
    other_forms: HashMap<String, Box<str>>,
    link_count: usize,
}

impl Default for Table {
    fn default() -> Self {
        let items = [("".into(), Item::Folder)].into();
        Self { items, other_forms: HashMap::new(), link_count: 0 }
    }
}

pub(crate) fn parent_of(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

impl Table {
    /// The error is a clause about the item.
    pub(crate) fn insert(&mut self, path: &str, item: Item) -> Result<(), &'static str> {
        let is_unfit = |text: &str| text.len() > MAX_PATH_BYTES || text.contains('\0');
        if is_unfit(path) || path.split('/').any(|name| matches!(name, "" | "." | "..")) {
            return Err("its path is longer than 4096 bytes, or is no plain path");
        } else if self.get(parent_of(path)) != Some(&Item::Folder) {
            return Err("it lies in no folder");
        } else if self.items.contains_key(path) {
            return Err("its path is there twice");
        } else if self.items.len() > MAX_ITEMS {
            return Err("a release holds at most 2,000,000 files, links and folders");
        }
        if let Item::Link(target) = &item {
            if target.is_empty() || target.starts_with('/') || is_unfit(target) {
                return Err("the link's target is no relative path");
            }
            self.link_count += 1;
        }
        if !is_nfc(path) {
            self.other_forms.entry(path.nfc().collect()).or_insert_with(|| path.into());
        }
        self.items.insert(path.into(), item);
        Ok(())
    }

    /// `safe` gives what is to be sent in the place of a type.
    pub(crate) fn check_media_types(&mut self, safe: fn(&str) -> &str) {
        for item in self.items.values_mut() {
            if let Item::File(File { media_type, .. }) = item
                && safe(media_type) != &**media_type
            {
                *media_type = safe(media_type).into();
            }
        }
    }

    /// It follows no link.
    pub(crate) fn get(&self, path: &str) -> Option<&Item> {
        self.items.get(path)
    }

    pub(crate) fn file(&self, path: &str) -> Option<&File> {
        if let Some(Item::File(file)) = self.get(path) { Some(file) } else { None }
    }

    pub(super) fn entry(&self, path: &str) -> Option<(&str, &Item)> {
        self.items.get_key_value(path).map(|(path, item)| (&**path, item))
    }

    pub(super) fn has_links(&self) -> bool {
        self.link_count > 0
    }

    pub(super) fn spelling_of(&self, nfc: &str) -> Option<&str> {
        self.other_forms.get(nfc).map(|path| &**path)
    }

    /// All but the top folder, by their paths' bytes. So a folder comes before what it holds.
    pub(crate) fn sorted(&self) -> Vec<(&str, &Item)> {
        let items = self.items.iter().map(|(path, item)| (&**path, item));
        let mut items = Vec::from_iter(items.filter(|(path, _)| !path.is_empty()));
        items.sort_unstable_by_key(|(path, _)| *path);
        items
    }

    /// With its LF.
    pub(crate) fn line(path: &str, item: &Item) -> String {
        let path = escaped(path);
        match item {
            Item::Folder => format!("folder\t{path}\n"),
            Item::Link(target) => format!("link\t{path}\t{}\n", escaped(target)),
            Item::File(file) => {
                let word = ROLES.iter().find(|it| it.0 == file.role).map_or("", |it| it.1);
                let mut line = format!("{word}\t{path}\t{}\t{}", file.modified, file.media_type);
                file.forms().for_each(|form| _ = write!(line, "\t{form}"));
                line + "\n"
            }
        }
    }

    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, PacketError> {
        let text = str::from_utf8(bytes).ok().and_then(|text| text.strip_suffix('\n'));
        let text = text.ok_or_else(|| PacketError::malformed("the table is not lines of UTF-8"))?;
        let mut table = Self::default();
        for (line, number) in text.split('\n').zip(1..) {
            let parsed = parse_line(line).ok_or("it is no file, link or folder");
            parsed.and_then(|(path, item)| table.insert(&path, item)).map_err(|fault| {
                PacketError::malformed(format!("line {number} of the table: {fault}"))
            })?;
        }
        Ok(table)
    }
}

fn escaped(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\0'..='\x1f' | '\x7f' | '%' => escaped += percent_encode_byte(character as u8),
            _ => escaped.push(character),
        }
    }
    escaped
}

fn parse_line(line: &str) -> Option<(String, Item)> {
    let unescaped = |text| Some(percent_decode_str(text).decode_utf8().ok()?.into_owned());
    let mut fields = line.split('\t');
    let (word, path) = (fields.next()?, unescaped(fields.next()?)?);
    let item = match word {
        "folder" => Item::Folder,
        "link" => Item::Link(unescaped(fields.next()?)?.into()),
        _ => Item::File(parse_file(ROLES.iter().find(|it| it.1 == word)?.0, &mut fields)?),
    };
    fields.next().is_none().then_some((path, item))
}

fn parse_file<'a>(role: Role, mut fields: impl Iterator<Item = &'a str>) -> Option<File> {
    let modified = decimal(fields.next()?.as_bytes()).filter(|&it| it <= MAX_SECONDS)?;
    let media_type = fields.next().filter(|it| !it.contains(char::is_control))?.into();
    let content = Form::parse(fields.next()?)?.filter(|it| it.encoding == Encoding::Identity)?;
    let mut compressed: Vec<Form> = Vec::new();
    for field in fields {
        let Some(form) = Form::parse(field)? else { continue };
        if [&content].into_iter().chain(&compressed).any(|it| it.encoding == form.encoding) {
            return None;
        }
        compressed.push(form);
    }
    Some(File { role, modified, media_type, content, compressed: compressed.into() })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::packet::Hash;

    #[test]
    fn a_table_that_could_mislead_is_refused_with_its_line() {
        let blob = Hash::of_blob(b"x");
        let file = |path: &str| format!("file\t{path}\t1\ttext/plain\tidentity 1 {blob}\n");
        for (text, fault) in [
            (file("../a"), "line 1 of the table: its path"),
            (file("%2E%2E"), "line 1 of the table: its path"),
            (file("/a"), "its path"),
            (file("a%00"), "its path"),
            (file("a/b"), "it lies in no folder"),
            (format!("link\ta\t..\n{}", file("a/b")), "line 2 of the table: it lies in no folder"),
            (file("a") + &file("a"), "there twice"),
            ("link\ta\t/etc\n".into(), "no relative path"),
            (file("a").replace("identity", "br"), "it is no file"),
            (file("a").replace(" 1 ", " 0 "), "it is no file"),
            (file("a").replace("\t1\t", "\t999999999999\t"), "it is no file"),
            (file("a").replace("plain", "plain\rX: 1"), "it is no file"),
            (file("a").trim_end().into(), "not lines"),
        ] {
            let error = Table::parse(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(fault), "{text:?}: {error}");
        }
        let later = file("a").replace('\n', &format!("\tzstd 1 {blob}\n"));
        assert_eq!(Table::parse(later.as_bytes()), Table::parse(file("a").as_bytes()));
    }

    proptest! {
        #[test]
        fn every_name_comes_back(name in "x[\\x01-\\x2e%0A\\x7f\u{e9}\u{301}|]{0,12}") {
            let link = Item::Link(name.as_str().into());
            let table = Table::parse(Table::line(&name, &link).as_bytes()).unwrap();
            assert_eq!(table.sorted(), [(name.as_str(), &link)]);
        }
    }
}
