//! What has been written and may not have reached the server yet.

use std::time::{Duration, Instant};

/// A slow link carries this much in one time-out. With the default that is 210 kbit/s.
const BYTES_PER_TIMEOUT: f64 = (768 << 10) as f64;
/// Covers what the buffers of a kernel, a tunnel and a proxy hold.
const MAX_TIMEOUTS: f64 = 8.0;

/// Buffers take megabytes at once, and nothing shows that they drain. A server that is silent
/// meanwhile is still reading.
pub(crate) struct Backlog {
    timeout: Duration,
    /// How many time-outs a slow link needed for it at the last write.
    timeouts: f64,
    written_at: Instant,
}

impl Backlog {
    pub(crate) fn new(timeout: Duration, now: Instant) -> Self {
        Self { timeout, timeouts: 0.0, written_at: now }
    }

    pub(crate) fn note_written(&mut self, bytes: usize, now: Instant) {
        let drained = (now - self.written_at).div_duration_f64(self.timeout);
        let timeouts = (self.timeouts - drained).max(0.0) + bytes as f64 / BYTES_PER_TIMEOUT;
        (self.timeouts, self.written_at) = (timeouts.min(MAX_TIMEOUTS), now);
    }

    pub(super) fn written_at(&self) -> Instant {
        self.written_at
    }

    /// For when everything has been answered.
    pub(crate) fn clear(&mut self) {
        self.timeouts = 0.0;
    }

    /// How long nothing may move.
    pub(crate) fn timeout(&self) -> Duration {
        self.timeout.saturating_mul(1 + self.timeouts as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_large_backlog_lengthens_the_time_out_and_only_so_far() {
        let now = Instant::now();
        let mut backlog = Backlog::new(Duration::from_secs(30), now);
        let mut after = |bytes| {
            backlog.note_written(bytes, now);
            backlog.timeout().as_secs()
        };
        assert_eq!([after(64 << 10), after(4 << 20), after(32 << 20)], [30, 180, 270]);
        backlog.clear();
        assert_eq!(backlog.timeout().as_secs(), 30);
    }
}
