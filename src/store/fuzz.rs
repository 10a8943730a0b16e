//! Properties of the log's parsers, for a fuzzer.

use bytes::Buf;

use super::catalog::Segment;
use super::change::Change;
use super::disk::Memory;
use super::record::{Entry, HEADER_BYTES, Header, MAGIC, RecordKind, Salt};
use super::scan::{Contents, Scanner};
use super::segments::first_line;

const SALT: &str = "s";

/// Reads the input as a change, a summary and a segment.
///
/// A segment is a byte of flags (1 repairs checksums, 2 closes it), its end and its synced length
/// as two bytes each, and then its records.
pub fn record(input: &[u8]) {
    if let Some(change) = Change::decode(input) {
        assert_eq!(Change::decode(&change.encode()), Some(change));
    }
    if let Some(entries) = Entry::from_summary(input) {
        let summary = summary_of(&entries);
        assert_eq!(summary.len(), input.len());
        assert_eq!(summary_of(&Entry::from_summary(&summary).unwrap()), summary);
    }

    let Some((mut settings, records)) = input.split_at_checked(5) else { return };
    let (flags, end, synced) = (settings.get_u8(), settings.get_u16_le(), settings.get_u16_le());
    let mut file = Memory([first_line(1, SALT).as_bytes(), records].concat());
    if flags & 1 != 0 {
        repair_checksums(&mut file.0);
    }
    let contents = scan(&file, (flags & 2 != 0).then_some(end.into()), synced.into());
    if contents.has_summary {
        return;
    }
    let mut previous_end = 0;
    for Entry { location, encoded_change, change, .. } in &contents.entries {
        let start = location.offset - (encoded_change.len() + HEADER_BYTES) as u32;
        assert!(previous_end <= start && location.end() <= contents.end);
        previous_end = location.end();
        assert!(file.0[..location.offset as usize].ends_with(encoded_change));
        assert!(location.end() as usize <= file.0.len());
        assert_eq!(Change::decode(encoded_change).as_ref(), Some(change));
        assert!(contents.damage.iter().all(|bad| bad.end <= start || previous_end <= bad.start));
    }

    // Closing the segment, as a recovery does, must keep every record that was found.
    let summary = summary_of(&contents.entries);
    let end = contents.end.min(file.0.len() as u32);
    file.0.truncate(end as usize);
    let header = Header {
        kind: RecordKind::Summary,
        change_len: 0,
        change_crc: 0,
        body_len: summary.len() as u32,
        body_crc: crc32c::crc32c(&summary),
        synced: end,
        mirrored: 0,
    };
    header.push(&mut file.0, &Salt::new(SALT), end);
    file.0.extend_from_slice(&summary);
    let closed = scan(&file, Some(end), 0);
    assert!(closed.has_summary);
    assert_eq!(summary_of(&closed.entries), summary);
}

fn scan(file: &Memory, end: Option<u32>, synced: u32) -> Contents {
    let segment = Segment { salt: SALT.into(), end, begun: 0, is_cut: false };
    Scanner::new(file, 1, &segment).unwrap().contents(synced).expect("no read past the end")
}

fn summary_of(entries: &[Entry]) -> Vec<u8> {
    let mut summary = Vec::new();
    entries.iter().for_each(|entry| entry.push_to_summary(&mut summary));
    summary
}

/// Gives each header its checksum, and its right CRCs where it has zeros for them.
fn repair_checksums(bytes: &mut [u8]) {
    let salt = Salt::new(SALT);
    let offsets: Vec<_> = memchr::memmem::find_iter(bytes, MAGIC).collect();
    for offset in offsets.into_iter().rev() {
        let Some((header, rest)) = bytes[offset..].split_at_checked(HEADER_BYTES) else { continue };
        let mut fields = &header[MAGIC.len()..];
        let [kind, change_len, change_crc, body_len, body_crc, synced, mirrored] =
            std::array::from_fn(|_| fields.get_u32_le());
        let crc = |given: u32, start: u32, len: u32| {
            let part = rest.get(start as usize..start as usize + len as usize);
            part.filter(|_| given == 0).map_or(given, crc32c::crc32c)
        };
        let kinds =
            [RecordKind::Summary, RecordKind::Change, RecordKind::Copy, RecordKind::Padding];
        let header = Header {
            kind: kinds[kind as usize % kinds.len()],
            change_len,
            change_crc: crc(change_crc, 0, change_len),
            body_len,
            body_crc: crc(body_crc, change_len, body_len),
            synced,
            mirrored,
        };
        let mut repaired = Vec::new();
        header.push(&mut repaired, &salt, offset as u32);
        bytes[offset..offset + HEADER_BYTES].copy_from_slice(&repaired);
    }
}
