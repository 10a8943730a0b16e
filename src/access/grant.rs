//! What one principal may do under one snapshot of the rules.

use std::fmt;

use super::config::{ANYONE, RING0};
use super::join;
use super::policy::{Operation, Policy, Rule};
use super::rules::{Account, Group, Rules};
#[cfg(feature = "server")]
use crate::packet::Prefix;
use crate::packet::{Coordinate, Signer, Tai, Verifier};
#[cfg(feature = "server")]
use crate::sign::SecretKey;
use crate::wire::RefusalKind::{Busy, Forbidden, Internal, NotFound, Unauthorized};
use crate::wire::{OUT_OF_TOUCH, Refusal};

const IDENTITY: &str = "//repo/admin/identity//root/|/";
const ACCOUNTS: &str = "//repo/admin/ring1//";

/// Whom a request acts as.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Principal {
    Anyone,
    /// A signer who claims to be a member of an account.
    Ring1 {
        name: String,
        signer: Signer,
    },
    /// A signer who claims to be a member of a group.
    Ring2 {
        group: String,
        signer: Signer,
    },
    /// An account whose membership is taken for granted.
    Trusted {
        name: String,
    },
    /// Nothing may run as it before the claim has been checked.
    Requester(Box<JoinClaim>),
}

/// That a signer has asked to join under a name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct JoinClaim {
    pub(crate) name: String,
    pub(crate) signer: Verifier,
    /// Whom its envelope names.
    pub(crate) sender: Principal,
    policy: Policy,
}

impl Principal {
    /// The key that its rights rest on, if they rest on one.
    #[cfg(feature = "server")]
    pub(crate) fn signer(&self) -> Option<Signer> {
        match self {
            Self::Ring1 { signer, .. } | Self::Ring2 { signer, .. } => Some(*signer),
            Self::Anyone | Self::Trusted { .. } | Self::Requester(_) => None,
        }
    }
}

impl fmt::Display for Principal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Anyone => f.write_str(ANYONE),
            Self::Ring1 { name, .. } | Self::Trusted { name } => write!(f, "ring1:{name}"),
            Self::Ring2 { group, signer } => write!(f, "ring2:{group}|{signer}"),
            Self::Requester(claim) => claim.sender.fmt(f),
        }
    }
}

#[derive(Debug, Clone, Copy)]
enum Role<'a> {
    Ring0,
    Account,
    Anyone,
    Member(&'a str),
    /// Not a member of the group that the envelope names, and so treated as anyone.
    Outsider(&'a Group),
}

/// What decided a question of access.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Reason<'a> {
    /// A rule that comes before every policy.
    Fixed(&'static str),
    Rule(&'a Rule),
    NoRule,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Grant<'a> {
    role: Role<'a>,
    pub(super) policy: &'a Policy,
    /// The first time at which this grant changes by itself.
    pub(super) expiry: Option<Tai>,
}

fn has_expired(expiry: Option<Tai>) -> bool {
    expiry.is_some_and(|expiry| expiry <= Tai::now())
}

/// Not a refusal, or an edge would take it for a revoked right and withdraw what it has.
fn unreadable(name: &str) -> Refusal {
    Internal.because(format_args!("the configuration of '{name}' cannot be read"))
}

impl Rules {
    fn account(&self, name: &str) -> Result<&Account, Refusal> {
        let account = self.accounts.get(name).ok_or_else(|| {
            if self.unreadable_accounts.contains(name) {
                return unreadable(name);
            }
            Unauthorized.because(format_args!("no ring1 account '{name}'"))
        })?;
        if has_expired(account.expiry) {
            return Err(
                Unauthorized.because(format_args!("the ring1 account '{name}' has expired"))
            );
        }
        Ok(account)
    }

    pub(crate) fn grant<'a>(&'a self, principal: &'a Principal) -> Result<Grant<'a>, Refusal> {
        let (name, signer) = match principal {
            Principal::Anyone => (ANYONE, None),
            _ if self.current_until.as_ref().is_some_and(|until| until.has_passed()) => {
                return Err(Busy.because(format_args!(
                    "{OUT_OF_TOUCH}, so it serves only what anyone may read"
                )));
            }
            Principal::Trusted { name } => (name.as_str(), None),
            Principal::Ring1 { name, signer } => (name.as_str(), Some(signer)),
            Principal::Ring2 { group, signer } => return self.group_grant(group, *signer),
            Principal::Requester(claim) => {
                return Ok(Grant { role: Role::Account, policy: &claim.policy, expiry: None });
            }
        };
        if (name, signer) == (RING0, None) {
            return Ok(Grant { role: Role::Ring0, policy: Policy::empty(), expiry: None });
        }
        let account = self.account(name)?;
        let role = match name {
            ANYONE => Role::Anyone,
            _ if signer.is_some_and(|signer| !account.members.contains(signer)) => {
                return Err(Unauthorized.because("not a member"));
            }
            RING0 => Role::Ring0,
            _ => Role::Account,
        };
        Ok(Grant { role, policy: &account.policy, expiry: account.expiry })
    }

    /// `sender`, unless only a join request by `signer` could let it read or list `address`.
    #[cfg(feature = "server")]
    pub(crate) fn as_requester(
        &self,
        sender: Principal,
        signer: Verifier,
        operation: Operation,
        address: &str,
    ) -> Principal {
        let Some((name, _)) = join::split(address) else { return sender };
        let has_own_right = self.grant(&sender).is_ok_and(|grant| grant.allows(operation, address));
        match join::requester_policy(name, signer) {
            // Whoever asks with the anonymous key proves nothing.
            Some(_) if signer == SecretKey::anonymous().verifier() => sender,
            Some(policy) if !has_own_right && policy.allows(operation, address) => {
                Principal::Requester(JoinClaim { name: name.into(), signer, sender, policy }.into())
            }
            _ => sender,
        }
    }

    fn group_grant<'a>(&'a self, name: &'a str, signer: Signer) -> Result<Grant<'a>, Refusal> {
        let check_readable =
            || if self.unreadable_groups.contains(name) { Err(unreadable(name)) } else { Ok(()) };
        let Some(group) = self.groups.get(name) else {
            check_readable()?;
            return Err(NotFound.because(format_args!("ring2 setup '{name}'")));
        };
        if has_expired(group.expiry) {
            return Err(Unauthorized.because(format_args!("the ring2 group '{name}' has expired")));
        }
        if signer.verifier().is_some_and(|verifier| group.members.members.contains_key(&verifier)) {
            return Ok(Grant {
                role: Role::Member(name),
                policy: &group.policy,
                expiry: group.expiry,
            });
        }
        check_readable()?;
        if self.unreadable_accounts.contains(ANYONE) {
            return Err(unreadable(ANYONE));
        }
        let anyone = self.account(ANYONE).ok();
        let expiry = group.expiry.into_iter().chain(anyone.and_then(|anyone| anyone.expiry)).min();
        Ok(Grant {
            role: Role::Outsider(group),
            policy: anyone.map_or(Policy::empty(), |anyone| &anyone.policy),
            expiry,
        })
    }
}

impl<'a> Grant<'a> {
    pub(crate) fn is_ring0(&self) -> bool {
        matches!(self.role, Role::Ring0)
    }

    pub(crate) fn is_anyone(&self) -> bool {
        matches!(self.role, Role::Anyone | Role::Outsider(_))
    }

    /// Whether two versions of one key can get different answers.
    pub(crate) fn tells_versions_apart(&self) -> bool {
        self.policy.has_selectors()
    }

    /// `address` is the text of a prefix or of a versioned coordinate.
    pub(crate) fn decide(&self, operation: Operation, address: &str) -> (bool, Reason<'a>) {
        let in_accounts = address.strip_prefix(ACCOUNTS);
        let is_auth = || {
            in_accounts
                .and_then(|rest| rest.split_once('/'))
                .is_some_and(|(_, rest)| rest.starts_with("auth/|/"))
        };
        let is_join_reply =
            || join::split(address).is_some_and(|(_, rest)| rest.starts_with("reply/|/"));
        let is_list_of = |group: &str| {
            let rest = address.strip_prefix("//").and_then(|rest| rest.strip_prefix(group));
            rest.is_some_and(|rest| rest.starts_with("/admin/members//root/|/"))
        };
        let (allows, fixed) = match (self.role, operation) {
            (Role::Ring0, _) => (true, "ring0 may do everything"),
            (_, Operation::Read) if address.starts_with(IDENTITY) => {
                (true, "everyone may read the identity")
            }
            (_, Operation::Write) if in_accounts.is_some() => {
                (false, "only ring0 may write accounts")
            }
            (_, Operation::Write) if self.is_anyone() && is_join_reply() => {
                (false, "anyone may ask to join, and not answer")
            }
            (_, Operation::Read) if is_auth() => {
                (false, "only ring0 may read an account's auth packet")
            }
            (Role::Member(group), Operation::Read) if is_list_of(group) => {
                (true, "members may read their group's member lists")
            }
            _ => {
                return self
                    .policy
                    .decide(operation, address)
                    .map_or((false, Reason::NoRule), |(rule, allows)| {
                        (allows, Reason::Rule(rule))
                    });
            }
        };
        (allows, Reason::Fixed(fixed))
    }

    pub(crate) fn allows(&self, operation: Operation, address: &str) -> bool {
        self.decide(operation, address).0
    }

    /// Whether `operation` is allowed on at least one version that `coordinate` could have.
    pub(crate) fn allows_some_version(
        &self,
        operation: Operation,
        coordinate: &Coordinate,
    ) -> bool {
        let versions = format!("{coordinate}/|/");
        let narrower = self.policy.prefixes().filter(|prefix| prefix.starts_with(&versions));
        narrower.chain([versions.as_str()]).any(|address| self.allows(operation, address))
    }

    /// `prefix`, and each address under it at which a decision can change.
    #[cfg(feature = "server")]
    fn boundaries_under(&self, prefix: &Prefix) -> Vec<String> {
        let own_lists = match self.role {
            Role::Member(group) => Some(format!("//{group}/admin/members//root/|/")),
            _ => None,
        };
        let all = self.policy.prefixes().chain([prefix.as_str(), IDENTITY]).map(String::from);
        all.chain(own_lists).filter(|address| prefix.covers(address)).collect()
    }

    /// Whether the policy lets it read anything under `prefix`.
    #[cfg(feature = "server")]
    pub(crate) fn reads_something_under(&self, prefix: &Prefix) -> bool {
        let is_readable = |address: &String| self.policy.allows(Operation::Read, address);
        self.is_ring0() || self.boundaries_under(prefix).iter().any(is_readable)
    }

    #[cfg(feature = "server")]
    pub(crate) fn lists_all_it_reads_under(&self, prefix: &Prefix) -> bool {
        self.boundaries_under(prefix).iter().all(|address| {
            !self.allows(Operation::Read, address) || self.allows(Operation::List, address)
        })
    }

    pub(crate) fn check(&self, operation: Operation, address: &str) -> Result<(), Refusal> {
        if self.allows(operation, address) {
            Ok(())
        } else {
            Err(self.refusal(format_args!("no {operation} access to {address}")))
        }
    }

    /// A bare Blob has no coordinate, so storing one needs some write grant outside group `repo`.
    pub(crate) fn check_may_store_blobs(&self) -> Result<(), Refusal> {
        if self.is_ring0() || self.policy.allows_some_content() {
            Ok(())
        } else {
            Err(self.refusal("no write access outside group 'repo'"))
        }
    }

    pub(crate) fn check_ring0(&self, what: impl fmt::Display) -> Result<(), Refusal> {
        if self.is_ring0() {
            Ok(())
        } else {
            Err(self.refusal(format_args!("only ring0 may {what}")))
        }
    }

    pub(crate) fn refusal(&self, detail: impl fmt::Display) -> Refusal {
        match self.role {
            Role::Outsider(group) => Unauthorized
                .because(group.members.failure().unwrap_or_else(|| "not a member".into())),
            _ => Forbidden.because(detail),
        }
    }
}
