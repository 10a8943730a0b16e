//! A run's latencies, second by second.

use std::time::Duration;

use anyhow::{Context, Result};
use hdrhistogram::Histogram;
use hdrhistogram::serialization::{Deserializer, Serializer, V2Serializer};

use super::tally::histogram;

/// Six hours. The last interval takes all that comes later.
const LAST_SECOND: u64 = 6 * 3600;

pub struct Intervals {
    second: u64,
    open: Histogram<u64>,
    /// Encoded, which takes a few KiB where a histogram takes 260. Any order, any thread.
    closed: Vec<(u64, Vec<u8>)>,
}

impl Intervals {
    pub fn new() -> Self {
        Self { second: 0, open: histogram(), closed: Vec::new() }
    }

    pub fn record(&mut self, nanos: u64) {
        self.open.saturating_record(nanos);
    }

    pub fn move_to(&mut self, elapsed: Duration) {
        let second = elapsed.as_secs().min(LAST_SECOND);
        if second > self.second {
            self.close();
            self.second = second;
        }
    }

    fn close(&mut self) {
        let mut encoded = Vec::new();
        V2Serializer::new().serialize(&self.open, &mut encoded).expect("a Vec takes any write");
        self.closed.push((self.second, encoded));
        self.open.reset();
    }

    pub fn merge(&mut self, mut other: Self) {
        other.close();
        self.closed.append(&mut other.closed);
    }

    /// Gives each interval's start, length and latencies, for a run that took `elapsed`.
    pub fn for_each(
        mut self,
        elapsed: Duration,
        mut take: impl FnMut(Duration, Duration, &Histogram<u64>) -> Result<()>,
    ) -> Result<()> {
        self.close();
        self.closed.sort_by_key(|&(second, _)| second);
        let (mut parts, last) = (self.closed.iter().peekable(), elapsed.as_secs().min(LAST_SECOND));
        for second in 0..=last {
            let mut sum = histogram();
            while let Some((_, encoded)) = parts.next_if(|part| part.0 == second) {
                let part: Histogram<u64> = Deserializer::new().deserialize(&mut &encoded[..])?;
                sum.add(part).context("cannot merge latencies")?;
            }
            let start = Duration::from_secs(second);
            let length = if second == last { elapsed - start } else { Duration::from_secs(1) };
            take(start, length, &sum)?;
        }
        Ok(())
    }
}

#[test]
fn threads_add_up_and_a_silent_second_is_empty() {
    let [mut first, mut second] = [Intervals::new(), Intervals::new()];
    first.record(10);
    second.record(20);
    second.move_to(Duration::from_millis(2100));
    second.record(30);
    first.merge(second);
    let mut seen = Vec::new();
    let note = |start: Duration, length: Duration, nanos: &Histogram<u64>| {
        seen.push((start.as_secs(), length.as_millis(), nanos.len(), nanos.max()));
        Ok(())
    };
    first.for_each(Duration::from_millis(2500), note).unwrap();
    assert_eq!(seen, [(0, 1000, 2, 20), (1, 1000, 0, 0), (2, 500, 1, 30)]);
}
