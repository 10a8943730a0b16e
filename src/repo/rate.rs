//! Rate limits for each source network, in fixed memory that all shards share.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// The /24 or /56 that an address is in, which is about what one party controls.
pub(crate) fn network_of(address: IpAddr) -> u64 {
    match address.to_canonical() {
        IpAddr::V4(address) => u64::from(address.to_bits() >> 8),
        IpAddr::V6(address) => (address.to_bits() >> 72) as u64 | 1 << 63,
    }
}

/// Networks that hash to one bucket share its allowance. Fewer buckets bound the total too.
pub(crate) struct RateLimit {
    /// For each bucket, when it will have paid off what it has spent.
    paid_at_nanos: Box<[AtomicU64]>,
    hasher: foldhash::quality::RandomState,
    start: Instant,
    period: Duration,
}

impl RateLimit {
    pub(crate) fn new(bucket_count: usize, period: Duration) -> Self {
        let paid_at_nanos = (0..bucket_count).map(|_| AtomicU64::new(0)).collect();
        Self { paid_at_nanos, hasher: Default::default(), start: Instant::now(), period }
    }

    /// Spends `amount` of the `allowance` that a network has in each period, if that much is left.
    pub(crate) fn spend(&self, network: u64, amount: u64, allowance: u64) -> bool {
        self.spend_at(self.start.elapsed(), network, amount, allowance)
    }

    /// Whether the network could spend `amount`. It spends nothing.
    pub(crate) fn has_left(&self, network: u64, amount: u64, allowance: u64) -> bool {
        let paid_at = self.bucket(network).load(Relaxed);
        self.paid_after(self.start.elapsed(), paid_at, amount, allowance).is_some()
    }

    fn bucket(&self, network: u64) -> &AtomicU64 {
        &self.paid_at_nanos[self.hasher.hash_one(network) as usize % self.paid_at_nanos.len()]
    }

    fn paid_after(&self, now: Duration, paid_at: u64, amount: u64, allowance: u64) -> Option<u64> {
        let cost = (self.period.as_nanos() * u128::from(amount)).checked_div(allowance.into())?;
        let (now, period) = (now.as_nanos() as u64, self.period.as_nanos() as u64);
        Some(paid_at.max(now).saturating_add(cost as u64)).filter(|&next| next <= now + period)
    }

    fn spend_at(&self, now: Duration, network: u64, amount: u64, allowance: u64) -> bool {
        let spend = |paid_at| self.paid_after(now, paid_at, amount, allowance);
        self.bucket(network).fetch_update(Relaxed, Relaxed, spend).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allows_a_burst_and_then_the_rate() {
        let limit = RateLimit::new(16, Duration::from_secs(1));
        let spent_at = |millis| {
            (0..100).filter(|_| limit.spend_at(Duration::from_millis(millis), 7, 100, 1000)).count()
        };
        assert_eq!([spent_at(0), spent_at(0), spent_at(300), spent_at(9000)], [10, 0, 3, 10]);
    }

    #[test]
    fn neighbours_share_a_network() {
        let network = |text: &str| network_of(text.parse().unwrap());
        assert_eq!(network("192.0.2.1"), network("::ffff:192.0.2.200"));
        assert_ne!(network("192.0.2.1"), network("192.0.3.1"));
        assert_eq!(network("2001:db8:0:1::1"), network("2001:db8:0:ff::2"));
        assert_ne!(network("2001:db8:0:1::1"), network("2001:db8:0:100::1"));
    }
}
