//! The further argument lines of the extensions to LIST, TIPS and WATCH.

use crate::packet::{PacketError, decimal};
use crate::wire::feed::WatchExtras;

/// An argument's first line, and the options after it.
#[derive(Default)]
pub(super) struct Argument<'a> {
    pub(super) address: &'a str,
    pub(super) limit: Option<u64>,
    pub(super) after: Option<&'a str>,
    pub(super) all_versions: bool,
    pub(super) since: Option<&'a str>,
    pub(super) extras: WatchExtras,
}

impl<'a> Argument<'a> {
    /// Takes only the options named in `known`, each at most once.
    pub(super) fn parse(text: &'a str, known: &[&str]) -> Result<Self, PacketError> {
        let mut lines = text.split('\n');
        let mut argument = Self { address: lines.next().unwrap_or_default(), ..Self::default() };
        for line in lines {
            let wrong = || {
                PacketError::not_a(
                    &format!("an option of this command ({}, each once)", known.join(", ")),
                    line,
                )
            };
            let is_repeated =
                match line
                    .split_once(": ")
                    .filter(|(name, _)| known.contains(name))
                    .ok_or_else(wrong)?
                {
                    ("Limit", digits) => {
                        let limit = decimal(digits.as_bytes()).filter(|&limit| limit > 0);
                        argument
                            .limit
                            .replace(limit.ok_or_else(|| {
                                PacketError::not_a("a Limit of 1 or more", digits)
                            })?)
                            .is_some()
                    }
                    ("After", row) => argument.after.replace(row).is_some(),
                    ("Versions", "all") => std::mem::replace(&mut argument.all_versions, true),
                    ("Since", cursor) => argument.since.replace(cursor).is_some(),
                    ("Packets", "1") => std::mem::replace(&mut argument.extras.packets, true),
                    ("Coverage", "1") => std::mem::replace(&mut argument.extras.coverage, true),
                    _ => true,
                };
            if is_repeated {
                return Err(wrong());
            }
        }
        Ok(argument)
    }
}
