//! Expands a group's member list through its delegations.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use bytes::Bytes;

use super::config::{ConfigKind, can_be_member, parse_member};
use super::source::Source;
use crate::packet::{Coordinate, Head, Layer, Selector, Urc, Verifier, Version};

const MAX_DEPTH: usize = 8;
const MAX_LISTS: usize = 1024;
const MAX_ADDRESSES: usize = 8 * MAX_LISTS;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Expansion {
    /// Each member with its tags.
    pub(crate) members: BTreeMap<Verifier, BTreeSet<String>>,
    /// The first `Member-Delegate` line that admitted nobody.
    unresolved: Option<String>,
    pub(crate) has_unreadable_list: bool,
    /// The lists that were read, the first one first.
    pub(crate) lists: Vec<Version>,
    /// Every address that a line names, and whether a list was taken from it.
    pub(crate) addresses: HashMap<(Coordinate, Selector), bool>,
}

impl Expansion {
    /// Goes breadth first from the list whose head is `first`.
    pub(crate) fn of(first: Bytes, source: &impl Source) -> Self {
        let mut expansion = Self::default();
        let mut queue = VecDeque::new();
        expansion.enqueue(&mut queue, first, 0);
        while let Some((bytes, version, depth)) = queue.pop_front() {
            let headers = Head::parse(&bytes).map(|head| head.headers()).unwrap_or_default();
            let listed = headers.all("Member").flat_map(parse_member);
            for (verifier, tags) in listed.filter(|(key, _)| can_be_member(key)) {
                expansion.members.entry(verifier).or_default().extend(tags.map(String::from));
            }
            for line in headers.all("Member-Delegate") {
                let address = parse_delegate(line, version.coordinate.group(), version.signer);
                let is_resolved = address.is_some_and(|address| {
                    if let Some(&was_taken) = expansion.addresses.get(&address) {
                        return was_taken;
                    }
                    // Lines can name far more addresses than hold a list.
                    if expansion.addresses.len() >= MAX_ADDRESSES {
                        return false;
                    }
                    let list = source.tip(&address.0, &address.1);
                    expansion.has_unreadable_list |= list.is_err();
                    let list = list.ok().flatten();
                    let is_taken =
                        list.is_some_and(|list| expansion.enqueue(&mut queue, list, depth + 1));
                    expansion.addresses.insert(address, is_taken);
                    is_taken
                });
                if !is_resolved {
                    expansion.unresolved.get_or_insert_with(|| line.into());
                }
            }
        }
        expansion
    }

    /// False if the list is new and past a limit.
    fn enqueue(
        &mut self,
        queue: &mut VecDeque<(Bytes, Version, usize)>,
        list: Bytes,
        depth: usize,
    ) -> bool {
        let Some(version) = Head::parse(&list).ok().and_then(|head| head.version()) else {
            return false;
        };
        if self.lists.iter().any(|seen| seen.hash == version.hash) {
            return true;
        }
        let fits = depth <= MAX_DEPTH && self.lists.len() < MAX_LISTS;
        if fits {
            self.lists.push(version.clone());
            queue.push_back((list, version, depth));
        }
        fits
    }

    /// What to tell a caller if some line is unresolved.
    pub(crate) fn failure(&self) -> Option<String> {
        self.unresolved
            .as_ref()
            .map(|line| format!("MEMBERS resolution failed at 'Member-Delegate: {line}'"))
    }
}

/// Reads `[<group>]|[<verifier>[/<tai>/<hash>]]`. A line with modifiers gives `None`.
pub(crate) fn parse_delegate(
    line: &str,
    own_group: &str,
    own_signer: Option<Verifier>,
) -> Option<(Coordinate, Selector)> {
    let (group, list) = line.split_once('|')?;
    let group = if group.is_empty() { own_group } else { group };
    let coordinate = ConfigKind::GroupMembers(group).coordinate().ok()?;
    let selector = match list.matches('/').count() {
        0 if list.is_empty() => Layer::SealBy(own_signer?).into(),
        0 => Layer::SealBy(list.parse().ok()?).into(),
        2 => match format!("{coordinate}/|/seal/{list}").parse() {
            Ok(Urc::Name(_, selector)) if selector.hash.is_some() => selector,
            _ => return None,
        },
        _ => return None,
    };
    Some((coordinate, selector))
}

#[test]
fn a_stored_list_does_not_make_the_anonymous_key_a_member() {
    use crate::packet::{PlexBuilder, Signer};
    use crate::sign::SecretKey;
    struct Empty;
    impl Source for Empty {
        fn tip(
            &self,
            _: &Coordinate,
            _: &Selector,
        ) -> Result<Option<Bytes>, super::source::Unreadable> {
            Ok(None)
        }
    }
    let [anonymous, other] =
        [SecretKey::anonymous(), &SecretKey::generate()].map(SecretKey::verifier);
    let list = PlexBuilder::new("//lab/admin/members//root".parse().unwrap());
    let list = list.header("Member", anonymous).header("Member", other).build(b"").unwrap();
    assert_eq!(
        Vec::from_iter(Expansion::of(list.bytes().clone(), &Empty).members.into_keys()),
        [other]
    );
    assert_eq!(super::config::parse_signers(list.head().headers()).unwrap(), [Signer::Hsb3(other)]);
}
