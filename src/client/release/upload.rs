//! Stores those of a deploy's Blobs that the server lacks.

use std::collections::HashSet;

use crate::client::commands::Presence;
use crate::client::folder::Report;
use crate::client::{Client, Error};
use crate::packet::{Hash, Packet, Urc};

const BATCH_BYTES: usize = 16 << 20;
const BATCH_BLOBS: usize = 2048;

pub(super) struct Upload<'c> {
    client: &'c mut Client,
    is_dry_run: bool,
    /// The server has these, or will have them after the next flush.
    known: HashSet<Hash>,
    /// Those that no release linked to when the deploy began.
    new: Vec<Urc>,
    waiting: Vec<Packet>,
    waiting_bytes: usize,
}

impl<'c> Upload<'c> {
    pub(super) fn new(client: &'c mut Client, known: HashSet<Hash>, is_dry_run: bool) -> Self {
        Self { client, is_dry_run, known, new: Vec::new(), waiting: Vec::new(), waiting_bytes: 0 }
    }

    pub(super) fn take(&mut self, blob: Packet, report: &mut Report<'_>) -> Result<(), Error> {
        if self.known.insert(blob.hash()) {
            self.waiting_bytes += blob.data().len();
            self.waiting.push(blob);
        }
        let is_full = self.waiting_bytes >= BATCH_BYTES || self.waiting.len() >= BATCH_BLOBS;
        if is_full { self.flush(report) } else { Ok(()) }
    }

    fn flush(&mut self, report: &mut Report<'_>) -> Result<(), Error> {
        let (blobs, start) = (std::mem::take(&mut self.waiting), self.new.len());
        self.waiting_bytes = 0;
        self.new.extend(blobs.iter().map(|blob| Urc::from(blob.hash())));
        let mut found = self.client.presence(&self.new[start..])?.into_iter();
        let lacking = blobs.into_iter().filter(|_| found.next() != Some(Presence::Present));
        let mut lacking = lacking.inspect(|blob| report.bytes(blob.data().len() as u64));
        if self.is_dry_run {
            lacking.by_ref().for_each(drop);
        }
        self.client.store_many(lacking).try_for_each(|stored| stored.map(drop))
    }

    /// Stores the rest, and then `manifests`. Once this is over, gc keeps all that they link to.
    pub(super) fn finish(
        mut self,
        manifests: Vec<Packet>,
        report: &mut Report<'_>,
    ) -> Result<(), Error> {
        self.flush(report)?;
        if self.is_dry_run {
            return Ok(());
        }
        self.client.store_many(manifests).try_for_each(|stored| stored.map(drop))?;
        let found = self.client.presence(&self.new)?;
        match self.new.iter().zip(found).find(|(_, presence)| *presence != Presence::Present) {
            Some((Urc::Hash(hash), _)) => Err(Error::PieceLost(*hash)),
            _ => Ok(()),
        }
    }
}
