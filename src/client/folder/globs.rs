//! Patterns that pick files by their names.

use glob::{MatchOptions, Pattern};
use unicode_normalization::UnicodeNormalization;

use crate::client::Error;

struct Glob {
    pattern: Pattern,
    is_for_folders: bool,
}

pub(in crate::client) struct Globs(Vec<Glob>);

impl Globs {
    pub(in crate::client) fn new(texts: &[String]) -> Result<Self, Error> {
        texts.iter().map(|text| Glob::new(text)).collect::<Result<_, _>>().map(Self)
    }

    /// The place of the last pattern that matches `name`, or a folder above it.
    pub(in crate::client) fn position(&self, name: &str, is_folder: bool) -> Option<usize> {
        self.0.iter().rposition(|glob| {
            glob.matches(name, is_folder)
                || folders_above(name).any(|path| glob.matches(path, true))
        })
    }

    /// Whether a pattern matches `name` itself.
    #[cfg(feature = "cli")]
    pub(in crate::client) fn names(&self, name: &str, is_folder: bool) -> bool {
        self.0.iter().any(|glob| glob.matches(name, is_folder))
    }

    pub(in crate::client) fn covers(&self, name: &str, is_folder: bool) -> bool {
        self.position(name, is_folder).is_some()
    }
}

impl Glob {
    fn matches(&self, name: &str, is_folder: bool) -> bool {
        let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        (is_folder || !self.is_for_folders) && self.pattern.matches_with(name, options)
    }

    fn new(text: &str) -> Result<Self, Error> {
        let wrong = |fault| Error::input(format!("'{text}' is not a valid pattern: {fault}"));
        let path: String = text.strip_suffix('/').unwrap_or(text).nfc().collect();
        let whole = match path.strip_prefix("./").or(path.strip_prefix('/')) {
            Some(rest) => rest.into(),
            None if path.contains('/') => path,
            None => format!("**/{path}"),
        };
        if whole.split('/').any(|part| matches!(part, "" | "." | "..")) {
            return Err(wrong("a part is empty, '.' or '..'"));
        }
        let pattern = Pattern::new(&whole).map_err(|error| wrong(error.msg))?;
        Ok(Self { pattern, is_for_folders: text.ends_with('/') })
    }
}

/// `a` and `a/b` for `a/b/c`.
pub(in crate::client) fn folders_above(name: &str) -> impl Iterator<Item = &str> {
    name.match_indices('/').map(|(end, _)| &name[..end])
}
