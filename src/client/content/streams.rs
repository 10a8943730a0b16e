//! Content as the standard library's streams, for the blocking client.

use std::io::{self, BufRead, Read, Write};

use bytes::{Buf, Bytes};

use super::ContentOptions;
use super::reader::PieceReader;
use super::writer::PieceWriter;
use crate::client::channel::blocking;
use crate::client::{Client, Error};
use crate::packet::{Hash, Packet, PlexBuilder};

/// A packet's data, or the content that its manifest describes, with one piece in memory.
///
/// Each piece is checked before any of it is given out, and `Content-Hash-Full` before the last
/// piece is. A read error holds an [`Error`].
pub struct ContentReader<'c> {
    pieces: PieceReader<&'c mut Client>,
    piece: Bytes,
}

/// Stores what is written to it, a piece at a time.
///
/// The new version appears only when [`Self::finish`] succeeds, after all its pieces are stored.
#[must_use = "nothing is published until `finish` is called"]
pub struct ContentWriter<'c>(PieceWriter<&'c mut Client>);

impl Client {
    /// Reads `packet`'s content. If it is a manifest, the pieces are fetched as they are needed.
    pub fn read_content(&mut self, packet: &Packet) -> Result<ContentReader<'_>, Error> {
        Ok(ContentReader { pieces: PieceReader::new(self, packet)?, piece: Bytes::new() })
    }

    /// Starts to store content of any size under `plex`'s coordinate, time and headers.
    pub fn write_content(
        &mut self,
        plex: PlexBuilder,
        options: &ContentOptions,
    ) -> Result<ContentWriter<'_>, Error> {
        blocking(PieceWriter::new(self, plex, options)).map(ContentWriter)
    }
}

impl ContentReader<'_> {
    /// The length of the whole content.
    pub fn total_len(&self) -> u64 {
        self.pieces.total_len
    }

    /// Takes the rest of the present piece, or the next one. It is empty at the end.
    pub(in crate::client) fn next_piece(&mut self) -> Result<Bytes, Error> {
        // An empty slice would keep the last piece's memory.
        let rest = Some(std::mem::take(&mut self.piece)).filter(|rest| !rest.is_empty());
        rest.map_or_else(|| blocking(self.pieces.next_piece()), Ok)
    }
}

impl BufRead for ContentReader<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.piece = self.next_piece()?;
        Ok(&self.piece)
    }

    fn consume(&mut self, count: usize) {
        self.piece.advance(count.min(self.piece.len()));
    }
}

impl Read for ContentReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

impl ContentWriter<'_> {
    /// Stores the rest, and then the version itself. Gives its hashes, outermost first.
    ///
    /// It is [`Error::PieceLost`] if the server no longer has every piece.
    pub fn finish(mut self) -> Result<Vec<Hash>, Error> {
        blocking(self.0.finish())
    }
}

impl Write for ContentWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        loop {
            match self.0.take(bytes) {
                Some(count) => return Ok(count),
                None => blocking(self.0.send_piece())?,
            }
        }
    }

    /// Waits until the pieces sent so far are stored. An unfinished piece stays here.
    fn flush(&mut self) -> io::Result<()> {
        Ok(blocking(self.0.flush())?)
    }
}
