//! The keys that stand for a folder's files.

use std::collections::BTreeSet;

use crate::client::{Client, Error};
use crate::packet::{Coordinate, Prefix};
use crate::wire::{Command, Flow, RefusalKind};

/// A server could otherwise invent folders for ever.
const MAX_LISTED_NAMES: usize = 16 << 20;

/// A prefix that ends where a Key or one of its segments starts.
pub(in crate::client) struct KeyFolder(Prefix);

impl KeyFolder {
    /// `//g/a` means `//g/a//`, and `//g/a//k` means `//g/a//k/`.
    pub(in crate::client) fn new(prefix: &Prefix) -> Result<Self, Error> {
        let folder = Prefix::folder(prefix.as_str()).map_err(Error::Input)?;
        let rest = &folder.as_str()[2..];
        if rest.contains('|') || rest.matches('/').count() < 2 {
            return Err(Error::input(format!(
                "'{prefix}' is not a prefix such as //group/api// or //group/api//folder/"
            )));
        }
        if rest.contains("//") {
            return Ok(Self(folder));
        }
        format!("{folder}/").parse().map(Self).map_err(Error::Input)
    }

    pub(in crate::client) fn prefix(&self) -> &Prefix {
        &self.0
    }

    pub(in crate::client) fn coordinate(&self, name: &str) -> Result<Coordinate, Error> {
        format!("{}{name}", self.0).parse().map_err(Error::Input)
    }

    /// The name of each key below this folder, deleted or not. Each is a valid Key.
    pub(in crate::client) fn names(&self, client: &mut Client) -> Result<BTreeSet<String>, Error> {
        let client = if client.flow() == Flow::Udp { client.fallback()? } else { client };
        let mut names = BTreeSet::new();
        let mut unread = vec![String::new()];
        let mut listed = 0;
        while let Some(path) = unread.pop() {
            let prefix = format!("{}{path}", self.0).parse().map_err(Error::BadPacket)?;
            match client.tips(&prefix) {
                Ok(tips) => {
                    let start = self.0.as_str();
                    let below = tips.iter().map(|tip| tip.coordinate.as_str().strip_prefix(start));
                    names.extend(below.flatten().map(String::from));
                    listed += tips.len();
                }
                // Message flows have no TIPS, and one answer holds only so many.
                Err(error) if is_past_tips(&error) => {
                    listed += list(client, &prefix, &path, &mut names, &mut unread)?;
                }
                Err(error) => return Err(error),
            }
            if listed > MAX_LISTED_NAMES {
                return Err(Error::Unsupported(format!("{} has too many keys to copy", self.0)));
            }
        }
        Ok(names)
    }
}

fn is_past_tips(error: &Error) -> bool {
    matches!(error, Error::Unsupported(_)) || error.refusal_kind() == Some(RefusalKind::TooLarge)
}

/// Sorts one level into `names` and `unread`, and gives its size.
fn list(
    client: &mut Client,
    prefix: &Prefix,
    path: &str,
    names: &mut BTreeSet<String>,
    unread: &mut Vec<String>,
) -> Result<usize, Error> {
    let reply = match client.call(Command::List, prefix.as_str().as_bytes()) {
        Err(error) if error.is_absent() => return Ok(0),
        result => result?,
    };
    for row in reply.rows()? {
        match row.strip_suffix('/') {
            Some("|") => names.extend(path.strip_suffix('/').map(String::from)),
            Some(segment) if !segment.is_empty() && !segment.contains(['/', '|']) => {
                unread.push(format!("{path}{row}"));
            }
            _ => return Err(Error::WrongAnswer(format!("'{row}' is listed under {prefix}"))),
        }
    }
    Ok(reply.rows()?.count())
}
