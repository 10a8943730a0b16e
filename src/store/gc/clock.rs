//! Records carry no time, so the catalog notes now and then how far the numbers had come.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::packet::Hash;
use crate::store::catalog::{TimeMark, unix_seconds};
use crate::store::{Store, StoreError};

/// Marks are thinned to this share of their age, so a change counts as a little younger than it is.
const PRECISION: u64 = 16;

fn add(marks: &mut Vec<TimeMark>, new: TimeMark) {
    // Of marks that lie close together, the latest says all that they do, only later.
    let mut kept = vec![new];
    for (place, mark) in marks.iter().enumerate().rev() {
        let earlier = marks[..place].last().map_or(0, |earlier| earlier.unix_seconds);
        let gap_without = kept[kept.len() - 1].unix_seconds.saturating_sub(earlier);
        if gap_without > new.unix_seconds.saturating_sub(mark.unix_seconds) / PRECISION {
            kept.push(*mark);
        }
    }
    kept.reverse();
    *marks = kept;
}

fn horizon(marks: &[TimeMark], now_seconds: u64, grace: Duration) -> u64 {
    let is_old = |mark: &&TimeMark| {
        Duration::from_secs(now_seconds.saturating_sub(mark.unix_seconds)) >= grace
    };
    marks.iter().filter(is_old).map(|mark| mark.seq).max().unwrap_or(0)
}

impl Store {
    /// Starts the grace period of the changes since the last call.
    pub(crate) fn note_time(&self) -> io::Result<()> {
        let mark = TimeMark { seq: self.next_seq(), unix_seconds: unix_seconds() + 1 };
        self.dated_below.fetch_max(mark.seq, SeqCst);
        if self.segments.catalog().clock.last().is_some_and(|last| last.seq == mark.seq) {
            return Ok(());
        }
        self.segments.update(|catalog| add(&mut catalog.clock, mark))
    }

    /// Whether the last change to `hash` lies within `grace`.
    pub(crate) fn is_younger_than(&self, hash: Hash, grace: Duration) -> Result<bool, StoreError> {
        let horizon = self.horizon(grace);
        Ok(self.view()?.state(hash)?.is_some_and(|state| state.seq >= horizon))
    }

    /// Whether a stored Blob's grace period has begun, so that offering it again must renew it.
    pub(crate) async fn needs_renewal(&self, blob: Hash) -> Result<bool, StoreError> {
        let state = self.look_up(|view| view.state(blob)).await?;
        Ok(state.is_some_and(|state| state.seq < self.dated_below.load(SeqCst)))
    }

    /// Every change below this number is at least `grace` old.
    pub(super) fn horizon(&self, grace: Duration) -> u64 {
        match grace {
            Duration::ZERO => self.next_seq(),
            _ => {
                self.segments.with_catalog(|catalog| horizon(&catalog.clock, unix_seconds(), grace))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_marks_date_a_year_of_changes_a_little_late_and_never_early() {
        let (mut marks, start, step) = (Vec::new(), 1_800_000_000, 1800);
        let now = start + 365 * 86_400;
        for unix_seconds in (start..=now).step_by(step as usize) {
            add(&mut marks, TimeMark { unix_seconds, seq: unix_seconds });
        }
        assert!(marks.len() < 300, "{}", marks.len());
        for grace in [3600, 86_400, 30 * 86_400, 300 * 86_400] {
            let age = now - horizon(&marks, now, Duration::from_secs(grace));
            assert!((grace..=grace + grace / 10 + step).contains(&age), "{grace}: {age}");
        }
        assert_eq!(horizon(&marks, now, Duration::from_secs(400 * 86_400)), 0);
    }
}
