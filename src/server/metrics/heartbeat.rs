use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

use super::counters::ShardMeters;

/// A shard's sign of life, which also measures its load. It stays on the shard's thread.
pub(crate) struct Heartbeat {
    at: Instant,
    cpu_time: Duration,
}

fn thread_cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

impl Heartbeat {
    pub(crate) fn start() -> Self {
        Self { at: Instant::now(), cpu_time: thread_cpu_time() }
    }

    pub(crate) fn beat(&mut self, meters: &ShardMeters, server_start: Instant) {
        let last = std::mem::replace(self, Self::start());
        let interval = (self.at - last.at).max(Duration::from_secs(1));
        let load = self.cpu_time.saturating_sub(last.cpu_time).div_duration_f64(interval);
        meters.load_permille.set((load.min(1.0) * 1000.0) as u64);
        meters.cpu_micros.set(self.cpu_time.as_micros() as u64);
        meters.heartbeat_millis.set((self.at - server_start).as_millis() as u64);
    }
}
