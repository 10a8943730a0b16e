//! The configuration in force, as one immutable snapshot.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;

use super::config::{ConfigKind, Identity, RING0, parse_auth, parse_policy, parse_signers};
use super::deadline::Deadline;
use super::members::Expansion;
use super::policy::Policy;
use super::source::{Source, Unreadable};
use crate::packet::{
    Coordinate, Head, Headers, Layer, PacketError, Selector, Signer, Tai, Verifier, Version,
};
use crate::sign::SecretKey;

#[derive(Debug)]
pub(super) struct Account {
    pub(super) expiry: Option<Tai>,
    pub(super) members: HashSet<Signer>,
    pub(super) policy: Policy,
}

#[derive(Debug)]
pub(super) struct Group {
    pub(super) expiry: Option<Tai>,
    pub(super) members: Expansion,
    pub(super) policy: Policy,
}

#[derive(Debug, Clone)]
pub(crate) struct Rules {
    repository: Verifier,
    version: u64,
    pub(crate) identity: Identity,
    pub(super) accounts: HashMap<String, Arc<Account>>,
    pub(super) groups: HashMap<String, Arc<Group>>,
    /// Those of which some part could not be read. That part grants nothing.
    pub(super) unreadable_accounts: HashSet<String>,
    pub(super) unreadable_groups: HashSet<String>,
    is_identity_unreadable: bool,
    /// After this they may have changed elsewhere, and hold only for `anyone`.
    pub(crate) current_until: Option<Arc<Deadline>>,
}

impl Rules {
    /// Rules under which nobody may do anything. Only what `repository` sealed will change them.
    pub(crate) fn new(repository: Verifier) -> Self {
        Self {
            repository,
            version: 0,
            identity: Identity::default(),
            accounts: HashMap::new(),
            groups: HashMap::new(),
            unreadable_accounts: HashSet::new(),
            unreadable_groups: HashSet::new(),
            is_identity_unreadable: false,
            current_until: None,
        }
    }

    /// Grows with each change.
    pub(crate) fn version(&self) -> u64 {
        self.version
    }

    /// Whether a Seal by `signer` at `coordinate` has any bearing on these rules.
    pub(crate) fn depends_on(&self, coordinate: &Coordinate, signer: Verifier) -> bool {
        let names_it = |(list, selector): &(Coordinate, Selector)| {
            list == coordinate && selector.layer == Layer::SealBy(signer)
        };
        signer == self.repository
            || self.groups.values().any(|group| group.members.addresses.keys().any(names_it))
    }

    /// Whether the repository's own key sealed this version, which makes it ring0's word.
    pub(crate) fn is_own(&self, version: &Version) -> bool {
        version.signer == Some(self.repository)
    }

    /// The addresses that lists in force delegate to, of those that could name this version.
    pub(crate) fn delegations_to(&self, version: &Version) -> impl Iterator<Item = &Selector> {
        let addresses = self.groups.values().flat_map(|group| group.members.addresses.keys());
        addresses.filter_map(|(list, selector)| {
            let is_named = *list == version.coordinate
                && version.signer.is_some_and(|signer| selector.layer == Layer::SealBy(signer))
                && selector.hash.is_none_or(|hash| hash == version.hash);
            is_named.then_some(selector)
        })
    }

    /// Whether all the configuration that these rules rest on could be read.
    pub(crate) fn is_complete(&self) -> bool {
        self.unreadable_accounts.is_empty()
            && self.unreadable_groups.is_empty()
            && !self.is_identity_unreadable
    }

    /// Tries again what could not be read.
    pub(crate) fn reload_unreadable(&mut self, source: &impl Source) {
        if self.is_identity_unreadable {
            self.reload(ConfigKind::Identity, source);
        }
        for name in self.unreadable_accounts.clone() {
            self.reload(ConfigKind::AccountAuth(&name), source);
        }
        for name in self.unreadable_groups.clone() {
            self.reload(ConfigKind::GroupAuth(&name), source);
        }
    }

    fn delegating_to(&self, list: &Coordinate) -> impl Iterator<Item = &String> {
        let names_it =
            move |group: &Group| group.members.addresses.keys().any(|address| address.0 == *list);
        self.groups.iter().filter(move |(_, group)| names_it(group)).map(|(name, _)| name)
    }

    /// Reads again what depends on this configuration, and nothing else.
    pub(crate) fn reload(&mut self, kind: ConfigKind<'_>, source: &impl Source) {
        self.version += 1;
        match kind {
            ConfigKind::Identity => {
                let identity = self.read(kind, source, Identity::parse);
                self.is_identity_unreadable = identity.is_err();
                if let Ok(identity) = identity {
                    self.identity = identity.unwrap_or_default();
                }
            }
            ConfigKind::AccountAuth(name)
            | ConfigKind::AccountMembers(name)
            | ConfigKind::AccountPolicy(name) => self.reload_account(name, source),
            ConfigKind::GroupAuth(name) | ConfigKind::GroupPolicy(name) => {
                self.reload_group(name, source)
            }
            ConfigKind::GroupMembers(name) => {
                let delegating =
                    kind.coordinate().map(|list| self.delegating_to(&list).cloned().collect());
                let mut names: HashSet<String> = delegating.unwrap_or_default();
                names.insert(name.into());
                names.iter().for_each(|name| self.reload_group(name, source));
            }
        }
    }

    fn in_force(
        &self,
        kind: ConfigKind<'_>,
        source: &impl Source,
    ) -> Result<Option<Bytes>, Unreadable> {
        let selector = Layer::SealBy(self.repository).into();
        kind.coordinate().map_or(Ok(None), |coordinate| source.tip(&coordinate, &selector))
    }

    fn read<T>(
        &self,
        kind: ConfigKind<'_>,
        source: &impl Source,
        parse: impl FnOnce(Headers<'_>) -> Result<T, PacketError>,
    ) -> Result<Option<T>, Unreadable> {
        let head = self.in_force(kind, source)?;
        Ok(head.and_then(|head| parse(Head::parse(&head).ok()?.headers()).ok()))
    }

    fn reload_account(&mut self, name: &str, source: &impl Source) {
        self.accounts.remove(name);
        self.unreadable_accounts.remove(name);
        if self.load_account(name, source).is_err() {
            self.unreadable_accounts.insert(name.into());
        }
    }

    fn load_account(&mut self, name: &str, source: &impl Source) -> Result<(), Unreadable> {
        let auth = self.read(ConfigKind::AccountAuth(name), source, |headers| {
            let token = headers
                .get("Ring1-Secret-Token")
                .and_then(|line| line.split(' ').find(|word| !word.is_empty()));
            let key =
                token.and_then(|token| SecretKey::from_token(token, name, self.repository).ok());
            Ok((parse_auth(headers, "Ring1", name)?, key.map(|key| Signer::Hsb3(key.verifier()))))
        })?;
        let Some((expiry, token_key)) = auth else { return Ok(()) };
        let listed = self.read(ConfigKind::AccountMembers(name), source, parse_signers)?;
        let members = listed.into_iter().flatten().chain(token_key).collect();
        let policy = self
            .read(ConfigKind::AccountPolicy(name), source, |headers| parse_policy(headers, None));
        // ring0 needs no policy, and must be able to repair its own.
        if policy.is_ok() || name == RING0 {
            let policy = policy.clone().ok().flatten().unwrap_or_default();
            self.accounts.insert(name.into(), Arc::new(Account { expiry, members, policy }));
        }
        policy.map(drop)
    }

    fn reload_group(&mut self, name: &str, source: &impl Source) {
        self.groups.remove(name);
        self.unreadable_groups.remove(name);
        if self.load_group(name, source).is_err() {
            self.unreadable_groups.insert(name.into());
        }
    }

    fn load_group(&mut self, name: &str, source: &impl Source) -> Result<(), Unreadable> {
        let auth = self.read(ConfigKind::GroupAuth(name), source, |headers| {
            parse_auth(headers, "Ring2", name)
        })?;
        let Some(expiry) = auth.filter(|_| name != "repo") else { return Ok(()) };
        let root = self.in_force(ConfigKind::GroupMembers(name), source)?;
        let members = root.map(|list| Expansion::of(list, source)).unwrap_or_default();
        let policy = self.read(ConfigKind::GroupPolicy(name), source, |headers| {
            parse_policy(headers, Some(name))
        })?;
        // The members of the lists that could be read keep their rights.
        let outcome = if members.has_unreadable_list { Err(Unreadable) } else { Ok(()) };
        let group = Group { expiry, members, policy: policy.unwrap_or_default() };
        self.groups.insert(name.into(), Arc::new(group));
        outcome
    }

    /// Whether `signer` is among an account's members.
    pub(crate) fn has_member(&self, account: &str, signer: Signer) -> bool {
        self.accounts.get(account).is_some_and(|account| account.members.contains(&signer))
    }
}
