//! Packets back to back in a file, on their way to a repository.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use hppr::client::Error;
use hppr::packet::{Framer, Hash, MAX_LINE_BYTES, Packet};

use crate::failure::Failure;
use crate::output::{self, Input};

/// Gives whole packets. [`Self::finish`] says why it stopped.
pub struct PacketInput {
    reader: BufReader<Box<dyn Read>>,
    name: String,
    has_packets: bool,
    end: Result<Vec<u8>, Failure>,
}

impl PacketInput {
    pub fn open(path: &Path) -> Result<Self, Failure> {
        let Input { reader, name, .. } = Input::open(path)?;
        Ok(Self { reader: BufReader::new(reader), name, has_packets: false, end: Ok(Vec::new()) })
    }

    /// The head in which the input ended, which is a thin packet if it is anything.
    pub fn finish(self) -> Result<Option<Vec<u8>>, Failure> {
        match self.end? {
            rest if !rest.is_empty() => Ok(Some(rest)),
            _ if self.has_packets => Ok(None),
            _ => Err(Failure::usage(format!("{} holds no packet", self.name))),
        }
    }

    fn read(&mut self) -> Result<Option<Packet>, Failure> {
        let (mut bytes, mut framer) = (Vec::new(), Framer::default());
        let frame = loop {
            let mut line = (&mut self.reader).take(MAX_LINE_BYTES as u64 + 1);
            if line.read_until(b'\n', &mut bytes).map_err(Failure::at(&self.name))? == 0 {
                self.end = Ok(bytes);
                return Ok(None);
            }
            if let Some(frame) = framer.advance(&bytes)? {
                break frame;
            }
        };
        bytes.reserve_exact(frame.data_len);
        let mut data = (&mut self.reader).take(frame.data_len as u64);
        data.read_to_end(&mut bytes).map_err(Failure::at(&self.name))?;
        self.has_packets = true;
        let packet = Packet::parse(bytes)?;
        packet.head().plex.inspect(|plex| output::warn_of_api(plex.coordinate().as_str()));
        Ok(Some(packet))
    }
}

impl Iterator for PacketInput {
    type Item = Packet;

    fn next(&mut self) -> Option<Packet> {
        self.read().unwrap_or_else(|failure| {
            self.end = Err(failure);
            None
        })
    }
}

/// The inner result is that of printing: a closed pipe must not leave later packets unstored.
pub fn print_hashes(
    answers: impl Iterator<Item = Result<Vec<Hash>, Error>>,
) -> Result<Result<(), Failure>, Error> {
    let mut printed = Ok(());
    for hashes in answers {
        let hashes = hashes?;
        printed = printed.and_then(|()| output::rows(hashes));
    }
    Ok(printed)
}
