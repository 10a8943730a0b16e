//! A prefix that is served as a web site under its own host name.

use std::net::Ipv6Addr;
use std::str::FromStr;

use crate::packet::{Prefix, Verifier};

#[derive(Debug, Clone)]
pub(crate) struct Site {
    /// In lower case. If it starts with `*.`, that stands for any one label.
    pub(crate) host: String,
    /// Ends where a Key or one of its segments starts.
    pub(crate) folder: String,
    /// The one key whose releases count.
    pub(crate) signer: Option<Verifier>,
}

impl FromStr for Site {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (host, rest) =
            text.split_once('=').ok_or("expected HOST=PREFIX, such as example.org=//u/site//")?;
        let host = host.strip_suffix('.').unwrap_or(host);
        if !is_host(host) && !host.strip_prefix("*.").is_some_and(|it| it.split('.').all(is_label))
        {
            return Err(format!(
                "'{host}' is not an ASCII host name without a scheme or a port, or '*.' before one"
            ));
        }
        // A prefix may hold an `@` of its own.
        let is_key = |(_, key): &(&str, &str)| {
            key.is_empty()
                || (!key.contains('/') && (key.starts_with("V.") || key.ends_with(".H3")))
        };
        let (prefix, signer) = match rest.rsplit_once('@').filter(is_key) {
            Some((prefix, key)) => (prefix, Some(key.parse().map_err(|it| format!("{it}"))?)),
            None => (rest, None),
        };
        let folder = Prefix::folder(prefix).map_err(|error| error.to_string())?.to_string();
        let parts = &folder[2..];
        if parts.contains('|') || parts.matches('/').count() < 2 {
            return Err(format!(
                "'{prefix}' is not a prefix such as //group/api// or //group/api//folder/"
            ));
        }
        let folder = if parts.contains("//") { folder } else { folder + "/" };
        Ok(Self { host: host.to_ascii_lowercase(), folder, signer })
    }
}

pub(crate) fn is_label(text: &str) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

pub(crate) fn is_host(text: &str) -> bool {
    match text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => address.parse::<Ipv6Addr>().is_ok(),
        None => text.split('.').all(is_label),
    }
}
