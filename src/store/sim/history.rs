//! What the clients of several servers have been told, and what must follow from that in the end.

use std::collections::{BTreeMap, BTreeSet};

use crate::packet::{Hash, Packet, PlexBuilder, Tai, Version};
use crate::store::{Lost, Put, Write};
use crate::wire::IfTip;

/// Every write to this key is conditional.
pub(super) const CHAIN: &str = "//g/chain//k";

#[derive(Default)]
pub(super) struct History {
    packets: BTreeMap<Hash, Packet>,
    /// The tip that each conditional write has named.
    parents: BTreeMap<Hash, Option<Hash>>,
    /// Each hash, whether it was stored or detached, and the folder whose server said so.
    told: BTreeSet<(Hash, bool, usize)>,
    /// A detachment was tried, and may have taken effect.
    doubtful: BTreeSet<Hash>,
    /// What a replaced server has reported as lost.
    pub(super) reported: BTreeSet<(Hash, bool)>,
}

/// A write, the version that it is about, and whether it stores that.
pub(super) type Intent = (Write, Hash, bool);

impl History {
    fn put(&mut self, name: &str, len: usize) -> (Put, Hash) {
        let number = self.packets.len();
        let plex = PlexBuilder::new(name.parse().unwrap()).tai(Tai::from_nanos(number as u64 + 1));
        let packet = plex.build(format!("{number:len$}").as_bytes()).unwrap();
        let (put, hash) = (Put::new(&packet.head(), packet.bytes().clone()), packet.hash());
        self.packets.insert(hash, packet);
        (put, hash)
    }

    pub(super) fn plain_write(&mut self, len: usize) -> Intent {
        let (put, hash) = self.put(&format!("//g/a//{}", self.packets.len() % 17), len);
        (Write::Put(put), hash, true)
    }

    pub(super) fn write_after(&mut self, tip: Option<Hash>) -> Intent {
        let (mut put, hash) = self.put(CHAIN, 0);
        put.if_tip = Some(tip.map_or(IfTip::None, IfTip::Is));
        self.parents.insert(hash, tip);
        (Write::Put(put), hash, true)
    }

    pub(super) fn detachment(&mut self, version: Version) -> Intent {
        let hash = version.hash;
        self.doubtful.insert(hash);
        (Write::Detach { version, plex: hash, is_alone: false }, hash, false)
    }

    /// An acknowledgement, or something that a reader has seen.
    pub(super) fn note_told(&mut self, hash: Hash, is_stored: bool, folder: usize) {
        self.told.insert((hash, is_stored, folder));
    }

    pub(super) fn note_reported(&mut self, lost: &Lost) {
        self.reported.insert(match *lost {
            Lost::Packet(hash) => (hash, true),
            Lost::Detachment(hash) => (hash, false),
        });
    }

    /// With `--durability disk`, what a folder had may go with it.
    pub(super) fn forget_folder(&mut self, folder: usize) {
        self.told.retain(|told| told.2 != folder);
    }

    pub(super) fn packet(&self, hash: Hash) -> Option<&Packet> {
        self.packets.get(&hash)
    }

    /// `versions` are the final ones. With `accepts_reported`, only a silent loss is a fault.
    pub(super) fn check(&self, versions: &[Version], accepts_reported: bool) -> Result<(), String> {
        let kept = BTreeSet::from_iter(versions.iter().map(|version| version.hash));
        for &(hash, is_stored, folder) in &self.told {
            let is_excused = (accepts_reported && self.reported.contains(&(hash, is_stored)))
                || (is_stored && self.doubtful.contains(&hash));
            if kept.contains(&hash) != is_stored && !is_excused {
                let change = if is_stored { "write" } else { "detachment" };
                return Err(format!(
                    "the {change} of {hash}, which server {folder} told of, is lost"
                ));
            }
        }
        let mut chain =
            Vec::from_iter(versions.iter().filter(|it| self.parents.contains_key(&it.hash)));
        chain.sort_by_key(|version| version.tai);
        let mut tip = None;
        for version in chain {
            if self.parents[&version.hash] != tip.replace(version.hash) {
                return Err(format!("{version} does not follow the tip that it named"));
            }
        }
        Ok(())
    }
}
