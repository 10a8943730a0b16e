//! Makes a release the live one, in one conditional write.

use unicode_normalization::UnicodeNormalization;

use super::history::{release_key, release_of};
use crate::client::commands::{Presence, build};
use crate::client::{Client, Error, PacketHead};
use crate::packet::release::{Previous, Release, ReleaseFacts};
use crate::packet::{Coordinate, Hash, Kind, Manifest, Packet, PlexBuilder, Prefix, Tai, Version};
use crate::sign::SecretKey;
use crate::wire::{IfTip, RefusalKind};

const MAX_MESSAGE_BYTES: usize = 1000;
/// Another first deploy can store a nested manifest between each try and the next.
const MAX_TRIES: usize = 100;

/// What a deploy and a rollback share.
#[derive(Default)]
pub struct SwitchOptions {
    /// The key that seals the release.
    pub key: Option<SecretKey>,
    /// It is put on one line.
    pub message: Option<String>,
    /// Whether the files of the release before are gone at once.
    pub drop_previous: bool,
}

/// The release that is live now.
pub struct Switched {
    /// Its hash.
    pub hash: Hash,
    /// False if it was live before.
    pub is_new: bool,
}

/// A prefix as it was when a change of it began.
pub(super) struct Switch<'o> {
    pub(super) key: Coordinate,
    pub(super) live: Option<Release>,
    /// `None` while the key has only nested manifests, or nothing.
    tip: Option<Version>,
    options: &'o SwitchOptions,
    message: Option<String>,
}

fn is_nested(version: &Version) -> bool {
    version.tai == Tai::default()
}

impl<'o> Switch<'o> {
    pub(super) fn begin(
        client: &mut Client,
        prefix: &Prefix,
        options: &'o SwitchOptions,
    ) -> Result<Self, Error> {
        let words = options.message.iter().flat_map(|it| it.split([' ', '\t', '\r', '\n']));
        let words = Vec::from_iter(words.filter(|word| !word.is_empty()));
        let message = String::from_iter(words.join(" ").nfc());
        if message.len() > MAX_MESSAGE_BYTES || message.contains(char::is_control) {
            return Err(Error::input(
                "the message is over 1,000 bytes, or has a control character",
            ));
        }
        let key = release_key(prefix)?;
        let tip = client.release_tip(&key, None)?;
        // One that no site could serve is replaced like any other version.
        let live = tip.as_ref().and_then(|tip| release_of(tip).ok().flatten());
        let tip = tip.and_then(|tip| tip.head().version()).filter(|tip| !is_nested(tip));
        Ok(Self { key, live, tip, options, message: Some(message).filter(|it| !it.is_empty()) })
    }

    /// The tip's writer may have had a clock that is ahead of ours.
    pub(super) fn next_tai(&self) -> Tai {
        Tai::now().max(self.tip.as_ref().map(|tip| tip.tai.next()).unwrap_or_default())
    }

    pub(super) fn warning(&self) -> Option<String> {
        let signer = self.live.as_ref()?.version.signer?;
        (self.options.key.as_ref().map(SecretKey::verifier) != Some(signer)).then(|| {
            format!(
                "the live release is sealed by {signer}, and the new one is not, so a site that \
                 asks for that key will not show it"
            )
        })
    }

    /// Makes `manifest` live, unless that would change nothing.
    pub(super) fn finish(
        self,
        client: &mut Client,
        manifest: &Manifest,
        facts: ReleaseFacts,
    ) -> Result<Switched, Error> {
        let (tai, key) = (self.next_tai(), self.options.key.as_ref());
        let same = self.live.as_ref().filter(|live| live.manifest.links == manifest.links);
        let previous = match (same, &self.live) {
            _ if self.options.drop_previous => None,
            // Pages of the release before may still be open.
            (Some(same), _) => same.facts.previous.clone(),
            (_, live) => {
                live.as_ref().map(|it| Previous { version: it.version.clone(), replaced_at: tai })
            }
        };
        if let Some(Release { version, facts, .. }) = same
            && facts.previous == previous
            && (self.message.is_none() || self.message == facts.message)
            && key.is_none_or(|key| version.signer == Some(key.verifier()))
        {
            return match client.release_tip(&self.key, None)? {
                Some(tip) if tip.head().hash() == version.hash => {
                    Ok(Switched { hash: version.hash, is_new: false })
                }
                tip => Err(lost_to(tip.as_ref())),
            };
        }
        self.check_groups(client, manifest)?;
        let facts = ReleaseFacts { message: self.message.clone(), previous, ..facts };
        let plex = manifest.apply(facts.apply(PlexBuilder::new(self.key.clone()).tai(tai)));
        let release = build(&plex, b"", key)?;
        self.store(client, &release).map(|()| Switched { hash: release.hash(), is_new: true })
    }

    /// gc may have trimmed the release that they were taken from.
    fn check_groups(&self, client: &mut Client, manifest: &Manifest) -> Result<(), Error> {
        let hashes = Vec::from_iter(manifest.links.iter().map(|link| link.hash));
        let address = |&hash: &Hash| match hash.kind {
            Kind::Blob => hash.into(),
            _ => Version { coordinate: self.key.clone(), signer: None, tai: Tai::default(), hash }
                .into(),
        };
        let found = client.presence(&Vec::from_iter(hashes.iter().map(address)))?;
        let lost = found.iter().position(|presence| *presence == Presence::Lacking);
        lost.map_or(Ok(()), |place| Err(Error::PieceLost(hashes[place])))
    }

    fn store(&self, client: &mut Client, release: &Packet) -> Result<(), Error> {
        let mut if_tip = self.tip.as_ref().map_or(IfTip::None, |tip| IfTip::Is(tip.hash));
        let mut tip = None;
        for _ in 0..MAX_TRIES {
            let stored = match client.store_if(release, if_tip) {
                // It may have been stored, and then a second try succeeds too.
                Err(Error::Disconnected(_)) => client.store_if(release, if_tip),
                stored => stored,
            };
            if !stored.as_ref().is_err_and(Error::is_conflict) {
                return stored.map(drop);
            }
            tip = client.release_tip(&self.key, None)?;
            match tip.as_ref().and_then(|tip| tip.head().version()) {
                Some(part) if self.tip.is_none() && is_nested(&part) => {
                    if_tip = IfTip::Is(part.hash)
                }
                _ => break,
            }
        }
        Err(lost_to(tip.as_ref()))
    }
}

fn lost_to(tip: Option<&PacketHead>) -> Error {
    let live = tip.and_then(|tip| release_of(tip).ok().flatten());
    let live = live.map_or(String::new(), |live| format!(": {} is live", live.version.hash));
    Error::Refused(RefusalKind::Conflict.because(format_args!(
        "another deploy or rollback came first, so this one has changed nothing{live}"
    )))
}
