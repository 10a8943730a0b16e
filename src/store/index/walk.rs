//! Goes through everything under a prefix in bytewise order, in steps that each take a new view.

use super::View;
use super::keys::split_row;
use super::listing::VERSIONS_ROW;
use crate::packet::{Prefix, Urc, Version};
use crate::store::StoreError;

pub(crate) struct Walk {
    prefix: Prefix,
    all_versions: bool,
    /// The folder being read, and the last row taken from it.
    path: String,
    after: String,
    is_done: bool,
}

impl Walk {
    /// Visits each coordinate's tip, or with `all_versions` every version.
    pub(crate) fn new(prefix: Prefix, all_versions: bool) -> Self {
        let after = prefix.open_segment().to_owned();
        let path = prefix.as_str()[..prefix.as_str().len() - after.len()].to_owned();
        Self { prefix, all_versions, path, after, is_done: false }
    }

    /// Goes on after the versioned coordinate `row`, or among tips after its whole coordinate.
    pub(crate) fn skip_past(&mut self, row: &Version) {
        let text = row.to_string();
        if !self.prefix.covers(&text) || self.names_one_tip() {
            self.is_done = text.as_str() > self.prefix.as_str();
        } else if self.all_versions {
            let (parent, hash) = split_row(&text);
            (self.path, self.after) = (parent.into(), hash.into());
        } else {
            (self.path, self.after) = (format!("{}/", row.coordinate), VERSIONS_ROW.into());
        }
        self.is_done |= text == self.prefix.as_str();
    }

    fn names_one_tip(&self) -> bool {
        self.prefix.as_str().contains('|')
            && !(self.all_versions && self.prefix.open_segment().is_empty())
    }

    pub(crate) fn is_done(&self) -> bool {
        self.is_done
    }

    /// One step. It gives a versioned coordinate if it reached one. After an error it can be repeated.
    pub(crate) fn step(&mut self, view: &View<'_>) -> Result<Option<String>, StoreError> {
        if self.is_done {
            return Ok(None);
        }
        if self.names_one_tip() {
            return tip_at(view, self.prefix.as_str()).inspect(|_| self.is_done = true);
        }
        let child = view
            .next_child(&self.path, &self.after)?
            .map(|row| [self.path.as_str(), &row].concat());
        match child.filter(|child| self.prefix.covers(child)) {
            None if self.path.len() <= self.prefix.as_str().len() => self.is_done = true,
            None => {
                let (parent, row) = split_row(&self.path);
                (self.path, self.after) = (parent.into(), row.into());
            }
            Some(child) if !child.ends_with('/') => {
                self.after = child[self.path.len()..].into();
                return Ok(Some(child));
            }
            Some(child) if !self.all_versions && child.ends_with(VERSIONS_ROW) => {
                return tip_at(view, &child).inspect(|_| self.after = VERSIONS_ROW.into());
            }
            Some(child) => (self.path, self.after) = (child, String::new()),
        }
        Ok(None)
    }
}

fn tip_at(view: &View<'_>, address: &str) -> Result<Option<String>, StoreError> {
    let Ok(Urc::Name(coordinate, selector)) = address.parse() else { return Ok(None) };
    Ok(view.tip(&coordinate, &selector)?.map(|tip| tip.at(&coordinate).to_string()))
}
