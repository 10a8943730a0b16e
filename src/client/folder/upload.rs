//! The writes of one batch of files.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::escape::ESCAPED_HEADER;
use super::pieces::complete;
use super::plan::Plan;
use super::report::Report;
use super::scan::Item;
use crate::client::channel::blocking;
use crate::client::commands::{build, layers};
use crate::client::content::Splitter;
use crate::client::pipeline::{Answer, Pipeline};
use crate::client::{Client, ContentOptions, Error, PacketHead, content_type};
use crate::packet::{Hash, Packet, PlexBuilder, Tai, Version};
use crate::wire::Command;

/// Each write is tagged with its item's index and the hashes that it sent.
pub(super) struct Upload<'a> {
    pipeline: Pipeline<&'a mut Client, (usize, Vec<Hash>)>,
    failures: BTreeMap<usize, Error>,
    options: ContentOptions,
}

impl<'a> Upload<'a> {
    pub(super) fn new(client: &'a mut Client, options: ContentOptions) -> Self {
        Self { pipeline: Pipeline::new(client), failures: BTreeMap::new(), options }
    }

    /// Sends what an item needs, and gives the hash that is to be its tip.
    pub(super) fn item(
        &mut self,
        index: usize,
        item: &Item,
        plan: Plan,
        report: &mut Report<'_>,
    ) -> Result<Hash, Error> {
        let packet = match (plan, &item.path) {
            (Plan::Keep(tip) | Plan::Repair(tip), Some(path)) => {
                match self.repair(&tip, path, report) {
                    Err(Error::PieceLost(_)) => {
                        self.file(index, item, path, tip.head().version(), report)?
                    }
                    repaired => repaired?,
                }
            }
            (Plan::Rebuild(tip), Some(path)) => {
                let new = self.file(index, item, path, Some(tip.clone()), report)?;
                rebuilt(&tip, &new).filter(|_| self.options.key.is_none()).unwrap_or(new)
            }
            (Plan::Replace(tip), Some(path)) => self.file(index, item, path, tip, report)?,
            (plan, None) => {
                let mark = version_after(item, plan.into_tip().as_ref()).header("Deleted", 1);
                build(&mark, b"", self.options.key.as_ref())?
            }
        };
        let hash = packet.hash();
        self.send(index, vec![packet])?;
        Ok(hash)
    }

    /// The refusals, by item.
    pub(super) fn finish(mut self) -> Result<BTreeMap<usize, Error>, Error> {
        self.drain()?;
        Ok(self.failures)
    }

    /// Stores the pieces that a tip lacks, and gives the tip itself, with whatever Seal it had.
    fn repair(
        &mut self,
        tip: &PacketHead,
        path: &Path,
        report: &mut Report<'_>,
    ) -> Result<Packet, Error> {
        self.drain()?;
        complete(self.pipeline.idle_client(), &tip.head(), path, report)?;
        let (mut bytes, length) = (tip.bytes().to_vec(), tip.head().frame.data_len as u64);
        let read = File::open(path).and_then(|file| file.take(length).read_to_end(&mut bytes));
        report.bytes(read.map_err(Error::file(path))? as u64);
        Packet::parse(bytes)
            .map_err(|_| Error::file(path)(io::Error::other("it changed while it was read")))
    }

    /// Stores a file's pieces, if it needs any, and gives the packet for its coordinate.
    fn file(
        &mut self,
        index: usize,
        item: &Item,
        path: &Path,
        tip: Option<Version>,
        report: &mut Report<'_>,
    ) -> Result<Packet, Error> {
        let file = File::open(path).map_err(Error::file(path))?;
        let length = file.metadata().map_err(Error::file(path))?.len();
        let piece_bytes = self.options.piece_bytes as u64;
        let mut plex =
            version_after(item, tip.as_ref()).header("Content-Type", content_type(&item.name));
        if item.is_escaped {
            plex = plex.header(ESCAPED_HEADER, 1);
        }
        let options = ContentOptions { length: Some(length), ..self.options.clone() };
        let mut splitter = Splitter::new(plex, &options)?;
        let mut read = |limit: u64| {
            let mut data = Vec::with_capacity(length.min(limit) as usize);
            (&file).take(limit).read_to_end(&mut data).map_err(Error::file(path))?;
            report.bytes(data.len() as u64);
            Ok::<_, Error>(data)
        };
        if length <= piece_bytes {
            // One more byte shows a file that has grown.
            return splitter.whole(&read(length + 1)?);
        }
        while !self.failures.contains_key(&index) {
            let packets = match read(piece_bytes)? {
                data if data.is_empty() => break,
                data => splitter.piece(&data)?,
            };
            self.send(index, packets)?;
        }
        self.check(index)?;
        let (inner, root) = splitter.finish()?;
        self.send(index, inner)?;
        self.drain()?;
        self.check(index)?;
        // The first pieces of a long upload may have outlived gc's grace.
        complete(self.pipeline.idle_client(), &root.head(), path, report)?;
        Ok(root)
    }

    fn check(&mut self, index: usize) -> Result<(), Error> {
        self.failures.remove(&index).map_or(Ok(()), Err)
    }

    fn send(&mut self, index: usize, packets: Vec<Packet>) -> Result<(), Error> {
        for packet in packets {
            blocking(self.pipeline.send(
                (index, layers(&packet)),
                Command::Store,
                packet.bytes(),
                None,
            ));
            drop(packet);
            while let Some(answer) = blocking(self.pipeline.make_room()) {
                self.take(answer)?;
            }
        }
        Ok(())
    }

    fn drain(&mut self) -> Result<(), Error> {
        while let Some(answer) = blocking(self.pipeline.receive()) {
            self.take(answer)?;
        }
        Ok(())
    }

    fn take(&mut self, ((index, sent), reply): Answer<(usize, Vec<Hash>)>) -> Result<(), Error> {
        match reply.and_then(|reply| reply.confirm(sent)) {
            Err(error) if error.affects_all_requests() => return Err(error),
            Err(error) => {
                self.failures.entry(index).or_insert(error);
            }
            Ok(_) => {}
        }
        Ok(())
    }
}

/// The tip's writer may have had a clock that is ahead of ours.
fn version_after(item: &Item, tip: Option<&Version>) -> PlexBuilder {
    let earliest = tip.map(|tip| tip.tai.next()).unwrap_or_default();
    PlexBuilder::new(item.coordinate.clone()).tai(Tai::now().max(earliest))
}

/// The Plex `tip`, if it differs from `new` only in its time.
fn rebuilt(tip: &Version, new: &Packet) -> Option<Packet> {
    let plex = PlexBuilder::new(tip.coordinate.clone()).tai(tip.tai);
    let plex =
        new.head().headers().iter().fold(plex, |plex, (name, value)| plex.header(name, value));
    plex.build(new.data()).ok().filter(|packet| packet.hash() == tip.hash)
}
