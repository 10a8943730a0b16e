use super::history::{absent, pick};
use super::switch::{Switch, SwitchOptions, Switched};
use crate::client::{Client, Error};
use crate::packet::Prefix;
use crate::packet::release::{Release, ReleaseFacts};

impl Client {
    /// Makes a new release of an earlier one's pieces: those of `name`, or else of the latest that
    /// differs from the live one.
    #[doc(hidden)]
    pub fn rollback(
        &mut self,
        prefix: &Prefix,
        name: Option<&str>,
        options: &SwitchOptions,
        warn: impl FnOnce(&str),
    ) -> Result<Switched, Error> {
        let switch = Switch::begin(self, prefix, options)?;
        let history = self.release_history(&switch.key)?;
        // Unless it is named, a key seals nothing that somebody else has put there.
        let signer = options.key.as_ref().map(|key| key.verifier());
        let is_earlier = |release: &&Release| {
            switch.live.as_ref().is_none_or(|live| {
                release.version.tai < live.version.tai
                    && release.manifest.links != live.manifest.links
            }) && (signer.is_none() || release.version.signer == signer)
        };
        let target = match name {
            Some(name) => pick(&history, name)?,
            None => history.iter().find(is_earlier).ok_or_else(|| {
                let whose = if signer.is_some() { " that this key has sealed" } else { "" };
                absent(format!("{prefix} has no earlier release{whose}"))
            })?,
        };
        let facts = ReleaseFacts {
            restores: Some(target.version.hash.to_string()),
            ..target.facts.clone()
        };
        let warning = switch.warning();
        let switched = switch.finish(self, &target.manifest, facts)?;
        if let Some(warning) = warning.filter(|_| switched.is_new) {
            warn(&warning);
        }
        Ok(switched)
    }
}
