//! The commands that list.

use super::channel::blocking;
use super::commands::{self, Member, Pages};
use super::{Client, Error};
use crate::packet::{Prefix, Urc, Version};

impl Client {
    /// The names one level below `folder`. Each but a final hash ends in `/`.
    pub fn list(&mut self, folder: &Prefix) -> Result<Vec<String>, Error> {
        blocking(commands::list(self, folder))
    }

    /// As [`Self::list`], with one page in memory. It ends after an error.
    pub fn list_pages(
        &mut self,
        folder: &Prefix,
    ) -> impl Iterator<Item = Result<Vec<String>, Error>> {
        let mut pages = Pages::of_names(folder);
        std::iter::from_fn(move || blocking(pages.next(self)))
    }

    /// The tip of each coordinate under `prefix`, deletion marks included.
    pub fn tips(&mut self, prefix: &Prefix) -> Result<Vec<Version>, Error> {
        blocking(commands::tips(self, prefix))
    }

    /// As [`Self::tips`], with one page in memory. It ends after an error.
    pub fn tips_pages(
        &mut self,
        prefix: &Prefix,
    ) -> impl Iterator<Item = Result<Vec<Version>, Error>> {
        let mut pages = Pages::of_tips(prefix);
        std::iter::from_fn(move || blocking(pages.next(self)))
    }

    /// Every version under `prefix`, in the order of their addresses.
    pub fn versions(&mut self, prefix: &Prefix) -> Result<Vec<Version>, Error> {
        blocking(commands::versions(self, prefix))
    }

    /// The next of [`Self::versions`] after `after`, and whether more may follow. Only the last
    /// page can be empty.
    pub(crate) fn version_page(
        &mut self,
        prefix: &Prefix,
        after: Option<&Version>,
    ) -> Result<(Vec<Version>, bool), Error> {
        blocking(commands::version_page(self, prefix, after))
    }

    /// A group's members with delegation followed, by the list that the repository sealed.
    pub fn members(&mut self, group: &str) -> Result<Vec<Member>, Error> {
        blocking(commands::members(self, group))
    }

    /// As [`Self::members`], starting from the list at this address.
    pub fn members_at(&mut self, list: &Urc) -> Result<Vec<Member>, Error> {
        blocking(commands::members_at(self, list))
    }
}
