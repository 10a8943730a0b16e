//! What takes the space under a prefix, found through listings and heads alone.

use std::collections::HashMap;

use super::{Client, Error};
use crate::packet::{Coordinate, Hash, Head, Kind, Manifest, Prefix, Tai, Urc, Version};

/// The size of the versions under one name.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// A prefix one level below the one asked for, or the coordinate that is that prefix itself.
    pub name: String,
    /// Whole packets, and the content that manifests describe. A Seal adds only its own lines.
    /// Data that several versions share counts for each of them.
    pub bytes: u64,
    /// The part of `bytes` that belongs to no tip.
    pub old_bytes: u64,
    /// How many Plexes there are, sealed or not.
    pub versions: u64,
    /// How many listed versions are left out, because this identity may not read them.
    pub unreadable: u64,
}

/// A key's tip, which is a Plex with all its Seals and inner manifests.
struct Tip {
    plex: Hash,
    bytes: u64,
    inner_manifests: Vec<Hash>,
}

impl Client {
    /// The usage of each child of `prefix`, largest first. Memory depends on the number of
    /// children, and not on what lies below them.
    ///
    /// ```
    /// # let _server = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/example.rs"));
    /// use hppr::client::{Client, Options};
    /// use hppr::packet::PlexBuilder;
    ///
    /// let mut client = Client::connect_to_folder("hppr-data".as_ref(), None, Options::default())?;
    /// client.store(&PlexBuilder::new("//u/notes//hi".parse()?).build(b"hello")?)?;
    /// client.store(&PlexBuilder::new("//u/photos//cat".parse()?).build(&[0; 5000])?)?;
    ///
    /// let children = client.usage(&"//u/".parse()?)?;
    /// assert_eq!(children[0].name, "//u/photos/");
    /// assert!(children[0].bytes > 5000);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn usage(&mut self, prefix: &Prefix) -> Result<Vec<Usage>, Error> {
        if prefix.as_str().contains('|') {
            return Err(Error::input(format!(
                "{prefix} picks versions: leave out its part from '|'"
            )));
        }
        let (mut children, mut after) = (Vec::new(), None);
        loop {
            let (mut page, has_more) = self.version_page(prefix, after.as_ref())?;
            self.measure_page(prefix, &page, &mut children)?;
            after = page.pop();
            if !has_more {
                break;
            }
        }
        if children.is_empty() {
            return Err(Error::EmptyPrefix(prefix.clone()));
        }
        children.sort_by_key(|child| std::cmp::Reverse(child.bytes));
        Ok(children)
    }

    fn measure_page(
        &mut self,
        prefix: &Prefix,
        page: &[Version],
        children: &mut Vec<Usage>,
    ) -> Result<(), Error> {
        let tips = self.tips_of(page)?;
        let as_tip = |version: &Version| {
            tips.get(&version.coordinate).filter(|tip| tip.plex == version.hash)
        };
        let others = page.iter().filter(|version| as_tip(version).is_none());
        let mut heads = self.headers_many(others.cloned().map(Urc::from));
        for version in page {
            let child = child_for(prefix, &version.coordinate, children);
            let (bytes, is_tip) = match as_tip(version) {
                Some(tip) => (tip.bytes, true),
                None => match heads.next().ok_or_else(Error::closed)? {
                    Ok(head) => {
                        let (head, tip) = (head.head(), tips.get(&version.coordinate));
                        (added_bytes(&head), tip.is_some_and(|tip| tip.includes(&head)))
                    }
                    Err(error) => {
                        ignore_denial(error)?;
                        child.unreadable += 1;
                        continue;
                    }
                },
            };
            // A manifest may claim any length.
            child.bytes = child.bytes.saturating_add(bytes);
            child.old_bytes = child.old_bytes.saturating_add(if is_tip { 0 } else { bytes });
            child.versions += u64::from(version.signer.is_none());
        }
        Ok(())
    }

    fn tips_of<'v>(&mut self, page: &'v [Version]) -> Result<HashMap<&'v Coordinate, Tip>, Error> {
        let mut keys: Vec<_> = page.iter().map(|version| &version.coordinate).collect();
        keys.dedup();
        let heads = self.headers_many(keys.iter().map(|&key| Urc::from(key.clone())));
        let mut tips = HashMap::new();
        for (&key, head) in keys.iter().zip(heads) {
            match head {
                Ok(head) => tips.extend(Tip::of(&head.head()).map(|tip| (key, tip))),
                Err(error) => ignore_denial(error)?,
            }
        }
        Ok(tips)
    }
}

impl Tip {
    fn of(head: &Head<'_>) -> Option<Self> {
        let links = Manifest::from_head(head).ok().flatten().unwrap_or_default().links;
        let linked = links.iter().map(|link| link.hash);
        let inner_manifests = linked.filter(|hash| hash.kind == Kind::Plex).collect();
        Some(Self { plex: head.plex?.hash, bytes: plex_bytes(head), inner_manifests })
    }

    fn includes(&self, head: &Head<'_>) -> bool {
        head.plex
            .is_some_and(|plex| plex.hash == self.plex || self.inner_manifests.contains(&plex.hash))
    }
}

/// One version that is hidden, or was detached a moment ago, does not spoil the count.
fn ignore_denial(error: Error) -> Result<(), Error> {
    let is_hidden = error.refusal_kind() == Some(crate::wire::RefusalKind::Forbidden);
    if is_hidden || error.is_absent() { Ok(()) } else { Err(error) }
}

/// A Seal's Plex is listed as a version of its own.
fn added_bytes(head: &Head<'_>) -> u64 {
    if head.seal.is_some() { head.offset_of(Kind::Plex) as u64 } else { plex_bytes(head) }
}

fn plex_bytes(head: &Head<'_>) -> u64 {
    // An inner manifest's content is a part of the outermost one's.
    let is_inner =
        head.is_deletion_mark() && head.plex.is_some_and(|plex| plex.tai == Tai::default());
    let manifest = Manifest::from_head(head).ok().flatten().filter(|_| !is_inner);
    let packet_bytes = (head.frame.total_len() - head.offset_of(Kind::Plex)) as u64;
    packet_bytes.saturating_add(manifest.map_or(0, |manifest| manifest.total_len()))
}

/// Listings are sorted, so the child is the last one or a new one.
fn child_for<'c>(prefix: &Prefix, key: &Coordinate, children: &'c mut Vec<Usage>) -> &'c mut Usage {
    let path = format!("{key}/");
    let start = prefix.as_str().len() - prefix.open_segment().len();
    let segment_len = path.get(start..).and_then(|rest| rest.find('/'));
    let name = segment_len.map_or(key.as_str(), |len| &path[..=start + len]);
    if children.last().is_none_or(|child| child.name != name) {
        children.push(Usage { name: name.into(), ..Usage::default() });
    }
    children.last_mut().expect("a child was pushed if there was none")
}
