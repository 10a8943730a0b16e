//! Reads the settings file into the text that each flag would have been given.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use toml::de::{DeTable, DeValue};

use super::given::{Given, SettingsError, Source};
use super::key::{Key, suggestion};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Each setting in the file by its name. Every value is checked, even one that a flag overrides.
pub(super) fn read(path: &Path, keys: &[Key]) -> Result<BTreeMap<String, Given>, SettingsError> {
    let place = path.display();
    let bytes = read_bytes(path).map_err(|error| {
        SettingsError(format!("cannot read the settings file {place}: {error}"))
    })?;
    let at_line = |line: usize, problem: &str| SettingsError(format!("{place}:{line}: {problem}"));
    let text = decode(&bytes)
        .map_err(|line| at_line(line, "this is not UTF-8. Save the file as UTF-8"))?;
    let line_of = |offset: usize| line_at(text.as_bytes(), offset);

    let table = DeTable::parse(&text).map_err(|error| {
        let line = line_of(error.span().map_or(0, |span| span.start));
        let hint = text.lines().nth(line - 1).and_then(|line| syntax_hint(line, keys));
        at_line(line, &format!("{}{}", error.message(), hint.unwrap_or_default()))
    })?;
    let mut entries: Vec<_> = table.get_ref().iter().collect();
    entries.sort_by_key(|(name, _)| name.span().start);

    let mut found = BTreeMap::new();
    for (name, value) in entries {
        let (line, name) = (line_of(name.span().start), name.get_ref());
        if value.get_ref().is_table() {
            let problem = format!(
                "'{}' is a section or table, and the file has none. Write each setting as name = value",
                name.escape_debug()
            );
            return Err(at_line(line, &problem));
        }
        let key = find_key(name, keys).map_err(|problem| at_line(line, &problem))?;
        let items = match value.get_ref() {
            DeValue::Array(items) if key.is_list() => items.iter().collect(),
            _ => vec![value],
        };
        let checked = items.into_iter().map(|item| {
            checked_text(key, item.get_ref()).map_err(|problem| {
                at_line(line_of(item.span().start), &format!("{name} {problem}"))
            })
        });
        let values = checked.collect::<Result<_, _>>()?;
        let given = Given { source: Source::File(path.into(), line), values };
        if found.insert(key.name().into(), given).is_some() {
            return Err(at_line(line, &format!("{} is set twice", key.name())));
        }
    }
    Ok(found)
}

fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    // A pipe could keep a reload waiting, or seem empty to it.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is larger than 1 MiB"));
    }
    Ok(bytes)
}

/// The text without its byte-order mark and with LF line ends, or the line that is not text.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    // Windows PowerShell's `>` writes UTF-16.
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks();
        let units: Vec<_> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok().filter(|_| odd.is_empty()).ok_or(1usize)
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map_err(|error| line_at(bytes, error.valid_up_to()))?.into(),
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn line_at(text: &[u8], offset: usize) -> usize {
    1 + memchr::memchr_iter(b'\n', &text[..offset.min(text.len())]).count()
}

fn find_key<'a>(written: &str, keys: &'a [Key]) -> Result<&'a Key, String> {
    let name = written.replace('_', "-");
    match keys.iter().find(|key| key.name() == name) {
        Some(key) if key.is_for_files() => Ok(key),
        Some(_) => Err(format!("{name} cannot be set in a file. Give --{name} as a flag")),
        None => {
            let names = keys.iter().filter(|key| key.is_for_files()).map(Key::name);
            let help = suggestion(&name, names).unwrap_or(" `hpprd config` lists them".into());
            Err(format!("there is no setting '{}'.{help}", written.escape_debug()))
        }
    }
}

/// For the usual slips: text pasted from a web page, and a value without its quotes.
fn syntax_hint(line: &str, keys: &[Key]) -> Option<String> {
    if line.contains('\u{a0}') {
        return Some(". The line has a no-break space; type a plain one in its place".into());
    }
    let (name, value) = line.split_once('=')?;
    let (name, value) = (name.trim(), value.split('#').next()?.trim());
    let key = find_key(name, keys).ok().filter(|key| !key.is_secret())?;
    let is_bare = !value.contains(['"', '\'']) && value.parse::<toml::Value>().is_err();
    if is_bare && key.is_switch() {
        return Some(". Write true or false".into());
    }
    (is_bare && key.check(value.as_ref()).is_ok()).then(|| format!(". Write {name} = \"{value}\""))
}

fn checked_text(key: &Key, value: &DeValue<'_>) -> Result<OsString, String> {
    let text = match value {
        DeValue::String(text) => text.to_string(),
        // A number could be spelt in another way than its digits come out.
        _ if key.is_secret() => return Err("must be text in quotes".into()),
        DeValue::Boolean(is_on) if key.is_switch() => is_on.to_string(),
        DeValue::Boolean(_) => return Err("takes a value, and not true or false".into()),
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
            .map_err(|_| "is too large")?
            .to_string(),
        DeValue::Float(number) => number.as_str().into(),
        DeValue::Array(_) => return Err("takes one value here, and not an array".into()),
        DeValue::Datetime(_) | DeValue::Table(_) => return Err("must be text in quotes".into()),
    };
    key.check(text.as_ref())?;
    Ok(text.into())
}
