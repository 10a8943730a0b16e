//! Whether a version is indexed, which its name tells without a look-up by hash.

use smallvec::SmallVec;

use super::View;
use super::ids::Ids;
use super::keys::{self, Indexed, Key};
use super::table::Table;
use crate::packet::{Hash, Kind, Tai, Version};
use crate::store::StoreError;
use crate::store::change::{Name, SEAL_BYTES};
use crate::store::record::Place;

#[derive(Debug, Clone, Copy)]
pub(in crate::store) enum Status {
    Unknown,
    /// `bytes` is what it adds to its group's usage.
    Indexed {
        seq: u64,
        place: Place,
        bytes: u64,
    },
    Detached {
        seq: u64,
    },
}

impl Status {
    /// The number of the latest change to the version.
    pub(in crate::store) fn seq(self) -> Option<u64> {
        match self {
            Self::Unknown => None,
            Self::Indexed { seq, .. } | Self::Detached { seq } => Some(seq),
        }
    }

    pub(in crate::store) fn is_indexed(self) -> bool {
        matches!(self, Self::Indexed { .. })
    }
}

/// What the index had of a change's layers. It holds until another change to that Plex is applied.
#[derive(Debug, Clone)]
pub(in crate::store) struct Known {
    pub(super) node: Key,
    /// In the order of [`Name::layers`].
    pub(in crate::store) layers: SmallVec<[Status; 2]>,
}

impl Table {
    pub(super) fn status(&self, node: &[u8], tai: Tai, hash: Hash) -> Result<Status, StoreError> {
        let status =
            if let Some(value) = self.get_version(&keys::of_version(node, None, tai, hash), tai)? {
                Indexed::decode(&value).and_then(|(Indexed { seq, place }, mut rest)| {
                    let is_plex = hash.kind == Kind::Plex;
                    let bytes = if is_plex { keys::take_number(&mut rest)? } else { SEAL_BYTES };
                    Some(Status::Indexed { seq, place, bytes })
                })
            } else if let Some(value) = self.get_version(&keys::of_detached(node, hash), tai)? {
                keys::take_number(&mut &value[..]).map(|seq| Status::Detached { seq })
            } else {
                Some(Status::Unknown)
            };
        status.ok_or(StoreError::IndexDamaged)
    }

    pub(super) fn known(&self, ids: &Ids, name: &Name) -> Result<Known, StoreError> {
        let node = ids.node(name.coordinate.as_str());
        let layers = name.layers().map(|(hash, _)| self.status(&node, name.tai, hash));
        Ok(Known { layers: layers.collect::<Result<_, _>>()?, node })
    }
}

impl View<'_> {
    pub(in crate::store) fn known(&self, name: &Name) -> Result<Known, StoreError> {
        let ids = &self.index.ids;
        let number = self.index.partition_of(ids.of_name(name.coordinate.as_str()));
        self.in_partition(number, |table| table.known(ids, name))
    }

    pub(in crate::store) fn status(&self, version: &Version) -> Result<Status, StoreError> {
        let Version { coordinate, tai, hash, .. } = version;
        self.at_coordinate(coordinate.as_str(), |table, node| table.status(node, *tai, *hash))
    }
}
