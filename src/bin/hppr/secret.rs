//! Secrets from an argument, a file, the keyring or a prompt.
//!
//! They reach this module as plain strings, because clap would quote a bad value in its error.

use std::io;

use hppr::client::Credential;
use hppr::client::signer::Secrets;
pub use hppr::client::signer::{PROMPT, ssh_path};
use hppr::sign::SecretKey;

use crate::failure::Failure;
use crate::{keyring, output};

#[derive(clap::Args)]
pub struct SigningKey {
    /// Seal with this key: '&.….H3', file:PATH, key:NAME or prompt:
    #[arg(short, long, value_name = "SECRET")]
    key: Option<String>,
}

impl SigningKey {
    pub fn read(&self) -> Result<Option<SecretKey>, Failure> {
        self.key.as_deref().map(key).transpose()
    }
}

/// The user's keyring and terminal.
pub struct UserSecrets;

impl Secrets for UserSecrets {
    type Error = Failure;

    fn misuse(&self, fault: String) -> Failure {
        Failure::usage(fault)
    }

    fn ask(&self, question: &str) -> io::Result<String> {
        rpassword::prompt_password(output::printable(question))
    }

    fn has_key(&self, name: &str) -> bool {
        keyring::has(name)
    }

    fn stored_key(&self, name: &str) -> Result<SecretKey, Failure> {
        keyring::read(name)
    }
}

pub fn key(source: &str) -> Result<SecretKey, Failure> {
    UserSecrets.key(source)
}

pub fn credential(source: &str, account: &str) -> Result<Credential, Failure> {
    UserSecrets.credential(source, account)
}
