//! Holds a write back while one that it depends on is in flight.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;

use foldhash::{HashMap, HashSet};

use super::messages::QueuedWrite;

/// Each with its key, so that whatever holds a write back is of that write's own key.
type Digests = HashSet<(u64, [u8; 32])>;

#[derive(Default)]
struct Key {
    in_flight: usize,
    waiting: VecDeque<QueuedWrite>,
}

#[derive(Default)]
pub(super) struct Claims {
    keys: HashMap<u64, Key>,
    digests: Digests,
    /// The writes that may be planned now, in order.
    pub(super) admitted: VecDeque<QueuedWrite>,
}

impl Key {
    /// A second write to one packet must see the first one's effect, and a condition that of all.
    fn claim(&mut self, queued: &QueuedWrite, digests: &mut Digests) -> bool {
        let is_free = !(queued.write.is_conditional() && self.in_flight > 0)
            && digests.insert((queued.order_key, queued.write.digest()));
        self.in_flight += usize::from(is_free);
        is_free
    }
}

impl Claims {
    pub(super) fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    pub(super) fn add(&mut self, queued: QueuedWrite) {
        let key = self.keys.entry(queued.order_key).or_default();
        match key.waiting.is_empty() && key.claim(&queued, &mut self.digests) {
            true => self.admitted.push_back(queued),
            false => key.waiting.push_back(queued),
        }
    }

    /// For an admitted write that has ended.
    pub(super) fn release(&mut self, ended: &QueuedWrite) {
        self.digests.remove(&(ended.order_key, ended.write.digest()));
        let Entry::Occupied(mut entry) = self.keys.entry(ended.order_key) else { return };
        let key = entry.get_mut();
        key.in_flight -= 1;
        while let Some(next) = key.waiting.pop_front() {
            if !key.claim(&next, &mut self.digests) {
                key.waiting.push_front(next);
                break;
            }
            self.admitted.push_back(next);
        }
        if key.in_flight == 0 {
            entry.remove();
        }
    }
}
