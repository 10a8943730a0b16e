//! Cuts data into segments in trailer form.

use std::hash::{BuildHasher, RandomState};

use crate::packet::trailer::{self, MARKER};
use crate::packet::{Coordinate, Layer, PacketError, PlexBuilder, Prefix, Tai, Urc};
use crate::sign::SecretKey;

pub(super) struct Segmenter {
    key: SecretKey,
    /// Holds this run's segments, and ends in `/`.
    folder: String,
    segment_bytes: usize,
    number: u64,
    /// The segment in flight, once its opening line is out.
    open: Option<PlexBuilder>,
    data: Vec<u8>,
    /// How much of `data` is out. The rest could be the start of a marker.
    released: usize,
}

impl Segmenter {
    pub(super) fn new(
        prefix: &Prefix,
        key: SecretKey,
        segment_bytes: usize,
        now: Tai,
    ) -> Result<Self, PacketError> {
        let text = prefix.as_str();
        if text.contains('|') || text[2..].matches('/').count() < 2 {
            return Err(PacketError::not_a("a prefix with a group, an API and no '|'", text));
        }
        let separator = if text[2..].contains("//") && text.ends_with('/') { "" } else { "/" };
        // The time sorts runs, and the random part tells apart those whose clocks agree.
        let (time, random) = (now.as_nanos(), RandomState::new().hash_one(()) as u32);
        let folder = format!("{text}{separator}{time:019}-{random:08x}/");
        let (open, data) = (None, Vec::new());
        let segmenter = Self { key, folder, segment_bytes, number: 0, open, data, released: 0 };
        segmenter.coordinate_of(0)?;
        Ok(segmenter)
    }

    /// The number of the segment in flight, if there is one.
    pub(super) fn open_segment(&self) -> Option<u64> {
        self.open.as_ref().map(|_| self.number)
    }

    /// The address of the last segment that was closed.
    pub(super) fn last_segment(&self) -> Option<Urc> {
        let coordinate = self.coordinate_of(self.number.checked_sub(1)?).ok()?;
        Some(Urc::Name(coordinate, Layer::SealBy(self.key.verifier()).into()))
    }

    pub(super) fn push(
        &mut self,
        mut data: &[u8],
        out: &mut Vec<u8>,
        now: Tai,
    ) -> Result<(), PacketError> {
        while !data.is_empty() {
            let part;
            (part, data) = data.split_at(data.len().min(self.segment_bytes - self.data.len()));
            self.append(part, out, now)?;
            if self.data.len() == self.segment_bytes {
                self.cut(out, now)?;
            }
        }
        Ok(())
    }

    /// Leaves no byte in an open segment.
    pub(super) fn close(&mut self, out: &mut Vec<u8>, now: Tai) -> Result<(), PacketError> {
        while self.open.is_some() {
            self.cut(out, now)?;
        }
        Ok(())
    }

    fn coordinate_of(&self, number: u64) -> Result<Coordinate, PacketError> {
        format!("{}{number:012}", self.folder).parse()
    }

    fn append(&mut self, part: &[u8], out: &mut Vec<u8>, now: Tai) -> Result<(), PacketError> {
        if self.open.is_none() {
            let coordinate = self.coordinate_of(self.number)?;
            out.extend(trailer::opening_line(&coordinate, self.key.verifier()).bytes());
            self.open = Some(PlexBuilder::new(coordinate).tai(now));
        }
        self.data.extend_from_slice(part);
        let fresh = &self.data[self.released..];
        let certain = fresh.len() - trailer::unfinished_len(fresh, MARKER);
        trailer::escape_all(&fresh[..certain], out);
        self.released += certain;
        Ok(())
    }

    fn cut(&mut self, out: &mut Vec<u8>, now: Tai) -> Result<(), PacketError> {
        let Some(plex) = self.open.take() else { return Ok(()) };
        // A last `⋯` could start a marker, so it is not out yet and can still be split.
        let carried = if trailer::may_end_segment(&self.data) { None } else { self.data.pop() };
        out.extend_from_slice(&self.data[self.released..]);
        out.extend(trailer::closing_lines(&self.key.seal_new(&plex, &self.data)?)?);
        self.data.clear();
        (self.released, self.number) = (0, self.number + 1);
        carried.map_or(Ok(()), |byte| self.append(&[byte], out, now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::Packet;
    use crate::packet::trailer::{SegmentReader, Step};

    fn segmenter(prefix: &str, bytes: usize) -> Result<Segmenter, PacketError> {
        Segmenter::new(
            &prefix.parse().unwrap(),
            SecretKey::from_text("a").unwrap(),
            bytes,
            Tai::now(),
        )
    }

    fn decode(mut stream: &[u8]) -> Vec<Packet> {
        let (mut reader, mut seals) = (SegmentReader::default(), Vec::new());
        while !stream.is_empty() {
            let (taken, step) = reader.step(stream).unwrap();
            assert_ne!(step, Step::NeedMore);
            if let Step::Closed(bytes) = step {
                seals.push(Packet::parse(bytes).unwrap());
            }
            stream = &stream[taken..];
        }
        assert!(reader.is_between_segments());
        seals
    }

    #[test]
    fn markers_survive_every_write_boundary_and_every_cut() {
        let data = "a⋯🖧: B⋯⋯🖧:⋯🖧⋯⋯".as_bytes();
        for at in 1..=data.len() {
            for (limit, write_bytes, closes) in [(99, at, false), (at, 99, false), (99, at, true)] {
                let (mut segmenter, mut out) = (segmenter("//u/a/", limit).unwrap(), Vec::new());
                for part in data.chunks(write_bytes) {
                    segmenter.push(part, &mut out, Tai::now()).unwrap();
                    if closes {
                        segmenter.close(&mut out, Tai::now()).unwrap();
                    }
                }
                segmenter.close(&mut out, Tai::now()).unwrap();
                let seals = decode(&out);
                assert_eq!(seals.iter().map(Packet::data).collect::<Vec<_>>().concat(), data);
                assert!(seals.iter().all(|seal| (1..=limit).contains(&seal.data().len())));
                let key = |seal: &Packet| seal.head().version().unwrap().coordinate.to_string();
                assert!(seals.windows(2).all(|pair| key(&pair[0]) < key(&pair[1])));
            }
        }
    }

    #[test]
    fn each_run_has_its_own_folder_under_the_prefix() {
        for (prefix, start) in [
            ("//u/a", "//u/a//"),
            ("//u/a/b//", "//u/a/b//"),
            ("//u/a//k", "//u/a//k/"),
            ("//u/a//k/", "//u/a//k/"),
        ] {
            let [first, second] = [(); 2].map(|()| segmenter(prefix, 1).unwrap().folder);
            assert!(first.starts_with(start), "{first}");
            assert!(first.as_bytes()[start.len()].is_ascii_digit(), "{first}");
            assert_ne!(first, second);
        }
        for prefix in ["//", "//u/", "//u/a//k/|"] {
            assert!(segmenter(prefix, 1).is_err(), "{prefix}");
        }
    }
}
