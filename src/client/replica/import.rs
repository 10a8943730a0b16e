//! Stores a stream of plain packets.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read};

use super::copy::{missing_piece, pieces_of};
use super::upload::{BATCH_BYTES, address_of};
use crate::client::folder::Report;
use crate::client::{Client, Error, Outcome, Progress, Summary, Transfer};
use crate::packet::{Framer, MAX_LINE_BYTES, Manifest, Packet, PacketError};
use crate::sign::verify_packet;
use crate::wire::session::MAX_ITEMS;

/// A packet, and where it starts in the stream.
struct Entry {
    offset: u64,
    packet: Packet,
}

impl Entry {
    fn record_outcome(
        &self,
        result: Result<Outcome, Error>,
        report: &mut Report<'_>,
    ) -> Result<(), Error> {
        report.record_outcome(
            &format!("{} at byte {}", address_of(&self.packet), self.offset),
            result,
        )
    }
}

impl Client {
    /// Stores the packets that lie back to back in `input`, as [`Self::export`] writes them.
    /// Those that the repository has are not sent, so an import can be cut off and run again.
    ///
    /// A packet that is refused is a failure, as is a manifest that lacks a piece, and the others
    /// go on. One that is damaged or cut short is [`Error::BadStream`], once all before it are
    /// dealt with. The summary counts packets.
    pub fn import(
        &mut self,
        input: impl Read,
        mut progress: impl FnMut(Progress<'_>),
    ) -> Result<Summary, Error> {
        self.check_exchanges()?;
        let mut input = BufReader::with_capacity(64 << 10, input);
        let mut report = Report::new(&mut progress);
        let (mut batch, mut batch_start, mut offset) = (Vec::new(), 0, 0);
        let end = loop {
            let packet = match read_packet(&mut input) {
                Ok(Some(packet)) => packet,
                Ok(None) => break Ok(()),
                Err(cause) => break Err(Error::BadStream { offset, cause }),
            };
            let length = packet.bytes().len() as u64;
            batch.push(Entry { offset, packet });
            offset += length;
            if batch.len() == MAX_ITEMS || offset - batch_start >= BATCH_BYTES as u64 {
                self.import_batch(std::mem::take(&mut batch), &mut report)?;
                batch_start = offset;
            }
        };
        self.import_batch(batch, &mut report)?;
        end.map(|()| report.summary)
    }

    /// A manifest waits until its pieces are durable, since a stored one is taken to be whole.
    fn import_batch(&mut self, batch: Vec<Entry>, report: &mut Report<'_>) -> Result<(), Error> {
        report.found(batch.len());
        let (mut ready, mut waiting): (Vec<_>, Vec<_>) =
            batch.into_iter().partition(|entry| pieces_of(&entry.packet).is_empty());
        let mut missing = HashMap::new();
        // Each round stores one level of manifests.
        for _ in 0..=Manifest::MAX_DEPTH {
            self.import_entries(&ready, report)?;
            missing = self.missing_pieces(waiting.iter().map(|entry| &entry.packet))?;
            (ready, waiting) = (waiting.into_iter())
                .partition(|entry| missing_piece(&entry.packet, &missing).is_none());
            if ready.is_empty() {
                break;
            }
        }
        let too_deep =
            || Error::input(format!("it is nested more than {} deep", Manifest::MAX_DEPTH));
        waiting.iter().chain(&ready).try_for_each(|entry| {
            let fault = missing_piece(&entry.packet, &missing).unwrap_or_else(too_deep);
            entry.record_outcome(Err(fault), report)
        })
    }

    fn import_entries(&mut self, entries: &[Entry], report: &mut Report<'_>) -> Result<(), Error> {
        let packets: Vec<_> = entries.iter().map(|entry| entry.packet.clone()).collect();
        for (entry, transfer) in entries.iter().zip(self.offer(&packets)?) {
            let result = match transfer {
                Transfer::Moved => {
                    report.bytes(entry.packet.bytes().len() as u64);
                    Ok(Outcome::Copied)
                }
                Transfer::Present => Ok(Outcome::Unchanged),
                Transfer::Denied => Err(Error::NotTaken),
                Transfer::Failed(error) => Err(error),
            };
            entry.record_outcome(result, report)?;
        }
        Ok(())
    }
}

/// The next packet, with its hashes and signature checked. `None` is the end of the input.
fn read_packet(input: &mut impl BufRead) -> io::Result<Option<Packet>> {
    let invalid = |fault: PacketError| io::Error::new(io::ErrorKind::InvalidData, fault);
    let (mut bytes, mut framer) = (Vec::new(), Framer::default());
    let frame = loop {
        if input.take(MAX_LINE_BYTES as u64 + 1).read_until(b'\n', &mut bytes)? == 0 {
            return if bytes.is_empty() { Ok(None) } else { Err(invalid(PacketError::Truncated)) };
        }
        if let Some(frame) = framer.advance(&bytes).map_err(invalid)? {
            break frame;
        }
    };
    bytes.reserve_exact(frame.data_len);
    input.take(frame.data_len as u64).read_to_end(&mut bytes)?;
    let packet = Packet::parse(bytes).map_err(invalid)?;
    verify_packet(&packet).map_err(|fault| io::Error::new(io::ErrorKind::InvalidData, fault))?;
    Ok(Some(packet))
}
