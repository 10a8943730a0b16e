//! Fetches and checks the pieces of a manifest, in order.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::client::Error;
use crate::client::pipeline::{Answer, Holder, Pipeline};
use crate::packet::{ChunkLink, Hash, Kind, Manifest, Packet, Urc};
use crate::wire::Command;

/// How far ahead pieces are asked for. A server may drop a peer that leaves much unread.
const AHEAD_BYTES: u64 = 4 << 20;
const AHEAD_PIECES: usize = 64;

pub(in crate::client) struct PieceReader<H: Holder> {
    pipeline: Pipeline<H, ChunkLink>,
    /// The manifests that are being read, outermost first.
    levels: Vec<Level>,
    ahead_bytes: u64,
    ahead_pieces: usize,
    piece: Bytes,
    pub(in crate::client) total_len: u64,
    failed: bool,
}

struct Level {
    unasked: VecDeque<ChunkLink>,
    left_bytes: u64,
    full: Option<(Hash, blake3::Hasher)>,
}

impl<H: Holder> PieceReader<H> {
    pub(in crate::client) fn new(channel: H, packet: &Packet) -> Result<Self, Error> {
        let mut reader = Self {
            pipeline: Pipeline::new(channel),
            levels: Vec::new(),
            ahead_bytes: 0,
            ahead_pieces: 0,
            piece: data_of(packet),
            total_len: packet.data().len() as u64,
            failed: false,
        };
        if let Some(manifest) = manifest_of(packet)? {
            reader.total_len = manifest.total_len();
            reader.enter(manifest)?;
        }
        Ok(reader)
    }

    /// It is empty at the end.
    pub(in crate::client) async fn next_piece(&mut self) -> Result<Bytes, Error> {
        if std::mem::replace(&mut self.failed, true) {
            return Err(Error::input("an earlier piece of this content could not be read"));
        }
        while self.piece.is_empty() && !self.levels.is_empty() {
            self.advance().await?;
        }
        self.failed = false;
        Ok(std::mem::take(&mut self.piece))
    }

    async fn advance(&mut self) -> Result<(), Error> {
        let answer = match self.ask_ahead().await {
            None => self.pipeline.receive().await,
            answer => answer,
        };
        let (link, reply) = answer.ok_or_else(|| bad("its pieces end before its content does"))?;
        self.ahead_bytes -= length(&link);
        self.ahead_pieces -= 1;
        let packet = reply?.into_packet(&link.hash.into())?;
        let inner = manifest_of(&packet)?;
        if link.hash.kind == Kind::Plex && inner.is_none() {
            return Err(bad(format!("the piece {} is a Plex that is no manifest", link.hash)));
        }
        let found = inner.as_ref().map_or(packet.data().len() as u64, Manifest::total_len);
        if found != length(&link) {
            let ChunkLink { range, hash } = link;
            return Err(bad(format!("the piece {hash} has {found} bytes for the range {range:?}")));
        }
        if let Some(manifest) = inner {
            return self.enter(manifest);
        }
        for level in &mut self.levels {
            level.left_bytes -= found;
            if let Some((_, hasher)) = &mut level.full {
                hasher.update(packet.data());
            }
        }
        self.leave_finished()?;
        self.piece = data_of(&packet);
        Ok(())
    }

    /// Asks for the next pieces. An inner manifest is asked for alone, since what it links to
    /// comes before the pieces after it.
    async fn ask_ahead(&mut self) -> Option<Answer<ChunkLink>> {
        let level = self.levels.last_mut()?;
        while let Some(link) = level.unasked.pop_front_if(|link| {
            self.ahead_pieces == 0
                || (link.hash.kind == Kind::Blob
                    && self.ahead_pieces < AHEAD_PIECES
                    && self.ahead_bytes + length(link) <= AHEAD_BYTES)
        }) {
            let hash = link.hash;
            self.ahead_bytes += length(&link);
            self.ahead_pieces += 1;
            self.pipeline
                .send(link, Command::Get, Urc::from(hash).to_string().as_bytes(), None)
                .await;
            let answer = self.pipeline.make_room().await;
            if answer.is_some() || hash.kind == Kind::Plex {
                return answer;
            }
        }
        None
    }

    fn enter(&mut self, manifest: Manifest) -> Result<(), Error> {
        if self.levels.len() == Manifest::MAX_DEPTH {
            return Err(bad(format!("it is nested more than {} deep", Manifest::MAX_DEPTH)));
        }
        let left_bytes = manifest.total_len();
        self.levels.push(Level {
            left_bytes,
            full: manifest.full_hash.map(|hash| (hash, Hash::blob_hasher(left_bytes))),
            // Empty pieces could make a tiny content cost any number of requests.
            unasked: manifest.links.into_iter().filter(|link| length(link) > 0).collect(),
        });
        self.leave_finished()
    }

    fn leave_finished(&mut self) -> Result<(), Error> {
        while let Some(level) = self.levels.pop_if(|level| level.left_bytes == 0) {
            if level.full.is_some_and(|(hash, hasher)| hasher.finalize() != hash.digest) {
                return Err(bad("the content does not match its Content-Hash-Full"));
            }
        }
        Ok(())
    }
}

fn data_of(packet: &Packet) -> Bytes {
    packet.bytes().slice_ref(packet.data())
}

fn manifest_of(packet: &Packet) -> Result<Option<Manifest>, Error> {
    Manifest::from_head(&packet.head()).map_err(|error| bad(error.to_string()))
}

fn length(link: &ChunkLink) -> u64 {
    link.range.end - link.range.start
}

fn bad(fault: impl Into<String>) -> Error {
    Error::BadManifest(fault.into())
}
