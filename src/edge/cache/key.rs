//! What the cache files an address under.

use std::hash::{Hash, Hasher};

use siphasher::sip128::SipHasher13;

use crate::packet::{Layer, Selector, Urc, Version};
use crate::sign::SecretKey;

/// A keyed hash of an address, so that no reader can make two collide.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Key(pub(super) [u8; 16]);

impl Key {
    fn half(self, start: usize) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|index| self.0[start + index]))
    }

    /// Its place among `count`.
    pub(super) fn place(self, count: usize) -> usize {
        self.half(0) as usize % count
    }

    /// Bits that do not depend on its place.
    pub(super) fn fingerprint(self) -> u64 {
        self.half(8)
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.fingerprint());
    }
}

pub(super) struct Keys {
    tips: SipHasher13,
    /// Apart from the tips, so that no text passes for a coordinate.
    others: SipHasher13,
}

impl Keys {
    /// They stay the same across restarts.
    pub(super) fn new(repository_key: &SecretKey) -> Self {
        let secret = blake3::derive_key("hppr cache edge keys", repository_key.reveal().as_bytes());
        let hasher =
            |start: usize| SipHasher13::new_with_key(&std::array::from_fn(|at| secret[start + at]));
        Self { tips: hasher(0), others: hasher(16) }
    }

    pub(super) fn of_tip(&self, coordinate: &str) -> Key {
        Key(self.tips.hash(coordinate.as_bytes()).as_bytes())
    }

    pub(super) fn of(&self, address: &Urc) -> Key {
        match address {
            Urc::Name(coordinate, selector) if selector.layer == Layer::Any => {
                self.of_tip(coordinate.as_str())
            }
            Urc::Name(..) => Key(self.others.hash(address.to_string().as_bytes()).as_bytes()),
            Urc::Hash(hash) => Key(self.others.hash(&hash.text()).as_bytes()),
        }
    }

    /// Of every address whose answer can change when `version` comes or goes.
    pub(super) fn touched_by(&self, version: &Version) -> impl Iterator<Item = Key> {
        let exact = version.selector();
        let wider = [Selector { hash: None, ..exact }, exact.layer.into(), Layer::Any.into()];
        let selectors =
            [exact].into_iter().chain(wider).chain(version.signer.map(|_| Layer::Seal.into()));
        let names = selectors.map(|selector| Urc::Name(version.coordinate.clone(), selector));
        names.chain([version.hash.into()]).map(|address| self.of(&address))
    }
}

#[test]
fn a_change_touches_each_address_that_can_name_its_version() {
    let (key, coordinate) = (SecretKey::generate(), "//u/a//k".parse().unwrap());
    let keys = Keys::new(&key);
    let seal = key.seal_new(&crate::packet::PlexBuilder::new(coordinate), b"").unwrap();
    for packet in [seal.inner().unwrap(), seal] {
        let version = packet.head().version().unwrap();
        let (text, touched) = (version.to_string(), Vec::from_iter(keys.touched_by(&version)));
        let cuts = text.match_indices('/').map(|(at, _)| at).filter(|&at| at >= "//u/a//k".len());
        for address in cuts.map(|at| &text[..at]).chain([&*text, &format!("////{}", packet.hash())])
        {
            assert!(touched.contains(&keys.of(&address.parse().unwrap())), "{address}");
        }
        assert!(!touched.contains(&keys.of_tip("//u/a//other")));
    }
}
