//! The keys and values of a partition's ordered table.
//!
//! | Key | Value |
//! |---|---|
//! | `c` seq | [`KeptChange`], for watchers that resume |
//! | `g` parent row digest | the number of the change that detached this version |
//! | `m` | [`Meta`] |
//! | `p` parent row [`FOLDER`] | nothing; the row has children |
//! | `p` parent row [`PLEXES`] tai digest | [`Indexed`], and the bytes that it adds to its group's usage |
//! | `p` parent row [`SEALS`] tai digest | [`Indexed`], the signer and the Plex's digest |
//! | `p` parent row [`SEALS_BY`] signer tai digest | [`Indexed`] |
//! | `u` group `/` | the bytes of its indexed versions |
//!
//! A coordinate can be four times as long as an LMDB key, so `parent` is a keyed hash of the
//! path before `row`. A key's versions lie right at its row, so that neighbours share blocks.
//! No key starts with another, and no two first bytes are neighbours, which a block's bound needs.

use bytes::Buf;
use smallvec::SmallVec;

use crate::packet::{Hash, Kind, Tai, Verifier};
use crate::store::record::Place;

pub(super) type Key = SmallVec<[u8; 80]>;
pub(super) type Value = SmallVec<[u8; 16]>;

pub(super) const CHANGES: u8 = b'c';
const DETACHED: u8 = b'g';
pub(super) const META: &[u8] = b"m";
pub(super) const NAMES: u8 = b'p';

pub(super) const FOLDER: u8 = 0;
pub(super) const PLEXES: u8 = 1;
pub(super) const SEALS: u8 = 2;
pub(super) const SEALS_BY: u8 = 3;

pub(super) fn join(parts: &[&[u8]]) -> Key {
    let mut key = Key::new();
    parts.iter().for_each(|part| key.extend_from_slice(part));
    key
}

pub(super) fn of_change(seq: u64) -> Key {
    join(&[&[CHANGES], &seq.to_be_bytes()])
}

pub(super) fn seq_of(change_key: &[u8]) -> u64 {
    change_key.last_chunk().map_or(0, |&seq| u64::from_be_bytes(seq))
}

pub(super) fn of_detached(node: &[u8], hash: Hash) -> Key {
    join(&[&[DETACHED], &node[1..], &hash.digest])
}

/// A version's key in the list of Plexes or of Seals, or with `signer` in that signer's list.
pub(super) fn of_version(node: &[u8], signer: Option<Verifier>, tai: Tai, hash: Hash) -> Key {
    match signer {
        Some(signer) => join(&[node, &[SEALS_BY], &signer.0, &of_tai(tai), &hash.digest]),
        None if hash.kind == Kind::Seal => join(&[node, &[SEALS], &of_tai(tai), &hash.digest]),
        None => join(&[node, &[PLEXES], &of_tai(tai), &hash.digest]),
    }
}

pub(super) fn of_usage(group: &str) -> Key {
    join(&[b"u", group.as_bytes(), b"/"])
}

pub(super) fn of_tai(tai: Tai) -> [u8; 8] {
    tai.as_nanos().to_be_bytes()
}

/// Splits a path that ends in `/` into its parent's path and its last row.
pub(super) fn split_row(path: &str) -> (&str, &str) {
    let without_slash = path.strip_suffix('/').unwrap_or(path);
    path.split_at(without_slash.rfind('/').map_or(0, |slash| slash + 1))
}

/// Seven bits to a byte, the lowest first.
pub(super) fn push_number(out: &mut impl Extend<u8>, mut number: u64) {
    while number >= 0x80 {
        out.extend([number as u8 | 0x80]);
        number >>= 7;
    }
    out.extend([number as u8]);
}

pub(super) fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = bytes.try_get_u8().ok()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

pub(super) fn number(number: u64) -> Value {
    let mut value = Value::new();
    push_number(&mut value, number);
    value
}

fn push_place(value: &mut Value, place: Place) {
    push_number(value, place.segment.into());
    value.extend_from_slice(&place.offset.to_le_bytes());
    value.push(place.steps);
}

fn take_place(value: &mut &[u8]) -> Option<Place> {
    let segment = take_number(value)?.try_into().ok()?;
    Some(Place { segment, offset: value.try_get_u32_le().ok()?, steps: value.try_get_u8().ok()? })
}

/// How the value of every version starts.
#[derive(Debug, Clone, Copy)]
pub(super) struct Indexed {
    /// The latest change that stored it.
    pub(super) seq: u64,
    /// That change's record, which spares a read by name the look-up by hash.
    pub(super) place: Place,
}

impl Indexed {
    pub(super) fn followed_by(&self, rest: &[u8]) -> Value {
        let mut value = number(self.seq);
        push_place(&mut value, self.place);
        value.extend_from_slice(rest);
        value
    }

    /// Gives the rest of the value too.
    pub(super) fn decode(mut value: &[u8]) -> Option<(Self, &[u8])> {
        Some((Self { seq: take_number(&mut value)?, place: take_place(&mut value)? }, value))
    }
}

pub(super) enum KeptChange<'a> {
    InRecord(Place),
    /// gc has removed its record's segment.
    Encoded(&'a [u8]),
}

impl<'a> KeptChange<'a> {
    pub(super) fn encode(&self) -> Value {
        let mut value = Value::from_slice(&[matches!(self, Self::Encoded(_)).into()]);
        match self {
            Self::InRecord(place) => push_place(&mut value, *place),
            Self::Encoded(change) => value.extend_from_slice(change),
        }
        value
    }

    pub(super) fn decode(value: &'a [u8]) -> Option<Self> {
        match value.split_first()? {
            (0, mut place) => take_place(&mut place).map(Self::InRecord),
            (_, change) => Some(Self::Encoded(change)),
        }
    }
}

/// What a partition's file says of itself.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Meta {
    /// Tells it from the file of another partition or index.
    pub(super) owner: u64,
    pub(super) save_count: u64,
    /// No change from this number on has been dropped.
    pub(super) first_kept_seq: u64,
    pub(super) kept_count: u64,
    /// No version that has been saved, indexed or detached, has a later TAI. In nanoseconds.
    pub(super) latest_tai: u64,
}

impl Meta {
    pub(super) fn encode(&self) -> Value {
        let fields =
            [self.owner, self.save_count, self.first_kept_seq, self.kept_count, self.latest_tai];
        fields.into_iter().flat_map(number).collect()
    }

    pub(super) fn decode(mut value: &[u8]) -> Option<Self> {
        let mut next = || take_number(&mut value);
        let (owner, save_count) = (next()?, next()?);
        Some(Self {
            owner,
            save_count,
            first_kept_seq: next()?,
            kept_count: next()?,
            latest_tai: next()?,
        })
    }
}
