//! LIST, TIPS and MEMBERS. Listings come in pages from a server that has them.

use super::call::call;
use crate::client::Error;
use crate::client::channel::Channel;
use crate::packet::{Prefix, Urc, Verifier, Version};
use crate::wire::session::version_under;
use crate::wire::{Command, Flow};

/// One member of a Ring2 group.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// The member's key.
    pub verifier: Verifier,
    /// The words that the lists attach to it.
    pub tags: Vec<String>,
}

/// A listing, a page at a time. It ends after an error.
pub(in crate::client) struct Pages<T> {
    command: Command,
    prefix: Prefix,
    more_lines: &'static str,
    parse: fn(&Prefix, &str) -> Result<T, Error>,
    /// The row that the next page follows, which is empty at first. `None` is the end.
    after: Option<String>,
}

impl Pages<String> {
    pub(in crate::client) fn of_names(folder: &Prefix) -> Self {
        let (prefix, after) = (folder.clone(), Some(String::new()));
        Self {
            command: Command::List,
            prefix,
            more_lines: "",
            parse: |_, row| Ok(row.into()),
            after,
        }
    }
}

impl Pages<Version> {
    pub(in crate::client) fn of_tips(prefix: &Prefix) -> Self {
        let (prefix, after) = (prefix.clone(), Some(String::new()));
        Self { command: Command::Tips, prefix, more_lines: "", parse: version_under, after }
    }

    fn of_versions(prefix: &Prefix) -> Self {
        Self { more_lines: "\nVersions: all", ..Self::of_tips(prefix) }
    }
}

impl<T> Pages<T> {
    pub(in crate::client) async fn next(
        &mut self,
        channel: &mut impl Channel,
    ) -> Option<Result<Vec<T>, Error>> {
        let after = self.after.take()?;
        Some(self.page_after(channel, &after).await)
    }

    async fn page_after(
        &mut self,
        channel: &mut impl Channel,
        after: &str,
    ) -> Result<Vec<T>, Error> {
        let mut argument = format!("{}{}", self.prefix, self.more_lines);
        // Over a transport without the command, the call has the better error.
        if self.command.is_accepted_on(channel.flow()) && channel.has_extension("paging").await? {
            argument += &format!("\nLimit: {}", channel.options().page_rows);
        }
        if !after.is_empty() {
            argument += &format!("\nAfter: {after}");
        }
        let reply = call(channel, self.command, argument.as_bytes(), None).await?;
        let rows: Vec<_> = reply.rows()?.collect();
        let parsed =
            rows.iter().map(|row| (self.parse)(&self.prefix, row)).collect::<Result<_, _>>()?;
        if reply.header("More").is_some() {
            self.after =
                Some(rows.last().filter(|&&last| last > after).ok_or_else(stuck)?.to_string());
        }
        Ok(parsed)
    }

    async fn joined(mut self, channel: &mut impl Channel) -> Result<Vec<T>, Error> {
        let mut rows = Vec::new();
        while let Some(page) = self.next(channel).await {
            rows.extend(page?);
        }
        Ok(rows)
    }
}

fn stuck() -> Error {
    Error::WrongAnswer("its pages do not advance".into())
}

async fn lists_versions(channel: &mut impl Channel) -> Result<bool, Error> {
    Ok(channel.flow() == Flow::Session && channel.has_extension("paging").await?)
}

pub(in crate::client) async fn list(
    channel: &mut impl Channel,
    folder: &Prefix,
) -> Result<Vec<String>, Error> {
    Pages::of_names(folder).joined(channel).await
}

pub(in crate::client) async fn tips(
    channel: &mut impl Channel,
    prefix: &Prefix,
) -> Result<Vec<Version>, Error> {
    Pages::of_tips(prefix).joined(channel).await
}

pub(in crate::client) async fn versions(
    channel: &mut impl Channel,
    prefix: &Prefix,
) -> Result<Vec<Version>, Error> {
    if lists_versions(channel).await? {
        Pages::of_versions(prefix).joined(channel).await
    } else {
        Ok(walk_versions(channel, prefix, "", usize::MAX).await?.0)
    }
}

pub(in crate::client) async fn version_page(
    channel: &mut impl Channel,
    prefix: &Prefix,
    after: Option<&Version>,
) -> Result<(Vec<Version>, bool), Error> {
    let (after, limit) =
        (after.map(Version::to_string).unwrap_or_default(), channel.options().page_rows);
    let (page, has_more) = if lists_versions(channel).await? {
        let mut pages = Pages { after: None, ..Pages::of_versions(prefix) };
        (pages.page_after(channel, &after).await?, pages.after.is_some())
    } else {
        walk_versions(channel, prefix, &after, limit).await?
    };
    let rows = std::iter::once(after).chain(page.iter().map(Version::to_string));
    if !rows.is_sorted_by(|row, next| row < next) || (has_more && page.is_empty()) {
        return Err(stuck());
    }
    Ok((page, has_more))
}

/// Finds up to `limit` versions by LIST alone, and says whether it stopped early.
async fn walk_versions(
    channel: &mut impl Channel,
    prefix: &Prefix,
    after: &str,
    limit: usize,
) -> Result<(Vec<Version>, bool), Error> {
    let start = prefix.as_str().strip_suffix(prefix.open_segment()).unwrap_or_default();
    let (mut waiting, mut versions) = (vec![start.to_owned()], Vec::new());
    while versions.len() < limit
        && let Some(address) = waiting.pop()
    {
        if !address.ends_with('/') {
            versions.push(version_under(prefix, &address)?);
            continue;
        }
        let names = match list(channel, &address.parse().map_err(Error::BadPacket)?).await {
            Err(error) if error.is_absent() => continue,
            names => names?,
        };
        for name in names.iter().rev() {
            let child = [address.as_str(), if name == "//" { "/" } else { name.as_str() }].concat();
            let is_ahead = *child > *after || (child.ends_with('/') && after.starts_with(&child));
            if name.is_empty() {
                return Err(Error::WrongAnswer(format!("{address} has an empty name")));
            } else if is_ahead && prefix.covers(&child) {
                waiting.push(child);
            }
        }
    }
    Ok((versions, !waiting.is_empty()))
}

pub(in crate::client) async fn members(
    channel: &mut impl Channel,
    group: &str,
) -> Result<Vec<Member>, Error> {
    let prefix: Prefix = format!("//{group}").parse().map_err(Error::Input)?;
    if prefix.group() != Some(group) {
        return Err(Error::input(format!("'{group}' is not the name of a group")));
    }
    ask_members(channel, &format!("//{group}")).await
}

pub(in crate::client) async fn members_at(
    channel: &mut impl Channel,
    list: &Urc,
) -> Result<Vec<Member>, Error> {
    ask_members(channel, &list.to_string()).await
}

async fn ask_members(channel: &mut impl Channel, argument: &str) -> Result<Vec<Member>, Error> {
    let member = |row: &str| {
        let mut words = row.split(' ');
        let verifier = words.next().unwrap_or_default().parse().map_err(Error::BadPacket)?;
        Ok(Member { verifier, tags: words.map(Into::into).collect() })
    };
    call(channel, Command::Members, argument.as_bytes(), None).await?.rows()?.map(member).collect()
}
