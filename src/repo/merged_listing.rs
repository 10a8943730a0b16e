//! A cache edge's LIST and TIPS: the rows of its origins and its own, in one order.

use super::local_source::LocalSource;
use super::remote::{Listing, Page, PageRequest, RemoteSource};
use super::route::{Route, owner_among};
use super::source::PacketSource;
use crate::packet::{Prefix, Version};
use crate::runtime::Pace;
use crate::wire::Refusal;

/// Pages grow, since the reader may want a few rows or all.
const FIRST_PAGE_ROWS: usize = 256;
const LARGEST_PAGE_ROWS: usize = 4096;

pub(super) struct MergedListing<'a> {
    pub(super) local: &'a LocalSource,
    pub(super) remote: &'a dyn RemoteSource,
    pub(super) routes: &'a [Route],
    pub(super) listing: Listing,
    pub(super) prefix: Prefix,
}

impl MergedListing<'_> {
    pub(super) async fn visit_after(
        &self,
        mut after: String,
        mut visit: impl FnMut(&str) -> Result<bool, Refusal>,
    ) -> Result<(), Refusal> {
        let (mut owners, mut limit, mut pace) = (self.owners(), FIRST_PAGE_ROWS, Pace::start());
        loop {
            let (mut rows, mut ends) = (self.ways_to_routes(), Vec::new());
            for &owner in &owners {
                let page = self.page(owner, &after, limit).await?;
                ends.push((page.rows.last().cloned().unwrap_or_default(), page.has_more));
                rows.extend(page.rows.into_iter().filter(|row| self.owner_of(row) == owner));
            }
            // Past the first page to end, a row of that page's source may still be missing.
            let end = ends.iter().filter(|(_, has_more)| *has_more).map(|(last, _)| last).min();
            rows.retain(|row| *row > after && end.is_none_or(|end| row <= end));
            rows.sort();
            rows.dedup();
            for row in &rows {
                if !visit(row)? {
                    return Ok(());
                }
                pace.step().await;
            }
            let Some(end) = end else { return Ok(()) };
            let mut has_rows_left = ends.iter().map(|(last, has_more)| *has_more || last > end);
            owners.retain(|_| has_rows_left.next() == Some(true));
            (after, limit) = (end.clone(), LARGEST_PAGE_ROWS.min(4 * limit));
        }
    }

    /// Whose rows it has. `None` is the edge itself.
    fn owners(&self) -> Vec<Option<usize>> {
        let has_rows = |route: &Route| match self.listing {
            Listing::Children => {
                let rest = route.prefix.as_str().strip_prefix(self.prefix.as_str());
                route.owns(self.prefix.as_str()) || rest.is_some_and(|rest| !rest.contains('/'))
            }
            Listing::Tips | Listing::Versions => route.concerns(&self.prefix),
        };
        let origins = (0..self.routes.len()).filter(|&origin| has_rows(&self.routes[origin]));
        origins.map(Some).chain([None]).collect()
    }

    fn owner_of(&self, row: &str) -> Option<usize> {
        match self.listing {
            Listing::Children => owner_among(self.routes, &[self.prefix.as_str(), row].concat()),
            Listing::Tips | Listing::Versions => owner_among(self.routes, row),
        }
    }

    /// The children that lead to a route. Its origin need not let the folder above it be listed.
    fn ways_to_routes(&self) -> Vec<String> {
        let child_towards = |route: &Route| {
            let rest = route.prefix.as_str().strip_prefix(self.prefix.as_str())?;
            Some(rest[..=rest.find('/')?].to_owned())
        };
        let routes = self.routes.iter().filter(|_| self.listing == Listing::Children);
        routes.filter_map(child_towards).collect()
    }

    async fn page(&self, owner: Option<usize>, after: &str, limit: usize) -> Result<Page, Refusal> {
        let Some(origin) = owner else { return self.own_page(after, limit).await };
        let (listing, routed) = (self.listing, &self.routes[origin].prefix);
        let is_narrower = listing != Listing::Children && self.prefix.covers(routed.as_str());
        let prefix = if is_narrower { routed } else { &self.prefix }.clone();
        let after = match listing == Listing::Children || prefix.covers(after) {
            true => after.into(),
            false if after < prefix.as_str() => String::new(),
            false => return Ok(Page::default()),
        };
        self.remote.page(origin, PageRequest { listing, prefix, after, limit }).await
    }

    async fn own_page(&self, after: &str, limit: usize) -> Result<Page, Refusal> {
        let mut rows = Vec::new();
        let keep = |row: &str| {
            rows.push(row.to_owned());
            Ok(rows.len() < limit)
        };
        if self.listing == Listing::Children {
            self.local.children(&self.prefix, after, keep).await?;
        } else {
            let after = (!after.is_empty()).then(|| after.parse::<Version>()).transpose()?;
            let is_all = self.listing == Listing::Versions;
            self.local.versions(self.prefix.clone(), is_all, after.as_ref(), keep).await?;
        }
        Ok(Page { has_more: rows.len() == limit, rows })
    }
}
