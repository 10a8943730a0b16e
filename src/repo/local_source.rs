//! The repository's own store as a source of packets.

use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;

use super::cursor::ParsedCursor;
use super::engine::Repository;
use super::source::{PacketSource, Purpose};
use crate::access::Expansion;
use crate::packet::{Coordinate, Hash, PlexHead, Prefix, Selector, Tai, Version};
use crate::runtime::{Pace, unblock};
use crate::store::{FileSpan, FoundTip, Reader, StoreError, Stored, View, Walk};
use crate::wire::Refusal;

/// A new view must find its place in every partition again.
const MIN_SLICE_STEPS: usize = 64;
const SECOND_NANOS: u64 = 1_000_000_000;

pub(super) struct LocalSource {
    pub(super) repository: Arc<Repository>,
    pub(super) reader: Rc<Reader>,
}

impl LocalSource {
    /// Visits the rows that `step` gives, with a pause and a new view every so often. After an
    /// error a step must be able to run again.
    async fn in_slices(
        &self,
        mut step: impl FnMut(&View<'_>) -> Result<ControlFlow<(), Option<String>>, StoreError>,
        mut visit: impl FnMut(&str) -> Result<bool, Refusal>,
    ) -> Result<(), Refusal> {
        let mut pace = Pace::start();
        loop {
            let slice = |view: &View<'_>| {
                for count in 0.. {
                    if count >= MIN_SLICE_STEPS && pace.is_due() {
                        break;
                    }
                    match step(view)?.map_continue(|row| row.map_or(Ok(true), |row| visit(&row))) {
                        ControlFlow::Continue(Ok(true)) => {}
                        ControlFlow::Continue(visited) => return Ok(Some(visited.map(drop))),
                        ControlFlow::Break(()) => return Ok(Some(Ok(()))),
                    }
                }
                Ok(None)
            };
            if let Some(outcome) = self.repository.store.look_up(slice).await? {
                return outcome;
            }
            pace.step().await;
        }
    }
}

impl PacketSource for LocalSource {
    fn cached_tip(&self, text: &str) -> Option<Stored> {
        self.reader.cached_tip(text)
    }

    fn cached_blob(&self, hash: Hash) -> Option<Stored> {
        self.reader.cached(hash)
    }

    fn tip(
        &self,
        coordinate: &Coordinate,
        selector: &Selector,
    ) -> impl Future<Output = Result<Option<FoundTip>, StoreError>> {
        self.reader.tip(coordinate, selector)
    }

    fn tip_packet(
        &self,
        coordinate: &Coordinate,
        tip: FoundTip,
    ) -> impl Future<Output = Result<Option<Stored>, StoreError>> {
        self.reader.tip_packet(coordinate, tip)
    }

    fn packet(
        &self,
        hash: Hash,
        _: Purpose<'_>,
    ) -> impl Future<Output = Result<Option<Stored>, StoreError>> {
        self.reader.get(hash)
    }

    fn data(&self, stored: &Stored) -> impl Future<Output = Result<FileSpan, StoreError>> {
        self.reader.data(stored)
    }

    async fn children(
        &self,
        folder: &Prefix,
        after: &str,
        visit: impl FnMut(&str) -> Result<bool, Refusal>,
    ) -> Result<(), Refusal> {
        let mut after = after.to_owned();
        let step = |view: &View<'_>| {
            let child =
                view.next_child(folder.as_str(), &after)?.inspect(|child| after.clone_from(child));
            Ok(child.map_or(ControlFlow::Break(()), |child| ControlFlow::Continue(Some(child))))
        };
        self.in_slices(step, visit).await
    }

    async fn versions(
        &self,
        prefix: Prefix,
        all_versions: bool,
        after: Option<&Version>,
        visit: impl FnMut(&str) -> Result<bool, Refusal>,
    ) -> Result<(), Refusal> {
        let mut walk = Walk::new(prefix, all_versions);
        if let Some(row) = after {
            walk.skip_past(row);
        }
        let step = |view: &View<'_>| match walk.is_done() {
            true => Ok(ControlFlow::Break(())),
            false => walk.step(view).map(ControlFlow::Continue),
        };
        self.in_slices(step, visit).await
    }

    async fn members(&self, list: Bytes) -> Expansion {
        let store = self.repository.store.clone();
        unblock(move || Expansion::of(list, &*store)).await
    }

    async fn has(&self, hash: Hash, version: Option<&Version>) -> Result<bool, StoreError> {
        let has =
            |view: &View<'_>| version.map_or_else(|| view.has_record(hash), |it| view.has(it));
        self.repository.store.look_up(has).await
    }

    async fn seems_intact(&self, hash: Hash, budget: &mut usize) -> Result<bool, StoreError> {
        self.reader.seems_intact(hash, budget).await
    }

    async fn has_intact_data(
        &self,
        stored: &Stored,
        budget: &mut usize,
    ) -> Result<bool, StoreError> {
        self.reader.has_intact_data(stored, budget).await
    }

    fn is_known_damaged(&self, hash: Hash) -> bool {
        self.repository.store.is_known_damaged(hash)
    }

    /// An edge cannot always tell what its origin detached from what it made private, so it hides both.
    async fn is_withdrawn(&self, stored: &Stored) -> Result<bool, StoreError> {
        let Repository { followed, store, .. } = &*self.repository;
        if !followed.is_edge() {
            return Ok(false);
        }
        match stored.head().version().filter(|version| followed.covers(&version.to_string())) {
            Some(version) => Ok(!store.look_up(|view| view.has(&version)).await?),
            None => Ok(false),
        }
    }

    fn check_complete(&self, address: &str) -> Result<(), Refusal> {
        self.repository.followed.check_copied(address)
    }

    fn check_reachable(&self) -> Result<(), StoreError> {
        if self.repository.store.is_bucket_unreachable() { Err(StoreError::Cold) } else { Ok(()) }
    }

    async fn is_alone_in_its_second(&self, plex: &PlexHead<'_>) -> Result<bool, StoreError> {
        let (times, own) = (format!("{}/|/plex/", plex.coordinate()), format!("{}/", plex.tai));
        let start = plex.tai.as_nanos() / SECOND_NANOS * SECOND_NANOS;
        let [before, end] = [start.saturating_sub(1), start + SECOND_NANOS - 1]
            .map(|nanos| format!("{}/", Tai::from_nanos(nanos)));
        let (hashes, hash) = ([times.as_str(), &own].concat(), plex.hash.to_string());
        let is_alone = |view: &View<'_>| {
            Ok(view.next_child(&times, &before)?.as_ref() == Some(&own)
                && view.next_child(&times, &own)?.is_none_or(|next| next > end)
                && view.next_child(&hashes, "")?.as_ref() == Some(&hash)
                && view.next_child(&hashes, &hash)?.is_none())
        };
        self.repository.store.look_up(is_alone).await
    }

    fn check_watch(
        &self,
        prefix: &Prefix,
        cursor: Option<ParsedCursor<'_>>,
    ) -> Result<Option<u64>, Refusal> {
        self.repository.check_watch(prefix, cursor)
    }
}
