//! Secrets and SSH keys in files.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use zeroize::Zeroizing;

use super::{Credential, Error, Identity};
use crate::packet::LoginKey;
use crate::sign::{KeyError, SshKey, ssh_public_key};
use crate::wire::RING0_KEY_FILE;

const MAX_SECRET_FILE_BYTES: usize = 4096;
/// Enough for any RSA key, so that the error can name its type.
const MAX_SSH_FILE_BYTES: usize = 32 << 10;

/// Reads a file that holds one line, without its byte-order mark and line ending.
pub fn read_secret(path: &Path) -> Result<Zeroizing<String>, Error> {
    let text = read_small(path, MAX_SECRET_FILE_BYTES)?;
    // Spaces may be part of a password, so a line keeps them unless it has nothing else.
    let mut lines = text
        .trim_start_matches('\u{feff}')
        .split(['\r', '\n'])
        .filter(|line| !line.trim().is_empty());
    match (lines.next(), lines.next()) {
        (None, _) => Err(bad_file(path, "it is empty")),
        (Some(_), Some(_)) => Err(bad_file(path, "it has more than one line")),
        (Some(line), None) => Ok(Zeroizing::new(line.into())),
    }
}

/// Reads an OpenSSH private key file. `passphrase` is called only if the file is encrypted.
pub fn read_ssh_key(
    path: &Path,
    passphrase: impl FnOnce() -> io::Result<String>,
) -> Result<SshKey, Error> {
    let text = read_small(path, MAX_SSH_FILE_BYTES)?;
    let key = match SshKey::from_openssh(&text, None) {
        Err(KeyError::NeedsPassphrase) => {
            let passphrase = Zeroizing::new(passphrase().map_err(Error::file(path))?);
            SshKey::from_openssh(&text, Some(&passphrase))
        }
        key => key,
    };
    key.map_err(|error| bad_file(path, error))
}

/// Reads the public key from an OpenSSH private or `.pub` file. It needs no passphrase.
pub fn read_ssh_public_key(path: &Path) -> Result<LoginKey, Error> {
    ssh_public_key(&read_small(path, MAX_SSH_FILE_BYTES)?).map_err(|error| bad_file(path, error))
}

fn read_small(path: &Path, limit: usize) -> Result<Zeroizing<String>, Error> {
    // Room for all of it, so that growing leaves no copy behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * limit));
    File::open(path)
        .and_then(|file| file.take(limit as u64 + 1).read_to_end(&mut bytes))
        .map_err(Error::file(path))?;
    if bytes.len() > limit {
        return Err(bad_file(path, "it is too large to be a secret"));
    }
    let text = str::from_utf8(&bytes).map_err(|_| bad_file(path, "it is not UTF-8 text"))?;
    Ok(Zeroizing::new(text.into()))
}

fn bad_file(path: &Path, fault: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    Error::file(path)(io::Error::new(io::ErrorKind::InvalidData, fault))
}

/// ring0, with the key in a server's data folder.
pub(super) fn ring0_in(folder: &Path) -> Result<Identity, Error> {
    let path = folder.join(RING0_KEY_FILE);
    let key =
        read_secret(&path)?.parse().map_err(std::io::Error::other).map_err(Error::file(&path))?;
    Ok(Identity::Ring1 { name: "ring0".into(), credential: Credential::Key(key) })
}
