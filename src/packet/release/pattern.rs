//! The patterns of `_redirects` and `_headers`, and the texts that their matches fill in.

use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;

use super::url::escape_path;

const SPLAT: &str = "splat";

/// A request, as far as rules look at it.
#[derive(Clone, Copy)]
pub(crate) struct Asked<'a> {
    /// In lower case, and without a port.
    pub(crate) host: &'a str,
    /// Decoded and normalised, in NFC, and starting with `/`.
    pub(crate) path: &'a str,
    pub(crate) is_secure: bool,
}

#[derive(Debug)]
enum Part {
    Text(String),
    /// A placeholder, by its place among the pattern's.
    Value(usize),
    Splat,
}

#[derive(Default)]
pub(super) struct Captures<'a> {
    values: Vec<&'a str>,
    splat: &'a str,
}

#[derive(Debug, Default)]
pub(super) struct Pattern {
    is_for_plain_http: bool,
    /// Empty for any host.
    host: Vec<Part>,
    before_splat: Vec<Part>,
    after_splat: Option<Vec<Part>>,
    names: Vec<String>,
}

/// The length of the placeholder's name that `text` starts with.
fn name_len(text: &str) -> usize {
    match text.starts_with(|it: char| it.is_ascii_alphabetic()) {
        true => {
            text.find(|it: char| !it.is_ascii_alphanumeric() && it != '_').unwrap_or(text.len())
        }
        false => 0,
    }
}

pub(super) fn decoded(text: &str) -> Result<String, String> {
    let text = percent_decode_str(text).decode_utf8();
    Ok(text.map_err(|_| "its escapes are not UTF-8")?.nfc().collect())
}

pub(super) fn without_closing_slash(path: &str) -> &str {
    path.strip_suffix('/').unwrap_or(path)
}

impl Pattern {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let mut pattern =
            Self { is_for_plain_http: text.starts_with("http://"), ..Self::default() };
        let path = match text.strip_prefix("http://").or(text.strip_prefix("https://")) {
            Some(rest) => {
                let (host, path) = rest.find('/').map_or((rest, "/"), |at| rest.split_at(at));
                let has_port = host.split('.').any(|label| label.rfind(':') > Some(0));
                if host.is_empty() || host.contains('*') || has_port {
                    return Err("its host is empty, or has a port or a '*'".into());
                }
                pattern.host = pattern.parts(host, '.', |text| Ok(text.to_ascii_lowercase()))?;
                path
            }
            None if text.starts_with('/') => text,
            None => return Err("it starts with neither '/' nor 'https://'".into()),
        };
        if path.contains(['?', '#']) {
            return Err("a query or a fragment cannot be matched".into());
        }
        match without_closing_slash(path).split_once('*') {
            None => {
                pattern.before_splat = pattern.parts(without_closing_slash(path), '/', decoded)?
            }
            Some((_, after)) if after.contains('*') => return Err("it has two '*'".into()),
            Some((before, after)) => {
                pattern.before_splat = pattern.parts(before, '/', decoded)?;
                pattern.after_splat = Some(pattern.parts(after, '/', decoded)?);
            }
        }
        Ok(pattern)
    }

    fn parts(
        &mut self,
        text: &str,
        separator: char,
        literal: impl Fn(&str) -> Result<String, String>,
    ) -> Result<Vec<Part>, String> {
        let mut parts = Vec::new();
        for piece in text.split_inclusive(separator) {
            let mut rest = piece;
            if let Some(named) = piece.strip_prefix(':').filter(|named| name_len(named) > 0) {
                let name;
                (name, rest) = named.split_at(name_len(named));
                if !rest.is_empty() && !rest.starts_with(separator) {
                    return Err(format!("the placeholder ':{name}' is not all of its segment"));
                } else if name == SPLAT || self.names.iter().any(|known| known == name) {
                    return Err(format!("the name ':{name}' is taken"));
                }
                parts.push(Part::Value(self.names.len()));
                self.names.push(name.into());
            }
            match parts.last_mut() {
                _ if rest.is_empty() => {}
                Some(Part::Text(before)) => *before += &literal(rest)?,
                _ => parts.push(Part::Text(literal(rest)?)),
            }
        }
        Ok(parts)
    }

    /// The one path that it matches, without a closing slash.
    pub(super) fn fixed_path(&self) -> Option<&str> {
        match (&self.before_splat[..], &self.after_splat) {
            ([], None) => Some(""),
            ([Part::Text(path)], None) => Some(path),
            _ => None,
        }
    }

    pub(super) fn has_splat(&self) -> bool {
        self.after_splat.is_some()
    }

    /// A closing slash makes no difference, and so `/blog/*` matches `/blog`.
    pub(super) fn captures<'a>(&self, asked: Asked<'a>) -> Option<Captures<'a>> {
        let mut captures = Captures::default();
        let values = &mut captures.values;
        if (self.is_for_plain_http && asked.is_secure)
            || !(self.host.is_empty()
                || take_start(&self.host, asked.host, '.', values)?.is_empty())
        {
            return None;
        }
        let Some(after_splat) = &self.after_splat else {
            let path = without_closing_slash(asked.path);
            return take_start(&self.before_splat, path, '/', values)?
                .is_empty()
                .then_some(captures);
        };
        let mut rest = take_start(&self.before_splat, asked.path, '/', values)?;
        if !after_splat.is_empty() {
            rest = without_closing_slash(rest);
        }
        let known = values.len();
        for part in after_splat.iter().rev() {
            rest = match part {
                Part::Text(text) => rest.strip_suffix(text)?,
                _ => {
                    let (before, value) = rest.split_at(rest.rfind('/')? + 1);
                    values.insert(known, value);
                    before
                }
            };
        }
        Some(Captures { splat: rest, ..captures })
    }

    /// With `is_strict`, what looks like a placeholder of another pattern is an error.
    pub(super) fn template(
        &self,
        text: &str,
        is_strict: bool,
        literal: impl Fn(&str) -> Result<String, String>,
    ) -> Result<Template, String> {
        let (mut parts, mut start) = (Vec::new(), 0);
        for (colon, _) in text.match_indices(':') {
            let name = &text[colon + 1..][..name_len(&text[colon + 1..])];
            let part = match self.names.iter().position(|known| known == name) {
                Some(place) => Part::Value(place),
                None if name == SPLAT && self.has_splat() => Part::Splat,
                None if is_strict && !name.is_empty() && text[..colon].ends_with(['/', '=']) => {
                    return Err(format!("the pattern before it gives ':{name}' no value"));
                }
                None => continue,
            };
            parts.extend([Part::Text(literal(&text[start..colon])?), part]);
            start = colon + 1 + name.len();
        }
        parts.push(Part::Text(literal(&text[start..])?));
        Ok(Template(parts))
    }
}

/// What is left of `text` behind `parts`.
fn take_start<'a>(
    parts: &[Part],
    mut text: &'a str,
    separator: char,
    values: &mut Vec<&'a str>,
) -> Option<&'a str> {
    for (part, count) in parts.iter().zip(1..) {
        text = match part {
            Part::Text(start) if count == parts.len() && start.strip_suffix('/') == Some(text) => {
                ""
            }
            Part::Text(start) => text.strip_prefix(start)?,
            _ => {
                let (value, rest) = text.split_at(text.find(separator).unwrap_or(text.len()));
                values.push(Some(value).filter(|value| !value.is_empty())?);
                rest
            }
        };
    }
    Some(text)
}

#[derive(Debug)]
pub(super) struct Template(Vec<Part>);

impl Template {
    pub(super) fn fixed_text(&self) -> Option<&str> {
        if let [Part::Text(text)] = &self.0[..] { Some(text) } else { None }
    }

    /// It stops once the text is longer than any URL or header, so that a rule cannot blow one up.
    pub(super) fn push_to(&self, out: &mut String, captures: &Captures<'_>, escapes: bool) {
        const MAX_BYTES: usize = 64 << 10;
        for part in &self.0 {
            let value = match part {
                _ if out.len() > MAX_BYTES => return,
                Part::Text(text) => {
                    out.push_str(text);
                    continue;
                }
                Part::Value(place) => captures.values[*place],
                Part::Splat => captures.splat,
            };
            if escapes { out.extend(escape_path(value)) } else { out.push_str(value) }
        }
    }
}

#[test]
fn a_match_fills_in_its_template() {
    for (pattern, path, template, expected) in [
        ("/", "/", "x", Some("x")),
        ("/", "/a", "x", None),
        ("/a/", "/a", "x", Some("x")),
        ("/a", "/a/", "x", Some("x")),
        ("/a", "/ab", "x", None),
        ("/*", "/", "[:splat]", Some("[]")),
        ("/blog/*", "/blog", "[:splat]", Some("[]")),
        ("/blog/*", "/blog/a b/", "[:splat]", Some("[a%20b/]")),
        ("/blog/*", "/blogs", "x", None),
        ("/*.js", "/a/b.js", ":splat", Some("a/b")),
        ("/*.js", "/a.json", "x", None),
        ("/:a/*/:b/x", "/1/2/3/4/x", ":b :splat :a", Some("4 2/3 1")),
        ("/:year/:month", "/2026/12/", ":month-:year:8080", Some("12-2026:8080")),
        ("/:year/:month", "/2026/", "x", None),
        ("/wiki/A:b", "/wiki/A:b", "Special:Search", Some("Special:Search")),
        ("/caf%C3%A9", "/caf\u{e9}", "x", Some("x")),
        ("https://:name.Example.org/*", "/a", ":name", Some("www")),
        ("https://example.org/*", "/a", "x", None),
        ("http://www.example.org/*", "/a", "x", None),
    ] {
        let parsed = Pattern::parse(pattern).unwrap();
        let filled = parsed.captures(Asked { host: "www.example.org", path, is_secure: true });
        let filled = filled.map(|captures| {
            let (template, mut out) = (parsed.template(template, true, decoded), String::new());
            template.unwrap().push_to(&mut out, &captures, true);
            out
        });
        assert_eq!(filled.as_deref(), expected, "{pattern} at {path}");
    }
}
