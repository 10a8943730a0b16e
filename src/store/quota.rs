//! Limits on the bytes that a group's versions may come to.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use super::{StoreError, Urgency, View};
use crate::runtime::lock;

/// How far delegates' member lists may take a group past its quota, so that they can still revoke.
const DELEGATE_BYTES: u64 = 1 << 20;

type BytesByGroup = BTreeMap<Box<str>, u64>;

/// For each group with a quota, the bytes of its writes in flight.
#[derive(Default, Clone)]
pub(super) struct QuotaLedger(Arc<Mutex<BytesByGroup>>);

/// A batch's share of some groups' quotas, until the index counts it.
pub(crate) struct Reservation {
    ledger: QuotaLedger,
    shares: BytesByGroup,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut ledger = lock(&self.ledger.0);
        for (group, share) in &self.shares {
            if let Some(bytes) = ledger.get_mut(group) {
                *bytes -= share;
            }
        }
    }
}

/// What a write would add to a group that has a quota.
pub(super) struct Demand<'a> {
    pub(super) group: &'a str,
    pub(super) bytes: u64,
    pub(super) limit: u64,
    pub(super) urgency: Urgency,
}

impl QuotaLedger {
    /// Gives each demand's refusal, if it would take its group past its quota. It locks once.
    pub(super) fn reserve(
        &self,
        demands: &[Demand<'_>],
        view: &View<'_>,
    ) -> Result<(Reservation, Vec<Option<StoreError>>), StoreError> {
        // Held while the index is read, so that no write slips from one count into the other unseen.
        let mut ledger = lock(&self.0);
        let mut counted = BTreeMap::from_iter(demands.iter().map(|demand| (demand.group, 0)));
        for (group, bytes) in &mut counted {
            *bytes = view.usage(group)?;
        }
        let mut shares = BytesByGroup::new();
        let judge = |&Demand { group, bytes, limit, urgency }: &Demand<'_>| {
            let in_flight = ledger.entry(group.into()).or_default();
            let used = counted[group] + *in_flight;
            let margin = match urgency {
                Urgency::Ordinary => 0,
                Urgency::Delegated => DELEGATE_BYTES,
                // A full group must still be able to take a right away.
                Urgency::Essential => u64::MAX,
            };
            if bytes > 0 && used + bytes > limit.saturating_add(margin) {
                return Some(StoreError::Quota { group: group.into(), used, limit, bytes });
            }
            *in_flight += bytes;
            *shares.entry(group.into()).or_default() += bytes;
            None
        };
        let refusals = demands.iter().map(judge).collect();
        Ok((Reservation { ledger: self.clone(), shares }, refusals))
    }
}
