//! Whom a client acts as.

use std::fmt;

use zeroize::Zeroizing;

use super::Error;
use crate::packet::{Signature, Signer};
use crate::sign::{KeyError, SecretKey, SshKey};
use crate::wire::{Envelope, Hello};

/// Whom requests act as. Only a session can carry an identity other than `Anyone`.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub enum Identity {
    /// No account. Requests are signed by [`SecretKey::anonymous`].
    #[default]
    Anyone,
    /// A named account.
    Ring1 {
        /// The account.
        name: String,
        /// The proof of membership.
        credential: Credential,
    },
    /// A member of a group.
    Ring2 {
        /// The group.
        group: String,
        /// The member's key.
        key: SecretKey,
    },
}

/// What proves membership of a Ring1 account.
#[derive(Clone)]
#[non_exhaustive]
pub enum Credential {
    /// A member's key.
    Key(SecretKey),
    /// A password, from which a key is derived. It is never sent.
    Password(Zeroizing<String>),
    /// A member's SSH key, for a server with the `ed25519-login` extension.
    Ssh(SshKey),
}

impl Credential {
    /// A password.
    pub fn password(text: impl Into<String>) -> Self {
        Self::Password(Zeroizing::new(text.into()))
    }

    /// A key if `text` has the shape `&.….H3`, and otherwise a password.
    pub fn from_text(text: &str) -> Result<Self, KeyError> {
        match text {
            "" => Err(KeyError::Empty),
            _ if text.starts_with("&.") && text.ends_with(".H3") => text.parse().map(Self::Key),
            _ => Ok(Self::password(text)),
        }
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(key) => key.fmt(f),
            Self::Ssh(key) => key.fmt(f),
            Self::Password(_) => f.write_str("Password(..)"),
        }
    }
}

/// What signs the requests on one connection.
pub(super) enum RequestKey {
    Hsb3(SecretKey),
    Ssh(SshKey),
}

impl RequestKey {
    pub(super) fn anonymous() -> Self {
        Self::Hsb3(SecretKey::anonymous().clone())
    }

    pub(super) fn sign(&self, digest: &[u8; 32]) -> (Signer, Signature) {
        match self {
            Self::Hsb3(key) => key.seal_headers(digest),
            Self::Ssh(key) => key.login_headers(digest),
        }
    }
}

impl Identity {
    /// The key that signs requests to the repository that sent `hello`.
    pub(super) fn key(&self, hello: &Hello) -> Result<RequestKey, Error> {
        match self {
            Self::Anyone => Ok(RequestKey::anonymous()),
            Self::Ring2 { key, .. } | Self::Ring1 { credential: Credential::Key(key), .. } => {
                Ok(RequestKey::Hsb3(key.clone()))
            }
            Self::Ring1 { credential: Credential::Ssh(key), .. } => {
                if !hello.has_extension("ed25519-login") {
                    return Err(Error::Unsupported("this server takes no SSH keys".into()));
                }
                Ok(RequestKey::Ssh(key.clone()))
            }
            Self::Ring1 { name, credential: Credential::Password(password) } => {
                let repo = hello.verifier().ok_or_else(|| {
                    Error::Unsupported("a repository without a key takes no passwords".into())
                })?;
                hello
                    .phc()
                    .and_then(|phc| SecretKey::from_password(password, name, repo, &phc))
                    .map(RequestKey::Hsb3)
                    .map_err(Error::Key)
            }
        }
    }

    /// For a password: the login that the reference server makes of it, which has no Argon2.
    pub(crate) fn reference_form(&self, hello: &Hello) -> Option<Self> {
        let Self::Ring1 { name, credential: Credential::Password(password) } = self else {
            return None;
        };
        let key = SecretKey::from_token(password, name, hello.verifier()?).ok()?;
        Some(Self::Ring1 { name: name.clone(), credential: Credential::Key(key) })
    }

    /// The public half of [`Self::key`].
    #[cfg(feature = "server")]
    pub(crate) fn signer(&self, hello: &Hello) -> Result<Signer, Error> {
        Ok(match self.key(hello)? {
            RequestKey::Hsb3(key) => Signer::Hsb3(key.verifier()),
            RequestKey::Ssh(key) => Signer::Ed25519(key.public_key()),
        })
    }

    pub(super) fn envelope<'a>(&'a self, repo: &'a str, session: &'a str) -> Envelope<'a> {
        match self {
            Self::Anyone => Envelope::Ring1 { repo, name: "anyone", session },
            Self::Ring1 { name, .. } => Envelope::Ring1 { repo, name, session },
            Self::Ring2 { group, .. } => Envelope::Ring2 { repo, group, session },
        }
    }
}
