//! Message requests that have been found good, so that the same bytes need no second parsing, hashing
//! or signature check.
//!
//! No answer is kept. Rules and tips are looked up for every request.

use foldhash::HashMap;
use siphasher::sip128::SipHasher24;

use crate::sign::random_bytes;
use crate::wire::Command;

/// With two generations, a shard keeps at most 5.3 MiB.
const GENERATION_REQUESTS: usize = 110_000;
/// Room for the longest address.
const MAX_REQUEST_BYTES: usize = 4096;

/// A MAC of all of a request's bytes, under a key that never leaves the shard.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Tag([u8; 16]);

/// A request as `anyone`, without a condition.
#[derive(Clone, Copy)]
pub(super) struct Repeat {
    pub(super) command: Command,
    pub(super) argument_len: u16,
}

pub(super) struct Repeats {
    hasher: SipHasher24,
    young: HashMap<Tag, Repeat>,
    old: HashMap<Tag, Repeat>,
}

impl Default for Repeats {
    fn default() -> Self {
        let (young, old) = Default::default();
        Self { hasher: SipHasher24::new_with_key(&random_bytes()), young, old }
    }
}

impl Repeats {
    /// `None` if the request is too long to be remembered.
    pub(super) fn tag(&self, request: &[u8]) -> Option<Tag> {
        (request.len() <= MAX_REQUEST_BYTES).then(|| Tag(self.hasher.hash(request).as_bytes()))
    }

    pub(super) fn recall(&mut self, tag: Tag) -> Option<Repeat> {
        let young = self.young.get(&tag).copied();
        young.or_else(|| self.old.remove(&tag).inspect(|&repeat| self.remember(tag, repeat)))
    }

    pub(super) fn remember(&mut self, tag: Tag, repeat: Repeat) {
        if self.young.len() >= GENERATION_REQUESTS {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        self.young.insert(tag, repeat);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GET: Repeat = Repeat { command: Command::Get, argument_len: 3 };

    #[test]
    fn only_the_same_bytes_are_a_repeat() {
        let (mut repeats, request) = (Repeats::default(), [7; 100]);
        let is_known = |it: &mut Repeats, bytes: &[u8]| it.recall(it.tag(bytes).unwrap()).is_some();
        repeats.remember(repeats.tag(&request).unwrap(), GET);
        assert!(is_known(&mut repeats, &request));
        for place in 0..request.len() {
            let mut other = request;
            other[place] ^= 1;
            assert!(!is_known(&mut repeats, &other) && !is_known(&mut repeats, &request[..place]));
        }
        assert!(Repeats::default().tag(&request) != repeats.tag(&request));
    }

    #[test]
    fn what_is_repeated_stays_and_the_rest_is_forgotten() {
        let (mut repeats, tag) = (Repeats::default(), |n: usize| Tag((n as u128).to_le_bytes()));
        for number in 0..=2 * GENERATION_REQUESTS {
            repeats.remember(tag(number), GET);
            assert!(repeats.recall(tag(0)).is_some());
        }
        assert!(repeats.recall(tag(1)).is_none());
        assert!(repeats.young.len() + repeats.old.len() <= 2 * GENERATION_REQUESTS);
    }
}
