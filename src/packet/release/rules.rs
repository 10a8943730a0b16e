//! What `_redirects` and `_headers` share: their lines, and a list of rules that is searched in order.

use std::collections::HashMap;

use super::pattern::{Asked, Captures, Pattern, without_closing_slash};

pub(crate) const MAX_RULES_FILE_BYTES: u64 = 2 << 20;
const MAX_LINE_BYTES: usize = 8 << 10;
/// Each request tries these one by one.
const MAX_VARIABLE_RULES: usize = 1000;
const MAX_RULES_OF_PATH: usize = 100;

/// Gives `take` each line that says something, trimmed. An error names the file and the line.
pub(super) fn for_each_line(
    name: &str,
    bytes: &[u8],
    mut take: impl FnMut(&str) -> Result<(), String>,
) -> Result<(), String> {
    if bytes.len() as u64 > MAX_RULES_FILE_BYTES {
        return Err(format!("{name}: it is larger than 2 MiB"));
    } else if bytes.starts_with(b"\xff\xfe") || bytes.starts_with(b"\xfe\xff") {
        return Err(format!("{name}:1: it is UTF-16. Save it as UTF-8"));
    }
    let lines = bytes
        .split(|&byte| byte == b'\n')
        .flat_map(|line| line.strip_suffix(b"\r").unwrap_or(line).split(|&byte| byte == b'\r'));
    for (line, number) in lines.zip(1..) {
        // Files that were joined have a byte order mark at each start.
        let taken = match str::from_utf8(line).map(|it| it.trim_start_matches('\u{feff}').trim()) {
            _ if line.trim_ascii_start().starts_with(b"#") => Ok(()),
            Err(_) => Err("it is not UTF-8".into()),
            Ok(line) if line.is_empty() || line.starts_with('#') => Ok(()),
            Ok(line) if line.len() > MAX_LINE_BYTES => Err("it is longer than 8 KiB".into()),
            Ok(line) if line.contains(|it: char| it.is_control() && it != '\t') => {
                Err("it holds a control character".into())
            }
            Ok(line) => take(line),
        };
        taken.map_err(|fault| format!("{name}:{number}: {fault}"))?;
    }
    Ok(())
}

#[derive(Debug)]
pub(super) struct Rules<T> {
    all: Vec<(Pattern, T)>,
    by_path: HashMap<String, Vec<usize>>,
    variable: Vec<usize>,
}

impl<T> Default for Rules<T> {
    fn default() -> Self {
        Self { all: Vec::new(), by_path: HashMap::new(), variable: Vec::new() }
    }
}

impl<T> Rules<T> {
    pub(super) fn push(&mut self, pattern: Pattern, rule: T) -> Result<(), String> {
        let (places, limit, kind) = match pattern.fixed_path() {
            Some(path) => {
                (self.by_path.entry(path.into()).or_default(), MAX_RULES_OF_PATH, "for one path")
            }
            None => (&mut self.variable, MAX_VARIABLE_RULES, "with a '*' or a placeholder"),
        };
        if places.len() == limit {
            return Err(format!("there are more than {limit} rules {kind}"));
        }
        places.push(self.all.len());
        self.all.push((pattern, rule));
        Ok(())
    }

    pub(super) fn last_mut(&mut self) -> Option<(&Pattern, &mut T)> {
        self.all.last_mut().map(|(pattern, rule)| (&*pattern, rule))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        self.all.iter().map(|(_, rule)| rule)
    }

    /// In the order of the file.
    pub(super) fn matching<'a>(
        &self,
        asked: Asked<'a>,
    ) -> impl Iterator<Item = (&T, Captures<'a>)> {
        let fixed = self.by_path.get(without_closing_slash(asked.path));
        let mut fixed = fixed.into_iter().flatten().peekable();
        let mut variable = self.variable.iter().peekable();
        let places = std::iter::from_fn(move || {
            let is_next = |place: &&usize| variable.peek().is_none_or(|other| place < other);
            fixed.next_if(is_next).or_else(|| variable.next())
        });
        places.filter_map(move |&place| {
            let (pattern, rule) = &self.all[place];
            Some((rule, pattern.captures(asked)?))
        })
    }
}
