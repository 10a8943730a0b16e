//! Combines flags, the environment and the file, at the start and at each reload.

use std::collections::BTreeMap;
use std::ffi::OsString;

use clap::builder::Resettable;
use clap::error::{ContextKind, ContextValue};
use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Command, FromArgMatches};

use super::given::{Given, SettingsError, Source};
use super::key::Key;
use super::{Settings, file};

/// By name, the settings that are not left to their defaults.
type Choices = BTreeMap<String, Given>;

/// The settings in effect, and where each came from.
pub struct LoadedSettings {
    pub(super) keys: Vec<Key>,
    pub(super) choices: Choices,
    pub(super) matches: ArgMatches,
    settings: Settings,
}

/// The names of the settings that a reload found changed.
#[derive(Default)]
pub struct Changes {
    /// These have their new values.
    pub applied: Vec<String>,
    /// These keep their old ones.
    pub need_restart: Vec<String>,
}

impl LoadedSettings {
    /// Leaves it to [`Self::load`] to see that a setting has those that it requires, since they
    /// may be in the file.
    pub fn defer_checks(command: Command) -> Command {
        let keys = Key::all();
        let is_setting = |flag: &Arg| keys.iter().any(|key| key.0.get_id() == flag.get_id());
        command
            .mut_args(
                |flag| if is_setting(&flag) { flag.requires(Resettable::Reset) } else { flag },
            )
            .mut_subcommands(Self::defer_checks)
    }

    /// `--config`, `--path` and the object store, for a subcommand that needs only the data folder.
    pub fn folder_flags() -> impl Iterator<Item = Arg> {
        Key::all()
            .into_iter()
            .filter(|key| {
                matches!(key.name(), "config" | "path") || key.name().starts_with("object-store")
            })
            .map(|key| key.0)
    }

    /// Those, and the flags with these names.
    pub fn folder_flags_and(names: &[&str]) -> impl Iterator<Item = Arg> {
        let more = Key::all().into_iter().filter(move |key| names.contains(&key.name()));
        Self::folder_flags().chain(more.map(|key| key.0))
    }

    /// Adds the environment and the file to `flags`, whose command may have all, some or none of
    /// the flags of [`Settings`].
    pub fn load(flags: &ArgMatches) -> Result<Self, SettingsError> {
        let (keys, mut choices) = (Key::all(), Choices::new());
        for key in &keys {
            if let Some(given) = from_flag(key, flags).or_else(|| from_environment(key)) {
                for value in &given.values {
                    key.check(value).map_err(|problem| fault(key, &given.source, &problem))?;
                }
                choices.insert(key.name().into(), given);
            }
        }
        Self::resolve(&keys, with_file(&keys, choices)?)
    }

    /// The settings themselves.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// What to log, in the syntax of `RUST_LOG`.
    pub fn log_filter(&self) -> String {
        self.rust_log().unwrap_or_else(|| match self.settings.log_level.as_str() {
            "off" => "off".into(),
            level => format!("{level},glommio=error"),
        })
    }

    /// `RUST_LOG` is part of the environment, so it overrides the file.
    pub(super) fn rust_log(&self) -> Option<String> {
        let source = self.choices.get("log-level").map(|given| &given.source);
        let is_overridden = matches!(source, Some(Source::Flag | Source::Environment(_)));
        std::env::var("RUST_LOG").ok().filter(|filter| !filter.is_empty() && !is_overridden)
    }

    /// Reads the file again, and takes from it what can change in a running server. After an
    /// error nothing has changed.
    pub fn reload(&mut self) -> Result<Changes, SettingsError> {
        let mut fixed = self.choices.clone();
        fixed.retain(|_, given| !matches!(given.source, Source::File(..)));
        let wanted = Self::resolve(&self.keys, with_file(&self.keys, fixed)?)?;
        let adopt = |choices: &mut Choices, key: &Key| match wanted.choices.get(key.name()) {
            Some(given) => drop(choices.insert(key.name().into(), given.clone())),
            None => drop(choices.remove(key.name())),
        };
        let (mut next, mut changes) = (self.choices.clone(), Changes::default());
        for key in &self.keys {
            if key.is_reloadable() {
                adopt(&mut next, key);
            }
            if self.values(key) == wanted.values(key) {
                continue;
            }
            // `60s` in place of `1min` is no change.
            let mut trial = self.choices.clone();
            adopt(&mut trial, key);
            let is_same = Self::resolve(&self.keys, trial).is_ok_and(|trial| {
                format!("{:?}", trial.settings) == format!("{:?}", self.settings)
            });
            match (is_same, key.is_reloadable()) {
                (true, _) => {}
                (false, true) => changes.applied.push(key.name().into()),
                (false, false) => changes.need_restart.push(key.name().into()),
            }
        }
        *self = Self::resolve(&self.keys, next)?;
        Ok(changes)
    }

    /// The text of a setting's values, whether given or its default.
    pub(super) fn values(&self, key: &Key) -> Vec<OsString> {
        self.matches.get_raw(key.id()).into_iter().flatten().map(Into::into).collect()
    }

    fn resolve(keys: &[Key], choices: Choices) -> Result<Self, SettingsError> {
        let matches = parse(keys, &choices).map_err(|error| explain(&error, keys, &choices))?;
        let settings = Settings::from_arg_matches(&matches)
            .map_err(|error| explain(&error, keys, &choices))?;
        if let Some((name, problem)) = settings.conflict() {
            let key = keys.iter().find(|key| key.name() == name);
            return Err(match key.zip(choices.get(&name)) {
                Some((key, given)) => fault(key, &given.source, &problem),
                None => SettingsError(format!("--{name} {problem}")),
            });
        }
        Ok(Self { keys: keys.into(), choices, matches, settings })
    }
}

fn from_flag(key: &Key, flags: &ArgMatches) -> Option<Given> {
    let values = flags.try_get_raw(key.id()).ok()??.map(Into::into).collect();
    (flags.value_source(key.id()) == Some(ValueSource::CommandLine))
        .then_some(Given { source: Source::Flag, values })
}

fn from_environment(key: &Key) -> Option<Given> {
    // The second is the reference's name.
    let names =
        key.0.get_env().into_iter().chain((key.name() == "phc").then_some("HPPR_PHC".as_ref()));
    let (name, value) = { names }
        .find_map(|it| Some((it, std::env::var_os(it).filter(|value| !value.is_empty())?)))?;
    Some(Given { source: Source::Environment(name.into()), values: vec![value] })
}

fn with_file(keys: &[Key], overrides: Choices) -> Result<Choices, SettingsError> {
    let path = overrides.get("config").and_then(|given| given.values.first());
    let mut choices = path.map_or(Ok(Choices::new()), |path| file::read(path.as_ref(), keys))?;
    choices.extend(overrides);
    Ok(choices)
}

/// Has clap parse the choices as though all were flags, so that every source obeys the same rules.
fn parse(keys: &[Key], choices: &Choices) -> Result<ArgMatches, clap::Error> {
    let (mut command, mut words) = (Command::new("hpprd").no_binary_name(true), Vec::new());
    for key in keys {
        let mut flag = key.plain_flag();
        if let Some(given) = choices.get(key.name()) {
            words.extend(given.values.iter().map(|value| key.word(value)));
            // An empty array means none, and not the default.
            flag = flag.default_value(None);
        }
        command = command.arg(flag);
    }
    command.try_get_matches_from(words)
}

/// clap names a required flag that is missing, but not the one that requires it.
fn explain(error: &clap::Error, keys: &[Key], choices: &Choices) -> SettingsError {
    let missing = |error: &clap::Error| match error.get(ContextKind::InvalidArg) {
        Some(ContextValue::Strings(flags)) => flags.clone(),
        _ => Vec::new(),
    };
    let blamed = missing(error).first().and_then(|flag| {
        keys.iter().find_map(|key| {
            let given = choices.get(key.name())?;
            let alone = parse(keys, &[(key.name().into(), given.clone())].into()).err()?;
            let problem = format!("has no effect without {flag}");
            missing(&alone).contains(flag).then(|| fault(key, &given.source, &problem))
        })
    });
    blamed.unwrap_or_else(|| {
        let text = error.to_string();
        SettingsError(text.lines().next().unwrap_or_default().trim_start_matches("error: ").into())
    })
}

fn fault(key: &Key, source: &Source, problem: &str) -> SettingsError {
    SettingsError(match source {
        Source::File(..) => format!("{}: {} {problem}", source.place(key), key.name()),
        _ => format!("{} {problem}", source.place(key)),
    })
}
