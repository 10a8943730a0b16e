//! Owning a prefix: its catalog is only ever replaced conditionally, with a new token each time.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use super::bucket::{Bucket, read_catalog};
use super::error::UploadError;
use crate::store::catalog::{CATALOG_FILE, Catalog, Published, TailMark, random_name};
use crate::store::{Store, StoreError};

/// No object has it.
const WRONG_TAG: &str = "\"00000000000000000000000000000000\"";

pub(in crate::store) struct Prefix {
    store: Arc<Store>,
    bucket: Arc<dyn Bucket>,
    /// The bucket's catalog, once this server has written it.
    remote: Option<Catalog>,
    is_probed: bool,
    pub(in crate::store) is_claimed: bool,
    written_at: Option<Instant>,
}

fn token_of(catalog: &Catalog) -> Option<&str> {
    catalog.published.as_ref().map(|published| published.token.as_str())
}

impl Prefix {
    pub(super) fn new(store: Arc<Store>, bucket: Arc<dyn Bucket>) -> Self {
        Self { store, bucket, remote: None, is_probed: false, is_claimed: false, written_at: None }
    }

    pub(in crate::store) fn remote(&self) -> Option<&Catalog> {
        self.remote.as_ref()
    }

    /// The bucket's catalog and its tag, if the last write to it was ours.
    pub(super) fn owned_catalog(&mut self) -> Result<(Catalog, String), UploadError> {
        let (remote, tag) = read_catalog(&*self.bucket)?.ok_or(UploadError::Empty)?;
        let ours = self.store.segments.catalog().published.ok_or(UploadError::Taken)?;
        let theirs = remote.published.clone().unwrap_or_default();
        if ours.pending.as_ref() == Some(&theirs.token) {
            self.note_published(remote.clone())?;
        } else if ours.token != theirs.token {
            return Err(self.loss_to(&remote));
        }
        Ok((remote, tag))
    }

    /// A catalog with our own tails is a successor's, and any other a stranger's.
    fn loss_to(&self, remote: &Catalog) -> UploadError {
        let chain_of = |catalog: &Catalog| catalog.tail_mark().map(|mark| mark.chain.clone());
        let ours =
            self.store.segments.with_catalog(chain_of).filter(|_| self.store.failover.is_some());
        if ours.is_some() && ours == chain_of(remote) {
            UploadError::Replaced
        } else {
            UploadError::Taken
        }
    }

    /// The catalog that a start writes again with a new token, which shuts out every other copy of
    /// this data folder.
    pub(in crate::store) fn catalog_to_take(
        &mut self,
    ) -> Result<(Catalog, Option<String>), UploadError> {
        match self.owned_catalog() {
            Err(UploadError::Empty) if !self.store.has_cold_segments()? => {
                let reset = |local: &mut Catalog| local.published.get_or_insert_default().below = 0;
                self.store.segments.update(reset)?;
                Ok((Catalog { next_segment: 0, ..Catalog::new() }, None))
            }
            owned => owned.map(|(catalog, tag)| (catalog, Some(tag))),
        }
    }

    /// Takes the catalog whoever wrote it, for the writer of the latest fence.
    pub(in crate::store) fn seize(
        &mut self,
        remote: Catalog,
        mark: TailMark,
        tag: &str,
    ) -> Result<(), UploadError> {
        self.store.segments.update(|local| local.published.clone_from(&remote.published))?;
        self.replace(remote, Some(mark), Some(tag))
    }

    /// Writes an object again under conditions that must fail, until the store has refused both.
    pub(in crate::store) fn probe(&mut self) -> Result<(), UploadError> {
        if self.is_probed {
            return Ok(());
        }
        let name = format!("probe-{}", random_name().replace('~', "-"));
        let put = |tag| self.bucket.put_if(&name, name.clone().into(), tag);
        let conditions = [("If-None-Match", None), ("If-Match", Some(WRONG_TAG))];
        let outcome = put(None).map_err(UploadError::from).and_then(|_| {
            conditions.into_iter().try_for_each(|(header, tag)| match put(tag)? {
                true => Err(UploadError::Unconditional(header)),
                false => Ok(()),
            })
        });
        // One that stays is harmless.
        let _ = self.bucket.delete(&name);
        self.is_probed = outcome.is_ok();
        outcome
    }

    /// Replaces the catalog that has `tag`.
    pub(in crate::store) fn replace(
        &mut self,
        mut catalog: Catalog,
        tails: Option<TailMark>,
        tag: Option<&str>,
    ) -> Result<(), UploadError> {
        // Saved first, or after a crash we could not tell our own write from another's.
        let mut token = random_name();
        self.store.segments.update(|local| {
            let pending = &mut local.published.get_or_insert_default().pending;
            token = pending.get_or_insert(token.clone()).clone();
        })?;
        catalog.published =
            Some(Published { token, pending: None, below: catalog.next_segment, tails });
        if !self.put_if(&catalog, tag)? {
            // A retry of our own write fails like this too.
            let (found, found_tag) = read_catalog(&*self.bucket)?.ok_or(UploadError::Empty)?;
            if Some(found_tag.as_str()) == tag {
                let fault = "the object store refuses an If-Match that names the right entity tag";
                return Err(io::Error::other(fault).into());
            } else if token_of(&found) != token_of(&catalog) {
                return Err(self.loss_to(&found));
            }
            catalog = found;
        }
        Ok(self.note_published(catalog)?)
    }

    fn put_if(&mut self, catalog: &Catalog, tag: Option<&str>) -> Result<bool, UploadError> {
        let bytes = catalog.encode()?.into();
        if let Some(last) = self.written_at
            && !self
                .store
                .uploads
                .stop
                .pause(self.bucket.write_gap().saturating_sub(last.elapsed()))
        {
            return Err(StoreError::Cancelled.into());
        }
        let written = self.bucket.put_if(CATALOG_FILE, bytes, tag);
        self.written_at = Some(Instant::now());
        Ok(written?)
    }

    fn note_published(&mut self, remote: Catalog) -> io::Result<()> {
        self.store.segments.update(|local| local.published.clone_from(&remote.published))?;
        self.remote = Some(remote);
        Ok(())
    }
}
