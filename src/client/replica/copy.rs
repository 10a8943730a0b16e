//! Fetches what a sink lacks, pieces before their manifests.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::OWN_GROUP;
use crate::client::{Client, Error, ExchangeItem, Transfer};
use crate::packet::{Hash, Head, Kind, Manifest, Packet, Urc, Version};
use crate::wire::session::MAX_ITEMS;
use crate::wire::{Hello, RefusalKind};

/// The most bytes of manifests that wait for their pieces, at each depth.
const MAX_PENDING_BYTES: usize = 8 << 20;
/// So many manifests fit in [`MAX_PENDING_BYTES`], however large they are.
const MIN_PENDING_MANIFESTS: usize = 15;

/// Where a copy goes. An error from it ends the copy.
pub(crate) trait Sink {
    /// Whether each is missing. Items are versioned coordinates, and hashes for pieces.
    fn lacks(&mut self, items: &[Urc]) -> Result<Vec<bool>, Error>;

    /// The packet for a missing item, if it has come another way, and has been checked.
    fn take_received(&mut self, _item: &Urc) -> Option<Packet> {
        None
    }

    /// Takes a packet whose hashes and signature are right, and that was asked for.
    fn put(&mut self, packet: Packet) -> Result<(), Error>;

    /// Returns once all that was put is durable.
    fn flush(&mut self) -> Result<(), Error>;
}

/// What a copy moved, and what it could not.
#[derive(Debug, Default)]
pub(crate) struct Copied {
    /// The source lacks these, or does not let us read them.
    pub(crate) denied: Vec<Version>,
    /// These failed a check, lack a piece or are damaged at the source, and were not put.
    pub(crate) incomplete: Vec<(Version, Error)>,
    /// How many packets were put, pieces included.
    pub(crate) packets: u64,
    /// Their whole length.
    pub(crate) bytes: u64,
}

impl Client {
    /// Gives `sink` each of `versions` that it lacks, in no set order, and flushes it.
    ///
    /// A manifest is put only once its pieces are durable. The pieces of one that the sink does
    /// not lack are not looked at.
    pub(crate) fn copy_to(
        &mut self,
        versions: &[Version],
        sink: &mut impl Sink,
    ) -> Result<Copied, Error> {
        // An address does not say which Plex a Seal holds, but the two share a name and a time.
        let sealed: HashSet<_> = (versions.iter())
            .filter(|version| version.signer.is_some())
            .map(|version| (&version.coordinate, version.tai))
            .collect();
        let mut seen = HashSet::new();
        let (mut inner, outer): (Vec<_>, Vec<_>) =
            versions.iter().filter(|&version| seen.insert(version)).partition(|version| {
                version.signer.is_none() && sealed.contains(&(&version.coordinate, version.tai))
            });
        let mut target = Target {
            sink,
            copied: Copied::default(),
            sealed_plexes: HashSet::new(),
            is_flushed: true,
        };
        self.copy_versions(&outer, &mut target)?;
        inner.retain(|version| !target.sealed_plexes.contains(&version.hash));
        self.copy_versions(&inner, &mut target)?;
        target.flush()?;
        Ok(target.copied)
    }

    fn copy_versions(
        &mut self,
        versions: &[&Version],
        target: &mut Target<'_>,
    ) -> Result<(), Error> {
        for versions in versions.chunks(MAX_ITEMS) {
            let items: Vec<_> = versions.iter().map(|&version| version.clone().into()).collect();
            for (index, fault) in self.copy_items(&items, 0, target)? {
                match (versions[index].clone(), fault) {
                    (version, Error::NotOffered) => target.copied.denied.push(version),
                    failure => target.copied.incomplete.push(failure),
                }
            }
        }
        Ok(())
    }

    /// Copies items that lie inside `depth` manifests. Gives the places of those that failed.
    fn copy_items(
        &mut self,
        items: &[Urc],
        depth: usize,
        target: &mut Target<'_>,
    ) -> Result<Vec<(usize, Error)>, Error> {
        // Or a piece that is on its way would be fetched again.
        target.flush()?;
        let lacking = target.sink.lacks(items)?;
        let mut rounds = vec![(0..items.len()).filter(|&index| lacking[index]).collect::<Vec<_>>()];
        let places: HashMap<_, _> = items.iter().zip(0..).collect();
        let mut faults = Vec::new();
        while let Some(round) = rounds.pop() {
            let (mut held, mut held_bytes, mut postponed) = (Vec::new(), 0, Vec::new());
            let (mut received, mut wanted) = (Vec::new(), Vec::new());
            for item in round.iter().map(|&index| &items[index]) {
                match target.sink.take_received(item) {
                    Some(packet) => received.push((item, packet)),
                    None => wanted.push(item),
                }
            }
            let mut receive = |item: &Urc, packet: Packet| {
                if depth > 0
                    && let Err(fault) = check_piece(&packet)
                {
                    faults.push((places[item], fault));
                    return Ok(());
                }
                if pieces_of(&packet).is_empty() {
                    return target.put(packet);
                }
                held_bytes += packet.bytes().len();
                if held_bytes <= MAX_PENDING_BYTES || held.is_empty() {
                    held.push((places[item], packet));
                } else {
                    postponed.push(places[item]);
                }
                Ok(())
            };
            received.into_iter().try_for_each(|(item, packet)| receive(item, packet))?;
            let failed = self.pull(wanted, receive)?;
            faults.extend(failed.into_iter().map(|(item, fault)| (places[item], fault)));
            faults.extend(self.complete(held, depth, target)?);
            rounds.extend(postponed.chunks(MIN_PENDING_MANIFESTS).map(Vec::from));
        }
        Ok(faults)
    }

    /// Hands `receive` each of `items` that comes, and gives the others with their causes.
    ///
    /// EXCHANGE has no word for a packet that the source cannot read: it denies it, or closes the
    /// connection at it. A GET tells that from an absence.
    fn pull<'i>(
        &mut self,
        mut items: Vec<&'i Urc>,
        mut receive: impl FnMut(&Urc, Packet) -> Result<(), Error>,
    ) -> Result<Vec<(&'i Urc, Error)>, Error> {
        let (mut faults, mut denied) = (Vec::new(), Vec::new());
        // Another server ends the session at a NEED for a Plex by its hash, so GET asks for those.
        let is_plex_by_hash =
            |item: &Urc| matches!(item, Urc::Hash(hash) if hash.kind != Kind::Blob);
        if items.iter().any(|item| is_plex_by_hash(item))
            && !self.known_hello()?.is_some_and(Hello::is_ours)
        {
            denied.extend(items.extract_if(.., |item| is_plex_by_hash(item)));
        }
        while !items.is_empty() {
            let needs: Vec<_> =
                items.iter().map(|&item| ExchangeItem::Need(item.clone())).collect();
            let mut passed = 0;
            let (mut missed, mut is_sink_failing) = (Vec::new(), false);
            let counting = |item: &Urc, packet| {
                let skipped = items[passed..].iter().take_while(|next| **next != item);
                let count = missed.len();
                missed.extend(skipped.copied());
                passed += missed.len() - count + 1;
                receive(item, packet).inspect_err(|_| is_sink_failing = true)
            };
            match self.exchange(&needs, |_| Err(Error::NotOffered), counting) {
                Ok(transfers) => {
                    for (item, transfer) in items.drain(..).zip(transfers) {
                        match transfer {
                            Transfer::Denied => denied.push(item),
                            Transfer::Failed(error) => faults.push((item, error)),
                            Transfer::Moved | Transfer::Present => {}
                        }
                    }
                }
                Err(cut @ Error::Disconnected(_)) if !is_sink_failing => {
                    let (place, fault) = self.first_unreadable(&items[passed..]).ok_or(cut)?;
                    denied.extend(missed.into_iter().chain(items.drain(passed..passed + place)));
                    faults.push((items[passed], fault));
                    items.drain(..=passed);
                }
                Err(error) => return Err(error),
            }
        }
        for (&item, answer) in denied.iter().zip(self.get_many(denied.iter().copied().cloned())) {
            match answer {
                Ok(packet) => receive(item, packet)?,
                Err(error) if error.is_denial() => faults.push((item, Error::NotOffered)),
                Err(error) if error.affects_all_requests() => return Err(error),
                Err(error) => faults.push((item, error)),
            }
        }
        Ok(faults)
    }

    /// The first of `items` that the source does not deny, if it fails to read that one.
    fn first_unreadable(&mut self, items: &[&Urc]) -> Option<(usize, Error)> {
        let mut answers = items.iter().map(|item| self.get(item)).enumerate();
        let (place, answer) = answers.find(|it| !it.1.as_ref().is_err_and(Error::is_denial))?;
        let fault = answer.err().filter(|it| it.refusal_kind() == Some(RefusalKind::Internal))?;
        Some((place, fault))
    }

    /// Copies the pieces of `manifests`, and then each manifest that has all of its own.
    fn complete(
        &mut self,
        manifests: Vec<(usize, Packet)>,
        depth: usize,
        target: &mut Target<'_>,
    ) -> Result<Vec<(usize, Error)>, Error> {
        if manifests.is_empty() || depth == Manifest::MAX_DEPTH {
            let fault = || format!("it is nested more than {} deep", Manifest::MAX_DEPTH);
            return Ok(manifests
                .iter()
                .map(|held| (held.0, Error::BadManifest(fault())))
                .collect());
        }
        let mut seen = HashSet::new();
        let pieces = manifests.iter().flat_map(|(_, manifest)| pieces_of(manifest));
        let pieces: Vec<_> = pieces.filter(|&hash| seen.insert(hash)).collect();
        let mut missing = HashMap::new();
        for hashes in pieces.chunks(MAX_ITEMS) {
            let items: Vec<_> = hashes.iter().map(|&hash| hash.into()).collect();
            for (index, fault) in self.copy_items(&items, depth + 1, target)? {
                missing.insert(hashes[index], Arc::new(fault));
            }
        }
        target.flush()?;
        let mut faults = Vec::new();
        for (index, manifest) in manifests {
            match missing_piece(&manifest, &missing) {
                Some(fault) => faults.push((index, fault)),
                // It came a second time, as another's piece.
                None if seen.contains(&manifest.hash())
                    && !missing.contains_key(&manifest.hash()) => {}
                None => target.put(manifest)?,
            }
        }
        Ok(faults)
    }
}

struct Target<'s> {
    sink: &'s mut dyn Sink,
    copied: Copied,
    /// The Plexes inside the Seals that were put.
    sealed_plexes: HashSet<Hash>,
    is_flushed: bool,
}

impl Target<'_> {
    fn put(&mut self, packet: Packet) -> Result<(), Error> {
        if packet.hash().kind == Kind::Seal {
            self.sealed_plexes.extend(packet.head().plex.map(|plex| plex.hash));
        }
        self.copied.packets += 1;
        self.copied.bytes += packet.bytes().len() as u64;
        self.is_flushed = false;
        self.sink.put(packet)
    }

    fn flush(&mut self) -> Result<(), Error> {
        if std::mem::replace(&mut self.is_flushed, true) { Ok(()) } else { self.sink.flush() }
    }
}

/// A Plex is indexed where it says, so a link must not bring in whatever its author likes.
fn check_piece(piece: &Packet) -> Result<(), Error> {
    let head = piece.head();
    let fault = match head.plex {
        Some(plex) if plex.group == OWN_GROUP => "it links to a Plex in the group 'repo'",
        Some(_) if !matches!(Manifest::from_head(&head), Ok(Some(_))) => {
            "it links to a Plex that is no manifest"
        }
        _ => return Ok(()),
    };
    Err(Error::BadManifest(fault.into()))
}

/// What a reader would fetch for this packet. A manifest that does not parse is only a packet.
pub(super) fn pieces_of(packet: &Packet) -> Vec<Hash> {
    links_of(&packet.head())
}

pub(super) fn links_of(head: &Head<'_>) -> Vec<Hash> {
    let manifest = Manifest::from_head(head).ok().flatten().unwrap_or_default();
    manifest.links.iter().filter(|link| !link.range.is_empty()).map(|link| link.hash).collect()
}

/// The fault of the first of `packet`'s pieces that is in `missing`.
pub(super) fn missing_piece(packet: &Packet, missing: &HashMap<Hash, Arc<Error>>) -> Option<Error> {
    let fault = |hash| Some(Error::MissingPiece { hash, cause: missing.get(&hash)?.clone() });
    pieces_of(packet).into_iter().find_map(fault)
}
