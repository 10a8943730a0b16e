//! Writes a prefix as one stream of plain packets.

use std::collections::HashSet;
use std::io::{BufWriter, Write};

use super::{OWN_GROUP, Sink};
use crate::client::folder::Report;
use crate::client::{Client, Error, Outcome, Progress, Summary};
use crate::packet::{Hash, Kind, Packet, Prefix, Urc, Version};

/// The most versions of one key that wait for the next page, which may have their Seals.
const MAX_PENDING_VERSIONS: usize = 1 << 16;
/// At least so many of the latest packets are not written again.
const REMEMBERED_HASHES: usize = 1 << 16;

impl Client {
    /// Writes every version under `prefix` to `output`, as packets back to back. The pieces that a
    /// manifest links to come before it. The prefix `//` leaves out the group `repo`.
    ///
    /// Progress and failures are named by versioned coordinate. Memory depends on the failures,
    /// and not on how much is written.
    ///
    /// ```
    /// # let _server = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/example.rs"));
    /// use hppr::client::{Client, Options};
    /// use hppr::packet::PlexBuilder;
    ///
    /// let mut client = Client::connect_to_folder("hppr-data".as_ref(), None, Options::default())?;
    /// let note = PlexBuilder::new("//u/notes//hi".parse()?).build(b"hello")?;
    /// client.store(&note)?;
    ///
    /// let mut stream = Vec::new();
    /// let exported = client.export(&"//u/".parse()?, &mut stream, |_| {})?;
    /// assert!(exported.failures.is_empty());
    /// assert_eq!(stream, note.bytes()[..]);
    ///
    /// let imported = client.import(&stream[..], |_| {})?;
    /// assert_eq!((imported.copied, imported.unchanged), (0, 1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn export(
        &mut self,
        prefix: &Prefix,
        output: impl Write,
        mut progress: impl FnMut(Progress<'_>),
    ) -> Result<Summary, Error> {
        self.check_exchanges()?;
        let mut stream = Stream {
            output: BufWriter::with_capacity(64 << 10, output),
            report: Report::new(&mut progress),
            written: Default::default(),
        };
        let (mut waiting, mut after) = (Vec::new(), None);
        loop {
            let (mut page, has_more) = self.version_page(prefix, after.as_ref())?;
            after = page.last().cloned();
            if prefix.group().is_none() {
                page.retain(|version| version.coordinate.group() != OWN_GROUP);
            }
            stream.report.found(page.len());
            waiting.append(&mut page);
            let ready = waiting.len() - if has_more { held_back(&waiting) } else { 0 };
            self.export_versions(&waiting[..ready], &mut stream)?;
            waiting.drain(..ready);
            if !has_more {
                break;
            }
        }
        match stream.report.summary {
            summary if summary.copied == 0 && summary.failures.is_empty() => {
                Err(Error::EmptyPrefix(prefix.clone()))
            }
            summary => Ok(summary),
        }
    }

    fn export_versions(
        &mut self,
        versions: &[Version],
        stream: &mut Stream<'_, impl Write>,
    ) -> Result<(), Error> {
        let copied = self.copy_to(versions, stream)?;
        let denied = copied.denied.into_iter().map(|version| (version, Error::NotOffered));
        let mut failed = HashSet::new();
        for (version, error) in denied.chain(copied.incomplete) {
            stream.report.record_outcome(&version.to_string(), Err(error))?;
            failed.insert(version.hash);
        }
        (versions.iter().filter(|version| !failed.contains(&version.hash))).try_for_each(
            |version| stream.report.record_outcome(&version.to_string(), Ok(Outcome::Copied)),
        )
    }
}

/// A key's Plexes are listed before its Seals, and only those without a Seal are to be written.
fn held_back(versions: &[Version]) -> usize {
    let last_key = versions.chunk_by(|one, next| one.coordinate == next.coordinate).next_back();
    last_key.map(<[_]>::len).filter(|&count| count <= MAX_PENDING_VERSIONS).unwrap_or(0)
}

struct Stream<'p, W: Write> {
    output: BufWriter<W>,
    report: Report<'p>,
    /// The latest hashes, and those before them. Forgetting one only repeats a packet.
    written: [HashSet<Hash>; 2],
}

impl<W: Write> Sink for Stream<'_, W> {
    fn lacks(&mut self, items: &[Urc]) -> Result<Vec<bool>, Error> {
        let hash_of = |item: &Urc| match item {
            Urc::Hash(hash) => Some(*hash),
            Urc::Name(_, selector) => selector.hash,
        };
        let is_written = |hash| self.written.iter().any(|hashes| hashes.contains(&hash));
        Ok(items.iter().map(|item| !hash_of(item).is_some_and(is_written)).collect())
    }

    fn put(&mut self, packet: Packet) -> Result<(), Error> {
        self.output.write_all(packet.bytes()).map_err(Error::Output)?;
        self.report.bytes(packet.bytes().len() as u64);
        if self.written[0].len() >= REMEMBERED_HASHES {
            self.written.swap(0, 1);
            self.written[0].clear();
        }
        // No manifest links to a Seal, but one may link to the Plex inside it.
        self.written[0].extend(packet.head().hashes().find(|hash| hash.kind != Kind::Seal));
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.output.flush().map_err(Error::Output)
    }
}
