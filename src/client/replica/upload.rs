//! A repository as the sink of a copy.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::copy::{links_of, missing_piece, pieces_of};
use super::{Copied, Sink};
use crate::client::folder::Report;
use crate::client::{Client, Error, ExchangeItem, Outcome, Transfer};
use crate::packet::{Hash, Kind, Packet, Urc, Version};
use crate::wire::session::MAX_ITEMS;

/// Packets are gathered up to about this size, so that they share a request and its syncs.
pub(super) const BATCH_BYTES: usize = 8 << 20;

pub(super) struct Upload<'a, 'p> {
    target: &'a mut Client,
    report: &'a mut Report<'p>,
    /// The versions that have yet to be reported.
    open: HashSet<Version>,
    batch: Vec<Packet>,
    batch_bytes: usize,
    /// What the target did not store, so that no manifest of it follows.
    refused: HashMap<Hash, Arc<Error>>,
    /// The pieces that were sent, and the nested manifests above them.
    sent: HashSet<Hash>,
}

impl<'a, 'p> Upload<'a, 'p> {
    pub(super) fn new(
        target: &'a mut Client,
        versions: &[Version],
        report: &'a mut Report<'p>,
    ) -> Self {
        let open = versions.iter().cloned().collect();
        let (batch, refused, sent) = Default::default();
        Self { target, report, open, batch, batch_bytes: 0, refused, sent }
    }

    /// Reports what the source could not give, and gives the versions that are still open.
    pub(super) fn finish(mut self, copied: Result<Copied, Error>) -> Result<Vec<Version>, Error> {
        // What had come before the source failed need not come again.
        let flushed = self.flush();
        let Copied { denied, incomplete, .. } = copied?;
        flushed?;
        let denied = denied.into_iter().map(|version| (version, Error::NotOffered));
        for (version, error) in denied.chain(incomplete) {
            self.record_outcome(&version, Err(error))?;
        }
        Ok(self.open.into_iter().collect())
    }

    fn record_outcome(
        &mut self,
        version: &Version,
        result: Result<Outcome, Error>,
    ) -> Result<(), Error> {
        if self.open.remove(version) {
            self.report.record_outcome(&version.to_string(), result)?;
        }
        Ok(())
    }

    /// A manifest counts as lacking even if it is there, so that the copy looks at its pieces.
    fn lacks_versions(&mut self, items: &[Urc], versions: &[Version]) -> Result<Vec<bool>, Error> {
        let (mut lacking, mut present) = (vec![false; items.len()], Vec::new());
        for (index, verdict) in self.target.probe(items)?.into_iter().enumerate() {
            match verdict {
                Transfer::Moved => lacking[index] = true,
                Transfer::Present => present.push(index),
                // There is no use in fetching it, or its pieces.
                _ => self.record_outcome(&versions[index], Err(Error::NotTaken))?,
            }
        }
        let heads = self.target.headers_many(present.iter().map(|&index| items[index].clone()));
        for (&index, head) in present.iter().zip(heads) {
            lacking[index] = match head {
                Ok(head) => !links_of(&head.head()).is_empty(),
                Err(error) if error.affects_all_requests() => return Err(error),
                Err(_) => true,
            };
        }
        let mut unchanged = present.into_iter().filter(|&index| !lacking[index]);
        unchanged
            .try_for_each(|index| self.record_outcome(&versions[index], Ok(Outcome::Unchanged)))?;
        Ok(lacking)
    }

    /// Offering a Blob finds damage, and keeps gc from it. A nested manifest always counts as lacking.
    fn lacks_pieces(&mut self, pieces: &[Urc]) -> Result<Vec<bool>, Error> {
        let is_blob = |piece: &Urc| matches!(piece, Urc::Hash(hash) if hash.kind == Kind::Blob);
        let blobs = Vec::from_iter(pieces.iter().filter(|piece| is_blob(piece)).cloned());
        let mut verdicts = self.target.probe(&blobs)?.into_iter();
        let lacks = |piece| !is_blob(piece) || !matches!(verdicts.next(), Some(Transfer::Present));
        Ok(pieces.iter().map(lacks).collect())
    }

    fn stored(&mut self, packet: &Packet, outcome: Outcome) -> Result<(), Error> {
        self.sent.extend((outcome == Outcome::Copied).then_some(packet.hash()));
        let layers = std::iter::successors(Some(packet.clone()), Packet::inner);
        (layers.filter_map(|layer| layer.head().version()))
            .try_for_each(|version| self.record_outcome(&version, Ok(outcome)))
    }

    fn refuse(&mut self, packet: &Packet, error: Error) -> Result<(), Error> {
        if error.affects_all_requests() {
            return Err(error);
        }
        // An inner manifest is both a version and a piece, and each needs the cause.
        let cause = match packet.head().version().filter(|version| self.open.contains(version)) {
            Some(version) => {
                let cause = Error::input(format!("{version} was not copied"));
                self.record_outcome(&version, Err(error))?;
                cause
            }
            None => error,
        };
        if packet.hash().kind != Kind::Seal {
            self.refused.insert(packet.hash(), cause.into());
        }
        Ok(())
    }
}

impl Sink for Upload<'_, '_> {
    fn lacks(&mut self, items: &[Urc]) -> Result<Vec<bool>, Error> {
        match items.iter().map(|item| item.to_string().parse()).collect::<Result<Vec<_>, _>>() {
            Ok(versions) => self.lacks_versions(items, &versions),
            Err(_) => self.lacks_pieces(items),
        }
    }

    fn put(&mut self, packet: Packet) -> Result<(), Error> {
        if let Some(error) = missing_piece(&packet, &self.refused) {
            return self.refuse(&packet, error);
        }
        self.batch_bytes += packet.bytes().len();
        self.batch.push(packet);
        if self.batch.len() == MAX_ITEMS || self.batch_bytes >= BATCH_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Error> {
        let batch = std::mem::take(&mut self.batch);
        self.batch_bytes = 0;
        let transfers = self.target.offer(&batch)?;
        for (packet, transfer) in batch.iter().zip(transfers) {
            match transfer {
                Transfer::Moved => {
                    self.report.bytes(packet.bytes().len() as u64);
                    self.stored(packet, Outcome::Copied)?;
                }
                Transfer::Present if pieces_of(packet).iter().any(|it| self.sent.contains(it)) => {
                    self.stored(packet, Outcome::Copied)?
                }
                Transfer::Present => self.stored(packet, Outcome::Unchanged)?,
                Transfer::Denied => self.refuse(packet, Error::NotTaken)?,
                Transfer::Failed(error) => self.refuse(packet, error)?,
            }
        }
        Ok(())
    }
}

impl Client {
    /// Sends those of `packets` that the repository lacks, and says what became of each. A
    /// manifest fails if a piece is gone once it is stored, as a gc with a short grace can bring about.
    pub(super) fn offer(&mut self, packets: &[Packet]) -> Result<Vec<Transfer>, Error> {
        let items: Vec<_> = packets.iter().map(address_of).map(ExchangeItem::Have).collect();
        let by_address: HashMap<_, _> = packets.iter().map(|one| (address_of(one), one)).collect();
        let mut transfers =
            self.exchange(&items, |item| Ok(by_address[item].clone()), |_, _| Ok(()))?;
        let is_sent = |pair: &(&Packet, &mut Transfer)| matches!(pair.1, Transfer::Moved);
        let sent = Vec::from_iter(packets.iter().zip(&mut transfers).filter(is_sent));
        let missing = self.missing_pieces(sent.iter().map(|pair| pair.0))?;
        for (packet, transfer) in sent {
            if let Some(fault) = missing_piece(packet, &missing) {
                *transfer = Transfer::Failed(fault);
            }
        }
        Ok(transfers)
    }

    /// Those of the manifests' pieces that the repository cannot give.
    pub(super) fn missing_pieces<'m>(
        &mut self,
        manifests: impl Iterator<Item = &'m Packet>,
    ) -> Result<HashMap<Hash, Arc<Error>>, Error> {
        let pieces: HashSet<_> = manifests.flat_map(pieces_of).collect();
        let heads = self.headers_many(pieces.iter().copied().map(Urc::from));
        let mut missing = HashMap::new();
        for (&hash, head) in pieces.iter().zip(heads) {
            match head {
                Ok(_) => {}
                Err(error) if error.affects_all_requests() => return Err(error),
                Err(error) => drop(missing.insert(hash, Arc::new(error))),
            }
        }
        Ok(missing)
    }
}

/// A versioned coordinate, or a Blob's hash.
pub(super) fn address_of(packet: &Packet) -> Urc {
    packet.head().version().map_or(packet.hash().into(), Urc::from)
}
