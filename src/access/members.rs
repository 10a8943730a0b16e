//! Expands a group's member list through its delegations.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use bytes::Bytes;

use super::config::{ConfigKind, can_be_member, parse_member};
use super::source::Source;
use crate::packet::{Coordinate, Hash, Head, Layer, Selector, Urc, Verifier, Version};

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

type Address = (Coordinate, Selector);

/// The state of one expansion.
struct Walk<'a, S> {
    source: &'a S,
    expansion: Expansion,
    /// What each address has led to, so that it is read once.
    found: HashMap<Address, Option<Bytes>>,
    /// The fewest steps in which each list has been reached.
    depths: HashMap<Hash, usize>,
    /// The lines that led to no list when they were met. A shorter path may yet lead there.
    doubtful: Vec<(String, Option<Address>)>,
}

impl<S: Source> Walk<'_, S> {
    /// False if the list is new and past a limit.
    fn visit(&mut self, list: &Bytes, depth: usize) -> bool {
        let Some((head, version)) = Head::parse(list).ok().and_then(|it| Some((it, it.version()?)))
        else {
            return false;
        };
        let (lists, earlier) = (&mut self.expansion.lists, self.depths.get(&version.hash).copied());
        match earlier {
            Some(earlier) if earlier <= depth => return true,
            // Its own lines may now get further.
            Some(_) => {}
            None if depth > MAX_DEPTH || lists.len() >= MAX_LISTS => return false,
            None => lists.push(version.clone()),
        }
        self.depths.insert(version.hash, depth);
        let listed = head.headers().all("Member").flat_map(parse_member);
        for (verifier, tags) in listed.filter(|(key, _)| can_be_member(key)) {
            self.expansion.members.entry(verifier).or_default().extend(tags.map(String::from));
        }
        for line in head.headers().all("Member-Delegate") {
            let address = parse_delegate(line, version.coordinate.group(), version.signer);
            let is_taken = address.as_ref().is_some_and(|address| self.follow(address, depth + 1));
            if !is_taken && earlier.is_none() {
                self.doubtful.push((line.into(), address));
            }
        }
        true
    }

    fn follow(&mut self, address: &Address, depth: usize) -> bool {
        // Lines can name far more addresses than hold a list.
        if !self.found.contains_key(address) && self.found.len() >= MAX_ADDRESSES {
            return false;
        }
        let read = || {
            let list = self.source.tip(&address.0, &address.1);
            self.expansion.has_unreadable_list |= list.is_err();
            list.ok().flatten()
        };
        let list = self.found.entry(address.clone()).or_insert_with(read).clone();
        let is_taken = list.is_some_and(|list| self.visit(&list, depth));
        *self.expansion.addresses.entry(address.clone()).or_default() |= is_taken;
        is_taken
    }
}

impl Expansion {
    /// Goes depth first from the list whose head is `first`.
    pub(crate) fn of(first: Bytes, source: &impl Source) -> Self {
        let (expansion, found, depths, doubtful) = Default::default();
        let mut walk = Walk { source, expansion, found, depths, doubtful };
        walk.visit(&first, 0);
        let Walk { expansion, found, depths, doubtful, .. } = walk;
        let is_taken = |address: &Address| {
            let list = found.get(address).and_then(|list| Head::parse(list.as_ref()?).ok());
            list.is_some_and(|head| depths.contains_key(&head.hash()))
        };
        let unresolved =
            doubtful.into_iter().find(|(_, address)| !address.as_ref().is_some_and(is_taken));
        Self { unresolved: unresolved.map(|(line, _)| line), ..expansion }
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
