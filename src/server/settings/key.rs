//! What clap's declaration of a setting means for the file, for messages and for reloading.

use std::error::Error;
use std::ffi::OsStr;

use clap::builder::Resettable;
use clap::{Arg, ArgAction, Args, Command};

use super::Settings;

/// The least likeness, from 0 to 1, at which a word is taken for a misspelling.
const MIN_LIKENESS: f64 = 0.75;

#[derive(Clone)]
pub(super) struct Key(pub(super) Arg);

impl Key {
    /// Every setting, in the order of their declaration.
    pub(super) fn all() -> Vec<Self> {
        Settings::augment_args(Command::new("hpprd")).get_arguments().cloned().map(Self).collect()
    }

    pub(super) fn id(&self) -> &str {
        self.0.get_id().as_str()
    }

    pub(super) fn name(&self) -> &str {
        self.0.get_long().unwrap_or_default()
    }

    /// What has no place in the environment is meant for one start, and has none in a file either.
    pub(super) fn is_for_files(&self) -> bool {
        self.0.get_env().is_some() && self.name() != "config"
    }

    pub(super) fn is_secret(&self) -> bool {
        self.0.is_hide_env_values_set()
    }

    pub(super) fn is_list(&self) -> bool {
        matches!(self.0.get_action(), ArgAction::Append)
    }

    /// Whether it is a list that usually has one value, for an edge's one origin.
    pub(super) fn is_mostly_single(&self) -> bool {
        self.0.get_value_names().into_iter().flatten().any(|name| name.starts_with("[PREFIX=]"))
    }

    pub(super) fn is_switch(&self) -> bool {
        matches!(self.0.get_action(), ArgAction::SetTrue)
    }

    pub(super) fn is_reloadable(&self) -> bool {
        super::declared::is_reloadable(self.name(), self.0.get_help_heading())
    }

    /// The flag in a form that takes every value as `--name=value`, and reads no environment.
    pub(super) fn plain_flag(&self) -> Arg {
        let flag = self.0.clone().env(None);
        if self.is_switch() { flag.action(ArgAction::Set).default_value("false") } else { flag }
    }

    pub(super) fn word(&self, value: &OsStr) -> std::ffi::OsString {
        let mut word = std::ffi::OsString::from(format!("--{}=", self.name()));
        word.push(value);
        word
    }

    /// The error follows the setting's name in a sentence.
    pub(super) fn check(&self, value: &OsStr) -> Result<(), String> {
        let flag = self.plain_flag().requires(Resettable::Reset).conflicts_with(Resettable::Reset);
        let alone = Command::new("hpprd").no_binary_name(true).arg(flag);
        let Err(error) = alone.try_get_matches_from([self.word(value)]) else { return Ok(()) };
        let (value, choices) =
            (value.to_string_lossy(), self.0.get_value_parser().possible_values());
        let choices: Vec<_> =
            choices.into_iter().flatten().map(|it| it.get_name().to_owned()).collect();
        let cause = if self.is_switch() {
            "expected true or false".into()
        } else if !choices.is_empty() {
            let guess = suggestion(&value, choices.iter().map(String::as_str)).unwrap_or_default();
            format!("expected one of {}.{guess}", choices.join(", "))
        } else if value.is_empty() {
            return Err("cannot be empty".into());
        } else {
            error.source().map_or_else(|| error.kind().to_string(), ToString::to_string)
        };
        Err(if self.is_secret() {
            "has a value that is not valid".into()
        } else {
            format!("cannot be '{}': {cause}", value.escape_debug())
        })
    }
}

/// A sentence, with a space before it, that names the likeliest of `choices`.
pub(super) fn suggestion<'a>(word: &str, choices: impl Iterator<Item = &'a str>) -> Option<String> {
    let word: String = word.trim_start_matches('-').chars().take(64).collect();
    let word = word.to_lowercase();
    let word = word.trim_start_matches("hpprd-");
    let (likeness, best) = choices
        .map(|choice| (strsim::jaro_winkler(word, choice), choice))
        .max_by(|one, other| one.0.total_cmp(&other.0))?;
    (likeness >= MIN_LIKENESS).then(|| format!(" Did you mean '{best}'?"))
}
