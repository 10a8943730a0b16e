//! Stores content a piece at a time, and its version last.

use std::time::{Duration, Instant};

use super::{ContentOptions, Splitter};
use crate::client::Error;
use crate::client::channel::Channel;
use crate::client::commands::{Presence, layers, presence};
use crate::client::pipeline::{Holder, Pipeline};
use crate::packet::{Hash, Packet, PlexBuilder, Urc};
use crate::wire::session::MAX_ITEMS;
use crate::wire::{Command, IfTip};

/// Content that takes this long for a piece gains nothing from pipelining.
const SLOW_PIECE: Duration = Duration::from_millis(500);

pub(in crate::client) struct PieceWriter<H: Holder> {
    pipeline: Pipeline<H, Vec<Hash>>,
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

impl<H: Holder> PieceWriter<H> {
    pub(in crate::client) async fn new(
        mut channel: H,
        plex: PlexBuilder,
        options: &ContentOptions,
    ) -> Result<Self, Error> {
        if let Some(if_tip) = options.if_tip {
            channel.check_condition(if_tip).await?;
        }
        Ok(Self {
            splitter: Some(Splitter::new(plex, options)?),
            pipeline: Pipeline::new(channel),
            piece: Vec::new(),
            piece_bytes: options.piece_bytes,
            always_manifest: options.always_manifest,
            if_tip: options.if_tip,
            last_sent: Instant::now(),
            blobs: Vec::new(),
            inner: Vec::new(),
        })
    }

    /// Takes the start of `bytes`, or gives `None` if [`Self::send_piece`] must come first. A full
    /// piece waits for one more byte, since it may be all of the content.
    pub(in crate::client) fn take(&mut self, bytes: &[u8]) -> Option<usize> {
        let count = bytes.len().min(self.piece_bytes - self.piece.len());
        self.piece.extend_from_slice(&bytes[..count]);
        (count > 0 || bytes.is_empty()).then_some(count)
    }

    /// Waits until the pieces sent so far are stored. An unfinished piece stays here.
    pub(in crate::client) async fn flush(&mut self) -> Result<(), Error> {
        self.drain().await.inspect_err(|_| self.splitter = None)
    }

    pub(in crate::client) async fn finish(&mut self) -> Result<Vec<Hash>, Error> {
        let mut splitter = self.splitter.take().ok_or_else(failed_before)?;
        let last = std::mem::take(&mut self.piece);
        let root = if splitter.has_pieces() || (self.always_manifest && !last.is_empty()) {
            self.send_parts(&splitter.piece(&last)?).await?;
            let (inner, root) = splitter.finish()?;
            self.send_parts(&inner).await?;
            self.check_parts().await?;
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
        self.send(&root, if_tip).await?;
        // gc keeps a piece for certain only once its manifest is stored.
        self.check_parts().await?;
        Ok(hashes)
    }

    pub(in crate::client) async fn send_piece(&mut self) -> Result<(), Error> {
        let mut splitter = self.splitter.take().ok_or_else(failed_before)?;
        self.send_parts(&splitter.piece(&self.piece)?).await?;
        self.piece.clear();
        self.splitter = Some(splitter);
        Ok(())
    }

    async fn send_parts(&mut self, packets: &[Packet]) -> Result<(), Error> {
        for packet in packets {
            let Some(version) = packet.head().version() else {
                self.blobs.push(packet.hash());
                self.send(packet, None).await?;
                continue;
            };
            // An inner manifest is a version, so only the first can find the key without one.
            let if_tip = self.if_tip.filter(|&it| it == IfTip::None && self.inner.is_empty());
            self.inner.push((packet.hash(), version.into()));
            self.send(packet, if_tip).await?;
            if if_tip.is_some() {
                // A loser's further ones would take the tip from the winner's.
                self.drain().await?;
            }
        }
        Ok(())
    }

    /// Waits for every write, and then asks whether the server still has each part.
    async fn check_parts(&mut self) -> Result<(), Error> {
        self.drain().await?;
        let client = self.pipeline.idle_client();
        for blobs in self.blobs.chunks(MAX_ITEMS) {
            let addresses = Vec::from_iter(blobs.iter().copied().map(Urc::from));
            let found = presence(client, &addresses).await?;
            if let Some(index) = found.iter().position(|it| *it != Presence::Present) {
                return Err(Error::PieceLost(blobs[index]));
            }
        }
        let (hashes, addresses): (Vec<_>, Vec<_>) = self.inner.iter().cloned().unzip();
        // A caller who may write without reading is denied what is there.
        let lost =
            presence(client, &addresses).await?.iter().position(|it| *it == Presence::Lacking);
        lost.map_or(Ok(()), |index| Err(Error::PieceLost(hashes[index])))
    }

    async fn send(&mut self, packet: &Packet, if_tip: Option<IfTip>) -> Result<(), Error> {
        // A connection that the server closed meanwhile is replaced only if nothing is in flight.
        if self.last_sent.elapsed() > SLOW_PIECE {
            self.drain().await?;
        }
        self.pipeline.send(layers(packet), Command::Store, packet.bytes(), if_tip).await;
        while let Some((sent, reply)) = self.pipeline.make_room().await {
            reply?.confirm(sent)?;
        }
        self.last_sent = Instant::now();
        Ok(())
    }

    async fn drain(&mut self) -> Result<(), Error> {
        while let Some((sent, reply)) = self.pipeline.receive().await {
            reply?.confirm(sent)?;
        }
        Ok(())
    }
}

fn failed_before() -> Error {
    Error::input("an earlier piece of this content was not stored")
}
