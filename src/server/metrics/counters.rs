//! What the shards count. Each has counters of its own, which a scrape adds up.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;

use crate::runtime::Counter;
use crate::wire::{Command, RefusalKind};

/// An enum whose variants index an array, with the text of each as a label.
macro_rules! labels {
    ($name:ident { $($variant:ident $label:literal)* }) => {
        #[derive(Clone, Copy)]
        pub(crate) enum $name { $($variant),* }

        impl $name {
            pub(crate) const LABELS: &[&str] = &[$($label),*];
        }
    };
}

labels!(Transport { Tcp "tcp" Unix "unix" Local "local" Ws "ws" Quib "quib" Http "http" Udp "udp" });

labels!(Outcome {
    Ok "ok"
    NotFound "not_found"
    Forbidden "forbidden"
    Unauthorized "unauthorized"
    HelloRequired "hello_required"
    Invalid "invalid"
    TooLarge "too_large"
    Conflict "conflict"
    Busy "busy"
    Internal "internal"
});

labels!(Dropped {
    ConnectionLimit "connection_limit"
    FatalError "fatal_error"
    BadDatagram "bad_datagram"
    UdpRate "udp_rate"
    SlowWatcher "slow_watcher"
    SlowSubscriber "slow_subscriber"
    StaleDatagram "stale_datagram"
});

impl Outcome {
    fn of(refusal: Option<RefusalKind>) -> Self {
        match refusal {
            None => Self::Ok,
            Some(RefusalKind::NotFound) => Self::NotFound,
            Some(RefusalKind::Forbidden) => Self::Forbidden,
            Some(RefusalKind::Unauthorized) => Self::Unauthorized,
            Some(RefusalKind::HelloRequired) => Self::HelloRequired,
            Some(RefusalKind::Invalid) => Self::Invalid,
            Some(RefusalKind::TooLarge) => Self::TooLarge,
            Some(RefusalKind::Conflict) => Self::Conflict,
            Some(RefusalKind::Busy) => Self::Busy,
            Some(RefusalKind::Internal | RefusalKind::Other) => Self::Internal,
        }
    }
}

/// The last place is for requests that name no command of ours.
const COMMANDS: usize = Command::ALL.len() + 1;

/// The upper ends of a histogram's buckets. One more takes the rest.
pub(crate) const BOUNDS_MICROS: [u64; 19] = [
    10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000,
    500_000, 1_000_000, 2_500_000, 5_000_000, 10_000_000,
];

/// How and when a request had wholly arrived.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    transport: Transport,
    at: Instant,
}

impl Arrival {
    pub(crate) fn now(transport: Transport) -> Self {
        Self { transport, at: Instant::now() }
    }
}

#[derive(Default)]
pub(crate) struct Histogram {
    buckets: [AtomicU64; BOUNDS_MICROS.len() + 1],
    sum_nanos: AtomicU64,
}

impl Histogram {
    /// The two numbers that `time` raises, and by how much.
    fn steps(&self, time: Duration) -> [(&AtomicU64, u64); 2] {
        let nanos = time.as_nanos() as u64;
        let bucket = BOUNDS_MICROS.iter().take_while(|&&bound| nanos > bound * 1000).count();
        [(&self.buckets[bucket], 1), (&self.sum_nanos, nanos)]
    }

    fn observe_alone(&self, time: Duration) {
        for (number, step) in self.steps(time) {
            number.store(number.load(Relaxed).wrapping_add(step), Relaxed);
        }
    }

    fn observe_shared(&self, time: Duration) {
        for (number, step) in self.steps(time) {
            number.fetch_add(step, Relaxed);
        }
    }
}

/// The sum of some histograms.
#[derive(Default)]
pub(crate) struct Distribution {
    /// For each bucket, how many were in it or an earlier one.
    pub(crate) up_to: [u64; BOUNDS_MICROS.len() + 1],
    pub(crate) sum_seconds: f64,
}

impl Distribution {
    pub(crate) fn of<'a>(histograms: impl IntoIterator<Item = &'a Histogram>) -> Self {
        let mut all = Self::default();
        for histogram in histograms {
            let mut so_far = 0;
            for (total, bucket) in all.up_to.iter_mut().zip(&histogram.buckets) {
                so_far += bucket.load(Relaxed);
                *total += so_far;
            }
            all.sum_seconds += histogram.sum_nanos.load(Relaxed) as f64 / 1e9;
        }
        all
    }

    pub(crate) fn count(&self) -> u64 {
        self.up_to[BOUNDS_MICROS.len()]
    }

    /// The seconds that `percent` of them took at most. `None` if there were none, or it is past
    /// the last bound.
    pub(crate) fn percentile(&self, percent: u64) -> Option<f64> {
        let rank = (self.count() * percent).div_ceil(100).max(1);
        let bucket = self.up_to.iter().position(|&count| count >= rank)?;
        Some(*BOUNDS_MICROS.get(bucket)? as f64 / 1e6)
    }
}

/// Only its own shard may write to it.
#[derive(Default)]
pub(crate) struct ShardMeters {
    requests: [[[Counter; Outcome::LABELS.len()]; Transport::LABELS.len()]; COMMANDS],
    pub(crate) latency: [Histogram; COMMANDS],
    pub(crate) drops: [Counter; Dropped::LABELS.len()],
    pub(crate) cpu_micros: Counter,
    /// The share of its last second that the shard spent on a CPU.
    pub(crate) load_permille: Counter,
    /// When it last showed that it is running, from the server's start.
    pub(crate) heartbeat_millis: Counter,
}

impl ShardMeters {
    pub(crate) fn count_request(
        &self,
        arrival: Arrival,
        command: Option<Command>,
        refusal: Option<RefusalKind>,
    ) {
        let command = command.map_or(COMMANDS - 1, |command| command as usize);
        self.requests[command][arrival.transport as usize][Outcome::of(refusal) as usize].add(1);
        self.latency[command].observe_alone(arrival.at.elapsed());
    }

    pub(crate) fn count_drops(&self, reason: Dropped, count: usize) {
        self.drops[reason as usize].add(count as u64);
    }

    pub(crate) fn request_count(&self) -> u64 {
        Distribution::of(&self.latency).count()
    }
}

/// How many requests had these labels.
pub(crate) struct RequestCount {
    pub(crate) command: String,
    pub(crate) transport: &'static str,
    pub(crate) result: &'static str,
    pub(crate) count: u64,
}

pub(crate) struct Meters {
    pub(crate) shards: Vec<Arc<CachePadded<ShardMeters>>>,
    /// The shards share it, since a sync costs a thousand times more than a shared cache line.
    pub(crate) syncs: Arc<CachePadded<Histogram>>,
}

fn command_label(place: usize) -> String {
    Command::ALL.get(place).map_or("unknown".into(), Command::to_string)
}

impl Meters {
    pub(crate) fn new(shard_count: usize) -> Self {
        Self { shards: (0..shard_count).map(|_| Arc::default()).collect(), syncs: Arc::default() }
    }

    pub(crate) fn sync_observer(&self) -> impl Fn(Duration) + use<> {
        let syncs = self.syncs.clone();
        move |time| syncs.observe_shared(time)
    }

    /// Those above zero.
    pub(crate) fn requests(&self) -> Vec<RequestCount> {
        let mut counts = Vec::new();
        for command in 0..COMMANDS {
            for (way, transport) in Transport::LABELS.iter().enumerate() {
                for (outcome, result) in Outcome::LABELS.iter().enumerate() {
                    let each =
                        self.shards.iter().map(|it| it.requests[command][way][outcome].get());
                    if let count @ 1.. = each.sum() {
                        let command = command_label(command);
                        counts.push(RequestCount { command, transport, result, count });
                    }
                }
            }
        }
        counts
    }

    /// For each command that has been asked for.
    pub(crate) fn latencies(&self) -> impl Iterator<Item = (String, Distribution)> {
        let of = |place| Distribution::of(self.shards.iter().map(|shard| &shard.latency[place]));
        (0..COMMANDS)
            .map(move |place| (command_label(place), of(place)))
            .filter(|it| it.1.count() > 0)
    }

    pub(crate) fn drops(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let of = |place: usize| self.shards.iter().map(|shard| shard.drops[place].get()).sum();
        Dropped::LABELS.iter().enumerate().map(move |(place, reason)| (*reason, of(place)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_falls_under_the_first_bound_that_holds_it() {
        let histogram = Histogram::default();
        assert_eq!(Distribution::of([&histogram]).percentile(50), None);
        for micros in [10, 11, 25, 60_000_000] {
            histogram.observe_alone(Duration::from_micros(micros));
        }
        let twice = Distribution::of([&histogram, &histogram]);
        assert_eq!((&twice.up_to[..3], twice.count()), (&[2, 6, 6][..], 8));
        assert_eq!([25, 75, 99].map(|it| twice.percentile(it)), [Some(10e-6), Some(25e-6), None]);
    }
}
