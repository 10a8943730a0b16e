//! The text forms of identities and secrets, which every program of this package reads alike.
//!
//! Errors never quote the text, which may hold a secret.

use std::path::PathBuf;
use std::{env, io};

use zeroize::Zeroizing;

use super::{Credential, Error, Identity, read_secret, read_ssh_key};
use crate::sign::SecretKey;

/// The source that has a secret asked for.
pub const PROMPT: &str = "prompt:";

/// Where secrets come from, beyond the text itself and files.
pub trait Secrets {
    /// The program's own error.
    type Error: From<Error>;

    /// The error for text that has none of the forms.
    fn misuse(&self, fault: String) -> Self::Error {
        Error::input(fault).into()
    }

    /// Asks a person, without showing the answer.
    fn ask(&self, _question: &str) -> io::Result<String> {
        Err(io::Error::other("this program asks no questions"))
    }

    /// Whether the keyring has this name.
    fn has_key(&self, _name: &str) -> bool {
        false
    }

    /// A key from the keyring.
    fn stored_key(&self, _name: &str) -> Result<SecretKey, Self::Error> {
        Err(self.misuse("only hppr reads its keyring: give the key's file as file:PATH".into()))
    }

    /// Reads a key. Where only a key will do, a bare name means `key:NAME`.
    fn key(&self, source: &str) -> Result<SecretKey, Self::Error> {
        if ssh_path(source).is_some() {
            let fault = "an SSH key only logs in to a Ring1 account, and seals nothing";
            return Err(self.misuse(fault.into()));
        }
        if self.has_key(source) {
            return self.stored_key(source);
        }
        text(self, source, "Secret key")?.trim().parse().map_err(|error| {
            self.misuse(format!("{error}: give one, or file:PATH, key:NAME or {PROMPT}"))
        })
    }

    /// Reads a password, a key or an SSH key.
    fn credential(&self, source: &str, account: &str) -> Result<Credential, Self::Error> {
        if let Some(path) = ssh_path(source) {
            let ask = || {
                self.ask(&format!("Passphrase for {}: ", path.display())).map_err(|error| {
                    let fault = format!("cannot ask for its passphrase on a terminal: {error}");
                    io::Error::other(fault)
                })
            };
            return Ok(Credential::Ssh(read_ssh_key(&path, ask)?));
        }
        if let Some(password) = source.strip_prefix("password:") {
            return Ok(Credential::password(password));
        }
        Credential::from_text(&text(self, source, &format!("Password or key for {account}"))?)
            .map_err(|error| self.misuse(error.to_string()))
    }
}

/// No keyring and no prompts, as suits a server.
#[derive(Debug)]
pub struct Unattended;

impl Secrets for Unattended {
    type Error = Error;
}

impl Identity {
    /// Reads `anyone`, `ring1:NAME|SOURCE` or `ring2:GROUP|SOURCE`.
    #[doc(hidden)]
    pub fn parse<S: Secrets>(text: &str, secrets: &S) -> Result<Self, S::Error> {
        let (account, source) = text.split_once('|').unwrap_or((text, PROMPT));
        match account.split_once(':').filter(|(_, name)| !name.is_empty() && !name.contains('/')) {
            _ if text == "anyone" => Ok(Self::Anyone),
            Some(("ring1", name)) => {
                Ok(Self::Ring1 { name: name.into(), credential: secrets.credential(source, name)? })
            }
            Some(("ring2", group)) => {
                Ok(Self::Ring2 { group: group.into(), key: secrets.key(source)? })
            }
            _ if account.starts_with("ring2:") && account.contains('/') => Err(secrets.misuse(
                "a Ring2 login by password ('ring2:GROUP/NAME|PASSWORD') is not built, since its derivation is not \
                 published. Use the member's key: 'ring2:GROUP|SECRET'".into(),
            )),
            _ => Err(secrets.misuse(
                "the signer is not anyone, 'ring1:NAME|PASSWORD' or 'ring2:GROUP|SECRET'".into(),
            )),
        }
    }
}

/// The file that `ssh:PATH` names. No shell expands a `~` in that place, so we do.
pub fn ssh_path(source: &str) -> Option<PathBuf> {
    let path = source.strip_prefix("ssh:")?;
    let at_home = path.strip_prefix("~/").and_then(|rest| Some(env::home_dir()?.join(rest)));
    Some(at_home.unwrap_or_else(|| path.into()))
}

fn text<S: Secrets + ?Sized>(
    secrets: &S,
    source: &str,
    question: &str,
) -> Result<Zeroizing<String>, S::Error> {
    match source.split_once(':') {
        Some(("file", path)) => Ok(read_secret(path.as_ref())?),
        Some(("key", name)) => Ok(secrets.stored_key(name)?.reveal()),
        _ if source == PROMPT => {
            secrets.ask(&format!("{question}: ")).map(Zeroizing::new).map_err(|error| {
                let fault = "cannot ask for the secret on a terminal (use file:PATH)";
                Error::input(format!("{fault}: {error}")).into()
            })
        }
        _ => Ok(Zeroizing::new(source.into())),
    }
}
