//! The packets that loads read and write.

use anyhow::{Context, Result};
use hppr::packet::{Coordinate, Packet, PlexBuilder, Tai};

/// More than the heads of a request and its Plex usually take.
pub const HEAD_BYTES: usize = 1024;
/// Seeded objects have a fixed time, so that seeding again stores nothing new.
const SEEDED_AT_NANOS: u64 = 1_700_000_000_000_000_000;
const RANDOM_KEY_BYTES: usize = 20;

/// Numbered coordinates in one folder, whose objects all have the same size.
pub struct Objects {
    folder: String,
    size: usize,
    /// Where the objects lie in place of the folder, if their keys are random.
    random_under: Option<String>,
}

impl Objects {
    /// The objects under `<prefix>//<folder>/`.
    pub fn new(prefix: &str, folder: &str, size: usize) -> Result<Self> {
        let folder = format!("{}//{folder}", prefix.trim_end_matches('/'));
        let objects = Self { folder, size, random_under: None };
        objects.coordinate(0).context("--prefix must be a group and an API, as in //u/loadgen")?;
        Ok(objects)
    }

    /// The set that loads read.
    pub fn for_reading(prefix: &str, size: usize) -> Result<Self> {
        Self::new(prefix, &format!("get/{size}"), size)
    }

    /// Hashes each key and drops the folder, so that the keys of all sets fall among each other.
    pub fn with_random_keys(self, prefix: &str, is_wanted: bool) -> Self {
        Self { random_under: is_wanted.then(|| prefix.trim_end_matches('/').into()), ..self }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Without a closing `/`.
    pub fn folder(&self) -> &str {
        &self.folder
    }

    pub fn coordinate(&self, index: usize) -> Result<Coordinate> {
        let numbered = format!("{}/{index}", self.folder);
        let Some(prefix) = &self.random_under else { return Ok(numbered.parse()?) };
        let digits = blake3::hash(numbered.as_bytes()).to_hex();
        Ok(format!("{prefix}//{}", &digits[..RANDOM_KEY_BYTES]).parse()?)
    }

    /// The same Plex on every call, in every run.
    pub fn seeded(&self, index: usize) -> Result<Packet> {
        self.plex(index, Tai::from_nanos(SEEDED_AT_NANOS), 0)
    }

    /// A Plex dated now. Each `variant` has other data, so that no server can share its Blob.
    pub fn new_version(&self, index: usize, variant: usize) -> Result<Packet> {
        self.plex(index, Tai::now(), variant)
    }

    fn plex(&self, index: usize, tai: Tai, variant: usize) -> Result<Packet> {
        let coordinate = self.coordinate(index)?;
        let mut data = vec![0; self.size];
        blake3::Hasher::new()
            .update(&(variant as u64).to_le_bytes())
            .update(coordinate.as_str().as_bytes())
            .finalize_xof()
            .fill(&mut data);
        Ok(PlexBuilder::new(coordinate).tai(tai).build(&data)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeded_objects_repeat_and_share_no_data() {
        let objects = Objects::new("//u/bench/", "get", 100).unwrap();
        let first = objects.seeded(0).unwrap();
        assert_eq!(first.head().plex.unwrap().coordinate().as_str(), "//u/bench//get/0");
        assert_eq!(first.data().len(), 100);
        assert_eq!(first, objects.seeded(0).unwrap());
        assert_ne!(first.data(), objects.seeded(1).unwrap().data());
        assert_ne!(first.data(), objects.new_version(0, 1).unwrap().data());
    }

    #[test]
    fn random_keys_repeat_and_those_of_two_sets_fall_among_each_other() {
        let keys = |folder| {
            let objects =
                Objects::new("//u/a/", folder, 1).unwrap().with_random_keys("//u/a/", true);
            let key = |index| objects.coordinate(index).unwrap().as_str().replace("//u/a//", "");
            Vec::from_iter((0..100).map(key))
        };
        let (first, second) = (keys("get"), keys("store"));
        assert_eq!(first, keys("get"));
        assert!(first.iter().all(|key| key.len() == 20 && !key.contains('/')));
        assert!(!first.is_sorted() && first.iter().all(|key| !second.contains(key)));
        assert!(first.iter().min() < second.iter().max());
        assert!(second.iter().min() < first.iter().max());
    }

    #[test]
    fn a_prefix_needs_a_group_and_an_api() {
        for prefix in ["", "u/a", "//u", "//u/a//k"] {
            assert!(Objects::new(prefix, "get", 1).is_err(), "{prefix}");
        }
    }
}
