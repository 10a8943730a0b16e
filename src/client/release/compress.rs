//! The compressed forms of a file.

use std::io::{self, Write};
use std::ops::RangeInclusive;

use brotli::enc::BrotliEncoderParams;
use flate2::Compression;
use flate2::write::GzEncoder;

use crate::packet::release::Encoding;

/// Its `Content-Encoding` and `Vary` take about as much.
const MIN_SAVED_BYTES: usize = 48;
const SAMPLE_BYTES: usize = 64 << 10;
/// The next two levels take over ten times as long, for a few percent.
const BROTLI_QUALITY: i32 = 9;
/// That level clears 32 MiB of tables for each file, and is slow for large ones.
const SIZES_FOR_IT: RangeInclusive<usize> = 128 << 10..=4 << 20;
const FAST_BROTLI_QUALITY: i32 = 6;

fn is_worth_it(before: usize, after: usize) -> bool {
    after + MIN_SAVED_BYTES.max(before / 10) <= before
}

fn gzip(data: &[u8], level: Compression) -> io::Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), level);
    encoder.write_all(data)?;
    encoder.finish()
}

fn brotli(mut data: &[u8]) -> io::Result<Vec<u8>> {
    let parameters = BrotliEncoderParams {
        quality: if SIZES_FOR_IT.contains(&data.len()) {
            BROTLI_QUALITY
        } else {
            FAST_BROTLI_QUALITY
        },
        // A window that is larger than the file only costs the reader memory.
        lgwin: (data.len().next_power_of_two().ilog2() as i32 + 1).clamp(10, 22),
        size_hint: data.len(),
        ..BrotliEncoderParams::default()
    };
    let mut compressed = Vec::new();
    brotli::BrotliCompress(&mut data, &mut compressed, &parameters).map(|_| compressed)
}

/// Those that save enough. The content decides, since many files of mirrors have no telling name.
pub(super) fn compressed_forms(data: &[u8]) -> io::Result<Vec<(Encoding, Vec<u8>)>> {
    if data.len() > 2 * SAMPLE_BYTES {
        let samples = [0, data.len() / 2].map(|start| &data[start..][..SAMPLE_BYTES]).concat();
        if !is_worth_it(samples.len(), gzip(&samples, Compression::fast())?.len()) {
            return Ok(Vec::new());
        }
    } else if !is_worth_it(data.len(), MIN_SAVED_BYTES / 2) {
        return Ok(Vec::new());
    }
    let gzipped = gzip(data, Compression::best())?;
    if !is_worth_it(data.len(), gzipped.len()) {
        return Ok(Vec::new());
    }
    Ok(vec![(Encoding::Brotli, brotli(data)?), (Encoding::Gzip, gzipped)])
}
