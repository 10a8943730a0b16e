//! How long a request may take to arrive.

use std::time::{Duration, Instant};

use crate::server::settings::Settings;
use crate::wire::{Refusal, RefusalKind};

/// Waiting for the sender uses it up, and each byte earns some back, up to `--request-time`.
/// So a request of any size may be slow, and none may stall or trickle.
pub(crate) struct TimeLimit {
    left: Duration,
    most: Duration,
    bytes_per_second: usize,
}

impl TimeLimit {
    pub(crate) fn new(settings: &Settings) -> Self {
        let most = settings.request_time;
        Self { left: most, most, bytes_per_second: settings.min_request_rate }
    }

    /// For a request that has used some of its time already.
    pub(crate) fn ending_at(deadline: Instant, settings: &Settings) -> Self {
        Self { left: deadline.saturating_duration_since(Instant::now()), ..Self::new(settings) }
    }

    pub(crate) fn left(&self) -> Duration {
        self.left
    }

    pub(crate) fn note(&mut self, waited: Duration, bytes: usize) {
        let earned = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        self.left = (self.left.saturating_sub(waited) + earned).min(self.most);
    }

    /// What to tell a sender once the time that was left has passed. One that has been silent for
    /// most of the request time is gone.
    pub(crate) fn refusal(&self) -> Option<Refusal> {
        let detail = format_args!(
            "the request arrives too slowly: it has fallen {} (--request-time) behind {} bytes a \
             second (--min-request-rate)",
            humantime::format_duration(self.most),
            self.bytes_per_second
        );
        (self.left < self.most / 2).then(|| RefusalKind::TooLarge.because(detail).into_fatal())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The second in which a sender of 32 MiB is cut off under the defaults, if it is.
    fn cut_off(bytes_in: impl Fn(usize) -> usize) -> Option<usize> {
        let (most, second) = (Duration::from_secs(120), Duration::from_secs(1));
        let (mut limit, mut sent) = (TimeLimit { left: most, most, bytes_per_second: 16 << 10 }, 0);
        for now in 1.. {
            if sent >= 32 << 20 {
                break;
            } else if limit.left() <= second {
                return Some(now);
            }
            limit.note(second, bytes_in(now));
            sent += bytes_in(now);
        }
        None
    }

    #[test]
    fn a_slow_sender_finishes_and_a_trickle_or_a_stall_does_not() {
        assert_eq!(cut_off(|_| 256_000 / 8), None);
        assert_eq!(cut_off(|_| 1), Some(121));
        assert_eq!(cut_off(|_| 8 << 10), Some(239));
        // A fast start buys no longer stall.
        assert_eq!(cut_off(|now| if now == 1 { 31 << 20 } else { 0 }), Some(121));
    }
}
