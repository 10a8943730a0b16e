//! The settings in effect, as a settings file.

use std::ffi::OsString;
use std::fmt::Write;

use toml::Value;

use super::key::Key;
use super::{LoadedSettings, SettingsError};

impl LoadedSettings {
    /// Checks what a start would check before it opens anything, and gives TOML that reads back
    /// to the same settings, apart from the secrets.
    pub fn to_checked_toml(&self) -> Result<String, SettingsError> {
        self.settings().origins().map_err(|error| SettingsError(error.to_string()))?;
        self.settings().tls_configs().map_err(SettingsError)?;
        let mut headings = Vec::new();
        for heading in self.keys.iter().map(|key| key.0.get_help_heading()) {
            if !headings.contains(&heading) {
                headings.push(heading);
            }
        }
        let mut text = String::new();
        for heading in headings {
            let _ = writeln!(text, "# {}", heading.unwrap_or("General"));
            for key in self.keys.iter().filter(|key| key.0.get_help_heading() == heading) {
                if key.is_for_files() || self.choices.contains_key(key.name()) {
                    let _ = writeln!(text, "{}", self.line(key)?);
                }
            }
            text.push('\n');
        }
        text.pop();
        Ok(text)
    }

    fn line(&self, key: &Key) -> Result<String, SettingsError> {
        let (name, given, values) = (key.name(), self.choices.get(key.name()), self.values(key));
        let mut source = given.map_or("default".into(), |given| given.source.place(key));
        if name == "log-level" && self.rust_log().is_some() {
            source += ", but RUST_LOG overrides it";
        }
        let source = source.replace(char::is_control, " ");
        let scalar = |value: &OsString| {
            let text = value.to_str().ok_or_else(|| {
                SettingsError(format!("{name} is not UTF-8, so a file cannot hold it"))
            })?;
            let number = text.parse::<i64>().ok().filter(|number| number.to_string() == text);
            Ok::<_, SettingsError>(number.map_or_else(|| Value::from(text), Value::from))
        };
        let assignment = match values.first() {
            None if given.is_none() => return Ok(format!("# {name} is not set")),
            _ if key.is_secret() => format!("# {name} is hidden"),
            _ if !key.is_for_files() => format!("# {name} is given"),
            _ if key.is_switch() => format!("{name} = {}", self.matches.get_flag(key.id())),
            Some(value) if !key.is_list() || (values.len() == 1 && key.is_mostly_single()) => {
                format!("{name} = {}", scalar(value)?)
            }
            _ => {
                let items = values.iter().map(scalar).collect::<Result<_, _>>()?;
                format!("{name} = {}", Value::Array(items))
            }
        };
        Ok(format!("{assignment:<39} # {source}"))
    }
}
