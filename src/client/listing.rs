//! LIST, TIPS and MEMBERS. Listings come in pages from a server that has them.

use super::{Client, Error};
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

impl Client {
    /// The names one level below `folder`. Each but a final hash ends in `/`.
    pub fn list(&mut self, folder: &Prefix) -> Result<Vec<String>, Error> {
        joined(self.list_pages(folder))
    }

    /// As [`Self::list`], with one page in memory. It ends after an error.
    pub fn list_pages(
        &mut self,
        folder: &Prefix,
    ) -> impl Iterator<Item = Result<Vec<String>, Error>> {
        self.pages(Command::List, folder.to_string(), |row| Ok(row.into()))
    }

    /// The tip of each coordinate under `prefix`, deletion marks included.
    pub fn tips(&mut self, prefix: &Prefix) -> Result<Vec<Version>, Error> {
        joined(self.tips_pages(prefix))
    }

    /// As [`Self::tips`], with one page in memory. It ends after an error.
    pub fn tips_pages(
        &mut self,
        prefix: &Prefix,
    ) -> impl Iterator<Item = Result<Vec<Version>, Error>> {
        self.pages(Command::Tips, prefix.to_string(), |row| version_under(prefix, row))
    }

    /// Every version under `prefix`, in the order of their addresses.
    pub fn versions(&mut self, prefix: &Prefix) -> Result<Vec<Version>, Error> {
        if self.flow() != Flow::Session || !self.has_extension("paging")? {
            return Ok(self.walk_versions(prefix, "", usize::MAX)?.0);
        }
        let argument = format!("{prefix}\nVersions: all");
        joined(self.pages(Command::Tips, argument, |row| version_under(prefix, row)))
    }

    /// The next of [`Self::versions`] after `after`, and whether more may follow. Only the last
    /// page can be empty.
    pub(crate) fn version_page(
        &mut self,
        prefix: &Prefix,
        after: Option<&Version>,
    ) -> Result<(Vec<Version>, bool), Error> {
        let (after, limit) = (after.map(Version::to_string), self.options.page_rows);
        let (page, has_more) = if self.flow() == Flow::Session && self.has_extension("paging")? {
            let mut argument = format!("{prefix}\nVersions: all\nLimit: {limit}");
            argument.extend(after.iter().map(|after| format!("\nAfter: {after}")));
            let reply = self.call(Command::Tips, argument.as_bytes())?;
            let page = reply.rows()?.map(|row| version_under(prefix, row));
            (page.collect::<Result<Vec<_>, _>>()?, reply.header("More").is_some())
        } else {
            self.walk_versions(prefix, after.as_deref().unwrap_or_default(), limit)?
        };
        let rows = after.into_iter().chain(page.iter().map(Version::to_string));
        if !rows.is_sorted_by(|row, next| row < next) || (has_more && page.is_empty()) {
            return Err(Error::WrongAnswer("its pages do not advance".into()));
        }
        Ok((page, has_more))
    }

    /// A group's members with delegation followed, by the list that the repository sealed.
    pub fn members(&mut self, group: &str) -> Result<Vec<Member>, Error> {
        let prefix: Prefix = format!("//{group}").parse().map_err(Error::Input)?;
        if prefix.group() != Some(group) {
            return Err(Error::input(format!("'{group}' is not the name of a group")));
        }
        self.ask_members(&format!("//{group}"))
    }

    /// As [`Self::members`], starting from the list at this address.
    pub fn members_at(&mut self, list: &Urc) -> Result<Vec<Member>, Error> {
        self.ask_members(&list.to_string())
    }

    fn ask_members(&mut self, argument: &str) -> Result<Vec<Member>, Error> {
        let member = |row: &str| {
            let mut words = row.split(' ');
            let verifier = words.next().unwrap_or_default().parse().map_err(Error::BadPacket)?;
            Ok(Member { verifier, tags: words.map(Into::into).collect() })
        };
        self.call(Command::Members, argument.as_bytes())?.rows()?.map(member).collect()
    }

    fn pages<T>(
        &mut self,
        command: Command,
        argument: String,
        parse: impl Fn(&str) -> Result<T, Error>,
    ) -> impl Iterator<Item = Result<Vec<T>, Error>> {
        // The row that the next page follows, which is empty at first. `None` is the end.
        let mut position = Some(String::new());
        std::iter::from_fn(move || {
            let after = position.take()?;
            let mut page = || {
                let mut argument = argument.clone();
                // Over a transport without the command, the call has the better error.
                if command.is_accepted_on(self.flow()) && self.has_extension("paging")? {
                    argument += &format!("\nLimit: {}", self.options.page_rows);
                }
                if !after.is_empty() {
                    argument += &format!("\nAfter: {after}");
                }
                let reply = self.call(command, argument.as_bytes())?;
                let rows: Vec<_> = reply.rows()?.collect();
                let parsed = rows.iter().map(|row| parse(row)).collect::<Result<_, _>>()?;
                if reply.header("More").is_some() {
                    let last = rows.last().filter(|&&last| last > after.as_str());
                    let stuck = || Error::WrongAnswer("its pages do not advance".into());
                    position = Some(last.ok_or_else(stuck)?.to_string());
                }
                Ok(parsed)
            };
            Some(page())
        })
    }

    /// Finds up to `limit` versions by LIST alone, and says whether it stopped early.
    fn walk_versions(
        &mut self,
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
            let names = match self.list(&address.parse().map_err(Error::BadPacket)?) {
                Err(error) if error.is_absent() => continue,
                names => names?,
            };
            for name in names.iter().rev() {
                let child =
                    [address.as_str(), if name == "//" { "/" } else { name.as_str() }].concat();
                let is_ahead =
                    *child > *after || (child.ends_with('/') && after.starts_with(&child));
                if name.is_empty() {
                    return Err(Error::WrongAnswer(format!("{address} has an empty name")));
                } else if is_ahead && prefix.covers(&child) {
                    waiting.push(child);
                }
            }
        }
        Ok((versions, !waiting.is_empty()))
    }
}

fn joined<T>(mut pages: impl Iterator<Item = Result<Vec<T>, Error>>) -> Result<Vec<T>, Error> {
    pages.try_fold(Vec::new(), |mut rows, page| {
        rows.extend(page?);
        Ok(rows)
    })
}
