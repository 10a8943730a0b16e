//! When each request is to be sent.

use std::time::{Duration, Instant};

use super::{Plan, Signatures};

/// A run's timetable. Requests are numbered over all connections.
#[derive(Clone, Copy)]
pub struct Schedule {
    start: Instant,
    rate: Option<f64>,
    count: usize,
    stop_at: Option<Instant>,
}

impl Schedule {
    pub fn new(plan: &Plan, start: Instant) -> Self {
        // What a fixed rate still owes at its end goes out late, or a last stall would be hidden.
        let grace = if plan.rate.is_some() { plan.timeout } else { Duration::ZERO };
        let stop_at = plan.duration.map(|duration| start + duration + grace);
        Self { start, rate: plan.rate, count: Self::count(plan), stop_at }
    }

    /// The most requests that a run sends. At a fixed rate, it owes them all.
    pub fn count(plan: &Plan) -> usize {
        let signed = match (plan.signatures, plan.duration) {
            (Signatures::Fresh, _) | (Signatures::None, None) => plan.requests,
            _ => usize::MAX,
        };
        match plan.rate.zip(plan.duration) {
            Some((rate, time)) => signed.min((rate * time.as_secs_f64()).round().max(1.0) as usize),
            None => signed,
        }
    }

    /// Whether request `number` is still to be sent, now or later.
    pub fn includes(&self, number: usize, now: Instant) -> bool {
        number < self.count && self.stop_at.is_none_or(|stop_at| now < stop_at)
    }

    /// The intended send time. A closed loop has none.
    pub fn due_at(&self, number: usize) -> Option<Instant> {
        let rate = self.rate.filter(|_| number < self.count)?;
        Some(self.start + Duration::from_secs_f64(number as f64 / rate))
    }
}
