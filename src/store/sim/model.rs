//! What must be in the store, worked out without any of its code.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, LazyLock};

use futures_lite::future::block_on;

use crate::packet::{ChunkLink, Hash, Kind, Manifest, Packet, PlexBuilder, Prefix, Tai, Version};
use crate::sign::SecretKey;
use crate::store::{LARGE_DATA_BYTES, Reader, Store, StoreError, View, Walk, references};

/// A number from the environment.
pub(super) fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

/// LMDB's files are real. In memory, its own syncs do not slow the run.
pub(super) fn index_scratch() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

/// A Plex and the Seals around it.
pub(super) struct Family {
    pub(super) members: Vec<(Packet, Version)>,
    pub(super) blob: Packet,
    /// The Blobs that must be stored before it: its large data, or its pieces.
    pub(super) needs: Vec<Packet>,
    pub(super) is_mirrored: bool,
}

/// Few names and few packets, so that writes and detachments keep meeting.
pub(super) static FAMILIES: LazyLock<Vec<Family>> = LazyLock::new(|| {
    let (keys, mut rng) = (
        ["one", "two"].map(|name| SecretKey::from_text(name).unwrap()),
        fastrand::Rng::with_seed(1),
    );
    let family = |number: usize| {
        let is_manifest = number % 10 == 4;
        let len = match number % 10 {
            _ if is_manifest => 0,
            9 => LARGE_DATA_BYTES + 1,
            _ => [0, 40, 700, 3000][number % 4],
        };
        let data: Vec<_> = (0..len).map(|_| rng.u8(..)).collect();
        // Each manifest shares a piece with the next.
        let piece = |place: usize| Packet::blob(&[(number / 10 + place) as u8; 500]).unwrap();
        let pieces = Vec::from_iter((0..2).filter(|_| is_manifest).map(piece));
        let link = |(piece, start): (&Packet, u64)| ChunkLink {
            range: start..start + 500,
            hash: piece.hash(),
        };
        let manifest =
            Manifest { links: pieces.iter().zip([0, 500]).map(link).collect(), full_hash: None };
        let name = format!("//g{}/a//{}/k{}", number % 2, number % 3, number % 12).parse().unwrap();
        let plex =
            PlexBuilder::new(name).tai(Tai::from_nanos(number as u64 / 20)).header("N", number);
        let plex = if is_manifest { manifest.apply(plex) } else { plex }.build(&data).unwrap();
        let sign = |key: &SecretKey| {
            plex.sealed(|digest| {
                (key.seal_headers(digest).0, key.sign_with_aux(digest, &[1; 32]).unwrap())
            })
            .unwrap()
        };
        let members = [plex.clone(), sign(&keys[0]), sign(&keys[1])]
            .map(|packet| (packet.clone(), packet.head().version().unwrap()));
        Family {
            members: members.into(),
            blob: plex.inner().unwrap(),
            needs: if len > LARGE_DATA_BYTES { vec![plex.inner().unwrap()] } else { pieces },
            is_mirrored: number.is_multiple_of(7),
        }
    };
    (0..40).map(family).collect()
});

impl Family {
    fn blobs(&self) -> impl Iterator<Item = &Packet> {
        self.needs.iter().chain([&self.blob])
    }

    /// What one of its members adds to its group's usage.
    fn counted_bytes(&self, member: usize) -> usize {
        let (plex, own) = (self.members[0].0.bytes().len(), self.members[member].0.bytes().len());
        let pieces = self.needs.iter().filter(|needed| needed.hash() != self.blob.hash());
        if member == 0 {
            plex + pieces.map(|piece| piece.data().len()).sum::<usize>()
        } else {
            own - plex
        }
    }
}

#[derive(Default, Clone)]
pub(super) struct Model {
    pub(super) indexed: HashSet<Hash>,
    pub(super) stored: HashSet<Hash>,
    /// What gc was free to drop. It may be there or not.
    collectable: HashSet<Hash>,
    /// Where a write failed: it may yet turn up at the next recovery, indexing or detaching this.
    unsure: HashSet<(Hash, bool)>,
    /// The versions that the folder had in an earlier format.
    inherited: Vec<Version>,
}

impl Model {
    pub(super) fn inherit(&mut self, versions: &[Version]) {
        self.inherited = versions.into();
        // The one packet that they share with the families.
        self.collectable.insert(Hash::of_blob(b""));
    }

    /// The hashes that detaching one member of a family takes out.
    pub(super) fn detached_with(&self, family: &Family, member: usize) -> Vec<Hash> {
        let indexed: Vec<_> = family
            .members
            .iter()
            .map(|member| member.1.hash)
            .filter(|hash| self.indexed.contains(hash))
            .collect();
        match family.members[member].1.hash {
            hash if !indexed.contains(&hash) => Vec::new(),
            hash if hash.kind == Kind::Seal && indexed.len() > 2 => vec![hash],
            _ => indexed,
        }
    }

    pub(super) fn note(&mut self, hashes: &[Hash], is_put: bool, is_acknowledged: bool) {
        for &hash in hashes {
            if !is_acknowledged {
                self.unsure.insert((hash, is_put));
            } else if is_put {
                self.stored.insert(hash);
                self.indexed.extend((hash.kind != Kind::Blob).then_some(hash));
            } else {
                self.indexed.remove(&hash);
            }
        }
    }

    /// Everything may go but the indexed packets and their Blobs.
    pub(super) fn note_collection(&mut self) {
        let is_used = |family: &&Family| self.indexed.contains(&family.members[0].1.hash);
        let blobs = FAMILIES.iter().filter(is_used).flat_map(Family::blobs);
        let blobs: HashSet<_> = blobs.map(Packet::hash).collect();
        let is_garbage = |hash: &Hash| !self.indexed.contains(hash) && !blobs.contains(hash);
        self.collectable.extend(self.stored.extract_if(is_garbage));
    }

    /// Compares a recovered store with the model, and settles what was unsure.
    pub(super) fn check(&mut self, store: &Arc<Store>) -> Result<(), String> {
        let (reader, unsure) = (
            Reader::new(store.clone(), crate::store::CacheRoom::new(0, 1), Default::default()),
            std::mem::take(&mut self.unsure),
        );
        for family in FAMILIES.iter() {
            for packet in family.members.iter().map(|member| &member.0).chain(family.blobs()) {
                let hash = packet.hash();
                match block_on(read(&reader, hash))
                    .map_err(|error| format!("{hash} cannot be read: {error}"))?
                {
                    Some(bytes) if bytes != *packet.bytes() => {
                        return Err(format!("{hash} is served with other bytes"));
                    }
                    Some(_) if self.collectable.contains(&hash) => {}
                    Some(_) if !self.stored.contains(&hash) && !unsure.contains(&(hash, true)) => {
                        return Err(format!("{hash} was never written"));
                    }
                    Some(_) => drop(self.stored.insert(hash)),
                    None if self.stored.contains(&hash) => {
                        return Err(format!("the acknowledged {hash} is lost"));
                    }
                    None => {}
                }
            }
            let mut found = Vec::new();
            for (_, version) in &family.members {
                let is_indexed = store.view().unwrap().has(version).unwrap();
                if is_indexed != self.indexed.contains(&version.hash)
                    && !unsure.contains(&(version.hash, is_indexed))
                {
                    return Err(format!(
                        "the acknowledged {} of {version} is lost",
                        if is_indexed { "detachment" } else { "write" }
                    ));
                }
                self.indexed.remove(&version.hash);
                self.indexed.extend(is_indexed.then_some(version.hash));
                if is_indexed {
                    check_whole(&reader, version)?;
                    self.stored.extend(family.blobs().map(Packet::hash).chain([version.hash]));
                }
                found.push(is_indexed);
            }
            if found.contains(&true) && !found[0] {
                return Err(format!("a Seal is indexed without its Plex {}", family.members[0].1));
            }
        }
        self.inherited.iter().try_for_each(|version| check_whole(&reader, version))?;
        self.check_usage(store)?;
        self.check_listings(store)
    }

    fn check_usage(&self, store: &Store) -> Result<(), String> {
        for group in ["g0", "g1"] {
            let members =
                FAMILIES.iter().flat_map(|family| (0..3).map(move |member| (family, member)));
            let counts = |version: &Version| {
                version.coordinate.group() == group && self.indexed.contains(&version.hash)
            };
            let counted = members.filter(|(family, member)| counts(&family.members[*member].1));
            let expected: usize =
                counted.map(|(family, member)| family.counted_bytes(member)).sum();
            let found = store.view().unwrap().usage(group).unwrap();
            if found != expected as u64 {
                return Err(format!("the usage of {group} is {found}, and not {expected}"));
            }
        }
        Ok(())
    }

    fn check_listings(&self, store: &Store) -> Result<(), String> {
        let view = store.view().unwrap();
        let walk = |all_versions| rows(&view, all_versions);
        let mut versions: Vec<_> = FAMILIES
            .iter()
            .flat_map(|family| &family.members)
            .map(|member| &member.1)
            .filter(|version| self.indexed.contains(&version.hash))
            .chain(&self.inherited)
            .collect();
        versions.sort_by_key(|version| (version.tai, version.hash));
        let tips: HashMap<_, _> =
            versions.iter().map(|version| (&version.coordinate, version.to_string())).collect();
        let all: BTreeSet<_> = versions.iter().map(ToString::to_string).collect();
        let first_group = all.first().and_then(|row| row[2..].split_inclusive('/').next());
        let is_right = walk(true).iter().eq(&all)
            && walk(false).into_iter().eq(tips.into_values().collect::<BTreeSet<_>>())
            && view.next_child("//", "").unwrap().as_deref() == first_group;
        if is_right { Ok(()) } else { Err("the listings differ from the indexed versions".into()) }
    }
}

pub(super) fn rows(view: &View<'_>, all_versions: bool) -> Vec<String> {
    let (mut walk, mut rows) = (Walk::new(Prefix::root(), all_versions), Vec::new());
    while !walk.is_done() {
        rows.extend(walk.step(view).unwrap());
    }
    rows
}

/// An indexed version must be readable by its name, and so must its pieces.
fn check_whole(reader: &Reader, version: &Version) -> Result<(), String> {
    let is_whole = block_on(async {
        let Some(tip) = reader.tip(&version.coordinate, &version.selector()).await? else {
            return Ok(false);
        };
        let Some(stored) = reader.tip_packet(&version.coordinate, tip).await? else {
            return Ok(false);
        };
        let mut is_whole = stored.head().hash() == version.hash;
        for part in references(&stored.head()) {
            is_whole &= reader.get(part).await?.is_some();
        }
        Ok::<_, StoreError>(is_whole)
    });
    match is_whole {
        Ok(true) => Ok(()),
        found => Err(format!("the indexed {version} lacks a part: {found:?}")),
    }
}

async fn read(reader: &Reader, hash: Hash) -> Result<Option<Vec<u8>>, StoreError> {
    let Some(stored) = reader.get(hash).await? else { return Ok(None) };
    let mut bytes = stored.bytes.to_vec();
    if stored.is_whole() {
        return Ok(Some(bytes));
    }
    match reader.data(&stored).await {
        Ok(data) => data.read_into(&mut bytes).await?,
        Err(StoreError::Collected(_)) => return Ok(None),
        Err(error) => return Err(error),
    }
    Ok(Some(bytes))
}
