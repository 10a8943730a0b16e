//! `hpprd`'s other commands, from their settings.

use std::path::Path;

use super::error::ServerError;
use super::settings::Settings;
use crate::packet::Hash;
use crate::repo::maintenance;
use crate::store::{BackedUp, Collected, Report};

/// Erases `purged`, or without any, trims and collects as the settings say.
pub fn gc(
    settings: &Settings,
    purged: &[Hash],
    is_dry_run: bool,
) -> Result<Collected, ServerError> {
    let (target, rules) = (|| settings.engine_target(), (settings.gc_grace, &settings.gc_keep[..]));
    Ok(maintenance::gc(&settings.path, target, rules, purged, is_dry_run)?)
}

/// Makes `to` a copy of the repository, or brings such a copy up to date.
pub fn backup(settings: &Settings, to: &Path) -> Result<BackedUp, ServerError> {
    Ok(maintenance::backup(&settings.path, || settings.engine_target(), to)?)
}

/// Verifies a repository.
pub fn check(settings: &Settings) -> Result<Report, ServerError> {
    Ok(maintenance::check(settings.target()?)?)
}

/// Sets ring0's password, or with `None` removes it.
pub fn reset_password(settings: &Settings, password: Option<&str>) -> Result<(), ServerError> {
    Ok(maintenance::reset_password(settings.target()?, password)?)
}

/// Makes the data folder from the object store, and gives its number of segments.
pub fn restore(
    settings: &Settings,
    key: &Path,
    ring0_key: Option<&Path>,
) -> Result<usize, ServerError> {
    Ok(maintenance::restore(settings.target()?, key, ring0_key)?)
}

/// Makes a running standby the active server. False if it was that already.
pub fn promote(settings: &Settings) -> Result<bool, ServerError> {
    Ok(maintenance::promote(&settings.path)?)
}
