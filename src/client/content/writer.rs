use std::io::{self, Write};
use std::time::{Duration, Instant};

use super::presence::Presence;
use super::{ContentOptions, Splitter};
use crate::client::pipeline::Pipeline;
use crate::client::write::layers;
use crate::client::{Client, Error};
use crate::packet::{Hash, Packet, PlexBuilder, Urc};
use crate::wire::session::MAX_ITEMS;
use crate::wire::{Command, IfTip};

/// Content that takes this long for a piece gains nothing from pipelining.
const SLOW_PIECE: Duration = Duration::from_millis(500);

/// Stores what is written to it, a piece at a time.
///
/// The new version appears only when [`Self::finish`] succeeds, after all its pieces are stored.
#[must_use = "nothing is published until `finish` is called"]
pub struct ContentWriter<'c> {
    pipeline: Pipeline<'c, Vec<Hash>>,
    /// `None` after a failure, since the content would have a hole.
    splitter: Option<Splitter>,
    piece: Vec<u8>,
    piece_bytes: usize,
    always_manifest: bool,
    if_tip: Option<IfTip>,
    last_sent: Instant,
    /// The pieces and inner manifests that have been sent.
    blobs: Vec<Hash>,
    inner: Vec<(Hash, Urc)>,
}

impl Client {
    /// Starts to store content of any size under `plex`'s coordinate, time and headers.
    pub fn write_content(
        &mut self,
        plex: PlexBuilder,
        options: &ContentOptions,
    ) -> Result<ContentWriter<'_>, Error> {
        options.if_tip.map_or(Ok(()), |if_tip| self.check_condition(if_tip))?;
        Ok(ContentWriter {
            splitter: Some(Splitter::new(plex, options)?),
            pipeline: Pipeline::new(self),
            piece: Vec::new(),
            piece_bytes: options.piece_bytes,
            always_manifest: options.always_manifest,
            if_tip: options.if_tip,
            last_sent: Instant::now(),
            blobs: Vec::new(),
            inner: Vec::new(),
        })
    }
}

impl ContentWriter<'_> {
    /// Stores the rest, and then the version itself. Gives its hashes, outermost first.
    ///
    /// It is [`Error::PieceLost`] if the server no longer has every piece.
    pub fn finish(mut self) -> Result<Vec<Hash>, Error> {
        let mut splitter = self.splitter.take().ok_or_else(failed_before)?;
        let last = std::mem::take(&mut self.piece);
        let root = if splitter.has_pieces() || (self.always_manifest && !last.is_empty()) {
            self.send_parts(&splitter.piece(&last)?)?;
            let (inner, root) = splitter.finish()?;
            self.send_parts(&inner)?;
            self.check_parts()?;
            root
        } else {
            splitter.whole(&last)?
        };
        let hashes = layers(&root);
        let if_tip = match (self.if_tip, self.inner.iter().map(|inner| inner.0).max()) {
            // They all have one TAI, so the greatest is the tip until somebody else writes.
            (Some(IfTip::None), Some(greatest)) => Some(IfTip::Is(greatest)),
            (if_tip, _) => if_tip,
        };
        self.send(&root, if_tip)?;
        // gc keeps a piece for certain only once its manifest is stored.
        self.check_parts()?;
        Ok(hashes)
    }

    fn send_piece(&mut self) -> Result<(), Error> {
        let mut splitter = self.splitter.take().ok_or_else(failed_before)?;
        self.send_parts(&splitter.piece(&self.piece)?)?;
        self.piece.clear();
        self.splitter = Some(splitter);
        Ok(())
    }

    fn send_parts(&mut self, packets: &[Packet]) -> Result<(), Error> {
        for packet in packets {
            let Some(version) = packet.head().version() else {
                self.blobs.push(packet.hash());
                self.send(packet, None)?;
                continue;
            };
            // An inner manifest is a version, so only the first can find the key without one.
            let if_tip = self.if_tip.filter(|&it| it == IfTip::None && self.inner.is_empty());
            self.inner.push((packet.hash(), version.into()));
            self.send(packet, if_tip)?;
            if if_tip.is_some() {
                // A loser's further ones would take the tip from the winner's.
                self.drain()?;
            }
        }
        Ok(())
    }

    /// Waits for every write, and then asks whether the server still has each part.
    fn check_parts(&mut self) -> Result<(), Error> {
        self.drain()?;
        let client = self.pipeline.idle_client();
        for blobs in self.blobs.chunks(MAX_ITEMS) {
            let found = client.presence(&Vec::from_iter(blobs.iter().map(|&hash| hash.into())))?;
            if let Some(index) = found.iter().position(|it| *it != Presence::Present) {
                return Err(Error::PieceLost(blobs[index]));
            }
        }
        let (hashes, addresses): (Vec<_>, Vec<_>) = self.inner.iter().cloned().unzip();
        // A caller who may write without reading is denied what is there.
        let lost = client.presence(&addresses)?.iter().position(|it| *it == Presence::Lacking);
        lost.map_or(Ok(()), |index| Err(Error::PieceLost(hashes[index])))
    }

    fn send(&mut self, packet: &Packet, if_tip: Option<IfTip>) -> Result<(), Error> {
        // A connection that the server closed meanwhile is replaced only if nothing is in flight.
        if self.last_sent.elapsed() > SLOW_PIECE {
            self.drain()?;
        }
        self.pipeline.send_if(layers(packet), Command::Store, packet.bytes(), if_tip);
        while let Some((sent, reply)) = self.pipeline.make_room() {
            reply?.confirm(sent)?;
        }
        self.last_sent = Instant::now();
        Ok(())
    }

    fn drain(&mut self) -> Result<(), Error> {
        while let Some((sent, reply)) = self.pipeline.receive() {
            reply?.confirm(sent)?;
        }
        Ok(())
    }
}

impl Write for ContentWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // A full piece waits for one more byte, since it may be all of the content.
        if self.piece.len() == self.piece_bytes && !bytes.is_empty() {
            self.send_piece()?;
        }
        let count = bytes.len().min(self.piece_bytes - self.piece.len());
        self.piece.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    /// Waits until the pieces sent so far are stored. An unfinished piece stays here.
    fn flush(&mut self) -> io::Result<()> {
        Ok(self.drain().inspect_err(|_| self.splitter = None)?)
    }
}

fn failed_before() -> Error {
    Error::input("an earlier piece of this content was not stored")
}
