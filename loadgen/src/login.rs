//! Whom requests act as.

use std::path::Path;

use anyhow::{Context, Result, bail};
use hppr::client::signer::Secrets;
use hppr::client::{Credential, Identity, read_secret};
use hppr::sign::SecretKey;
use hppr::wire::{Envelope, Hello, RING0_KEY_FILE};

pub enum Login {
    Anyone,
    Password {
        name: String,
        password: String,
    },
    Ring1 {
        name: String,
        key: SecretKey,
    },
    Ring2 {
        group: String,
        key: SecretKey,
    },
    /// A Ring1 account whose keys share the sessions. There is at least one.
    Members {
        name: &'static str,
        keys: Vec<SecretKey>,
    },
}

impl Login {
    /// Reads the forms that `hppr --signer` takes. Errors never quote the text.
    pub fn parse(text: &str) -> Result<Self> {
        Ok(match Identity::parse(text, &Terminal)? {
            Identity::Anyone => Self::Anyone,
            Identity::Ring1 { name, credential: Credential::Key(key) } => Self::Ring1 { name, key },
            Identity::Ring1 { name, credential: Credential::Password(password) } => {
                Self::Password { name, password: password.to_string() }
            }
            Identity::Ring2 { group, key } => Self::Ring2 { group, key },
            _ => bail!("loads are signed with a password or an HPPR key, and not an SSH key"),
        })
    }

    /// Ring0, with the key in a data folder.
    pub fn ring0(folder: &Path) -> Result<Self> {
        let key = read_secret(&folder.join(RING0_KEY_FILE))?.parse().context(RING0_KEY_FILE)?;
        Ok(Self::Ring1 { name: "ring0".into(), key })
    }

    pub fn is_anyone(&self) -> bool {
        matches!(self, Self::Anyone)
    }

    pub fn is_ring0(&self) -> bool {
        matches!(self, Self::Password { name, .. } | Self::Ring1 { name, .. } if name == "ring0")
    }

    pub fn key(&self, hello: &Hello) -> Result<SecretKey> {
        Ok(match self {
            Self::Anyone => SecretKey::anonymous().clone(),
            Self::Password { name, password } => {
                let repo = hello.verifier().context("HELLO has no Seal-By to salt a password")?;
                SecretKey::from_password(password, name, repo, &hello.phc()?)?
            }
            Self::Ring1 { key, .. } | Self::Ring2 { key, .. } => key.clone(),
            Self::Members { keys, .. } => keys[0].clone(),
        })
    }

    pub fn envelope<'a>(&'a self, repo: &'a str, session: &'a str) -> Envelope<'a> {
        match self {
            Self::Anyone => Envelope::Ring1 { repo, name: "anyone", session },
            Self::Password { name, .. } | Self::Ring1 { name, .. } => {
                Envelope::Ring1 { repo, name, session }
            }
            Self::Members { name, .. } => Envelope::Ring1 { repo, name, session },
            Self::Ring2 { group, .. } => Envelope::Ring2 { repo, group, session },
        }
    }
}

struct Terminal;

impl Secrets for Terminal {
    type Error = anyhow::Error;

    fn ask(&self, question: &str) -> std::io::Result<String> {
        rpassword::prompt_password(question)
    }
}

#[test]
fn secrets_come_from_the_text_or_a_file() {
    let key = SecretKey::generate();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("{}\n", *key.reveal())).unwrap();
    for source in [key.reveal().to_string(), format!("file:{}", file.path().display())] {
        let logins = ["ring1", "ring2"].map(|ring| Login::parse(&format!("{ring}:a|{source}")));
        let [Ok(Login::Ring1 { key: first, .. }), Ok(Login::Ring2 { key: second, .. })] = logins
        else {
            panic!("not read as keys");
        };
        assert_eq!([first.verifier(), second.verifier()], [key.verifier(); 2]);
    }
    let login = Login::parse("ring1:a|password:file:b|c").unwrap();
    assert!(matches!(login, Login::Password { password, .. } if password == "file:b|c"));
    for text in ["", "ring1:|a", "ring2:a|word", "ring3:a|b", "ring1:a|key:b", "ring1:a|ssh:"] {
        assert!(Login::parse(text).is_err(), "{text}");
    }
}
