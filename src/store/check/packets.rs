//! Verifies the packets in records, and finds out which damage still matters.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::report::{Report, Subject, Verdict, name_of};
use crate::packet::{Hash, Head, Kind, Packet};
use crate::sign::verify_packet;
use crate::store::catalog::Catalog;
use crate::store::record::{Entry, Location};
use crate::store::scan::Scanner;
use crate::store::segments::Segments;
use crate::store::{DiskFile, LARGE_DATA_BYTES};

pub(super) struct Packets<'a> {
    segments: &'a Segments,
    /// A sound record of each large Blob.
    large_blobs: HashMap<Hash, Location>,
    /// Records that hold a head alone, and wait for all Blobs to be known.
    heads: Vec<Entry>,
    /// The last change that detached each hash.
    detached: HashMap<Hash, u64>,
    unsound: HashSet<Location>,
    /// The change that each finding about a body belongs to, by the finding's place.
    seqs: HashMap<usize, u64>,
}

fn read(file: &dyn DiskFile, location: Location) -> Result<Vec<u8>, String> {
    let body = location.read(file).map_err(|error| format!("the body cannot be read: {error}"))?;
    body.ok_or_else(|| "the body fails its checksum".into())
}

fn verify(bytes: Vec<u8>, entry: &Entry) -> Result<(), String> {
    let packet = Packet::parse(bytes).map_err(|error| error.to_string())?;
    verify_packet(&packet).map_err(|error| error.to_string())?;
    let (head, name) = (packet.head(), entry.change.name.as_ref());
    let is_as_indexed =
        Subject::of_head(&head).hashes.starts_with(&Subject::of(&entry.change).hashes)
            && head.plex.map(|plex| (plex.coordinate(), plex.tai))
                == name.map(|name| (name.coordinate.clone(), name.tai));
    is_as_indexed
        .then_some(())
        .ok_or_else(|| "the body is not the packet that its change names".into())
}

impl<'a> Packets<'a> {
    pub(super) fn new(segments: &'a Segments) -> Self {
        let (large_blobs, heads, detached, unsound, seqs) = Default::default();
        Self { segments, large_blobs, heads, detached, unsound, seqs }
    }

    pub(super) fn check(&mut self, file: &dyn DiskFile, entry: &Entry, report: &mut Report) {
        report.records += 1;
        let (change, location) = (&entry.change, entry.location);
        if change.detach {
            for hash in change.hashes() {
                let last = self.detached.entry(hash).or_default();
                *last = change.seq.max(*last);
            }
            return;
        }
        if change.renewed_blob.is_some() {
            return;
        }
        let Some(digest) = change.blob else { return self.heads.push(entry.clone()) };
        match read(file, location).and_then(|body| verify(body, entry)) {
            Ok(()) if change.name.is_none() && location.len as usize > LARGE_DATA_BYTES => {
                self.large_blobs.insert(Hash { kind: Kind::Blob, digest }, location);
            }
            Ok(()) => {}
            Err(what) => self.note(entry, what, report),
        }
    }

    fn note(&mut self, entry: &Entry, what: String, report: &mut Report) {
        self.unsound.insert(entry.location);
        self.seqs.insert(report.findings.len(), entry.change.seq);
        *report.note(Verdict::Damaged, &name_of(entry.location.segment), entry.start(), what) =
            Subject::of(&entry.change);
    }

    fn open(&self, id: u32) -> Result<Arc<dyn DiskFile>, String> {
        self.segments.file(id).map_err(|error| error.to_string())
    }

    fn check_large(&self, entry: &Entry) -> Result<(), String> {
        let mut bytes = read(&*self.open(entry.location.segment)?, entry.location)?;
        let head = Head::parse(&bytes).map_err(|error| error.to_string())?;
        let (blob, len) = (head.blob, head.frame.data_len);
        let missing = || format!("its Blob {blob} is missing or damaged");
        let is_detached = |hash| self.detached.get(&hash) > Some(&entry.change.seq);
        let location = match self.large_blobs.get(&blob) {
            // gc can drop a detached packet's Blob before its head.
            None if entry.change.hashes().all(is_detached) => return Ok(()),
            found => *found.ok_or_else(missing)?,
        };
        let record = read(&*self.open(location.segment)?, location)?;
        bytes.extend_from_slice(&record[record.len().saturating_sub(len)..]);
        verify(bytes, entry)
    }

    /// Checks the large packets, and clears the findings that another record makes good.
    pub(super) fn finish(mut self, catalog: &Catalog, report: &mut Report) {
        for entry in std::mem::take(&mut self.heads) {
            if let Err(what) = self.check_large(&entry) {
                self.note(&entry, what, report);
            }
        }
        let latest = self.latest_records(catalog, report);
        for (place, finding) in report.findings.iter_mut().enumerate() {
            let hashes = &finding.subject.hashes;
            let is_served = |hash| latest.get(hash).is_some_and(|&(_, is_sound)| is_sound);
            if finding.verdict == Verdict::Damaged
                && !hashes.is_empty()
                && hashes.iter().all(is_served)
            {
                let is_copy = self.seqs.get(&place) == Some(&latest[&hashes[0]].0);
                finding.verdict = if is_copy { Verdict::Covered } else { Verdict::Repaired };
            }
        }
    }

    /// For each hash in a finding: the last change that stored it, and whether a copy is sound.
    fn latest_records(&self, catalog: &Catalog, report: &Report) -> HashMap<Hash, (u64, bool)> {
        let hashes = report.findings.iter().flat_map(|finding| &finding.subject.hashes);
        let mut latest: HashMap<_, _> = hashes.map(|&hash| (hash, (0, false))).collect();
        if latest.is_empty() {
            return latest;
        }
        for (&id, segment) in &catalog.segments {
            // A segment that cannot be read has been reported, and repairs nothing.
            let Ok(file) = self.open(id) else { continue };
            let contents =
                Scanner::new(&*file, id, segment).and_then(|scanner| scanner.contents(0));
            for entry in contents.unwrap_or_default().entries.iter().filter(|it| !it.change.detach)
            {
                let record = (entry.change.seq, !self.unsound.contains(&entry.location));
                for hash in Subject::of(&entry.change).hashes {
                    latest.entry(hash).and_modify(|known| *known = record.max(*known));
                }
            }
        }
        latest
    }
}
