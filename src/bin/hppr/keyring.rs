//! Named keys, a file for each.

use std::env;
use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use hppr::client::read_secret;
use hppr::sign::SecretKey;

use crate::failure::{Failure, Status};

const EXTENSION: &str = ".key";

fn folder() -> Result<PathBuf, Failure> {
    let variable = |name| env::var_os(name).filter(|path| !path.is_empty()).map(PathBuf::from);
    let settings = || variable("XDG_CONFIG_HOME").or(env::home_dir().map(|at| at.join(".config")));
    variable("HPPR_KEYS")
        .or_else(|| Some(variable("HPPR_CONFIG")?.join("keys")))
        .or_else(|| Some(settings()?.join("hppr").join("keys")))
        .ok_or_else(|| Failure::usage("there is no home folder for keys: set HPPR_KEYS"))
}

fn is_name(name: &str) -> bool {
    (1..=64).contains(&name.len())
        && !name.starts_with(['.', '-'])
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}

fn path(name: &str) -> Result<PathBuf, Failure> {
    if !is_name(name) {
        return Err(Failure::usage(
            "a key's name is up to 64 letters, digits, '.', '_' and '-', and starts with no '.' or '-'",
        ));
    }
    Ok(folder()?.join(format!("{name}{EXTENSION}")))
}

pub fn has(name: &str) -> bool {
    path(name).is_ok_and(|path| path.exists())
}

pub fn read(name: &str) -> Result<SecretKey, Failure> {
    let path = path(name)?;
    if matches!(path.try_exists(), Ok(false)) {
        let message = format!("there is no key '{name}' in {}", folder()?.display());
        return Err(Failure::new(Status::Absent, message));
    }
    read_secret(&path)?
        .trim()
        .parse()
        .map_err(|error| Failure::new(Status::Other, format!("{}: {error}", path.display())))
}

/// Never replaces a key, since what it signed could then not be signed again.
pub fn create(name: &str, key: &SecretKey) -> Result<(), Failure> {
    let (path, folder) = (path(name)?, folder()?);
    let (mut folders, mut options) = (DirBuilder::new(), OpenOptions::new());
    #[cfg(unix)]
    {
        use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
        folders.mode(0o700);
        options.mode(0o600);
    }
    folders.recursive(true).create(&folder).map_err(Failure::at(folder.display()))?;
    let mut file = match options.write(true).create_new(true).open(&path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            return Err(Failure::new(Status::Other, format!("the key '{name}' exists already")));
        }
        result => result.map_err(Failure::at(path.display()))?,
    };
    let written = writeln!(file, "{}", *key.reveal()).and_then(|()| file.sync_all());
    #[cfg(unix)]
    let written = written.and_then(|()| fs::File::open(&folder)?.sync_all());
    if written.is_err() {
        fs::remove_file(&path).ok();
    }
    written.map_err(Failure::at(path.display()))
}

/// Every key's name, sorted.
pub fn names() -> Result<Vec<String>, Failure> {
    let folder = folder()?;
    let entries = match folder.read_dir() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        result => result.map_err(Failure::at(folder.display()))?,
    };
    let mut names = Vec::new();
    for entry in entries {
        let file = entry.map_err(Failure::at(folder.display()))?.file_name();
        let name = file.to_str().and_then(|file| file.strip_suffix(EXTENSION));
        names.extend(name.filter(|name| is_name(name)).map(String::from));
    }
    names.sort();
    Ok(names)
}
