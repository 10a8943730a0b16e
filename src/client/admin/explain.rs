//! Asks the server's own engine what an identity may do, and why.

use std::cell::RefCell;

use bytes::Bytes;

use super::config::if_present;
use super::{Admin, AdminError, Operation, Result};
use crate::access::{ANYONE, ConfigKind, Grant, Principal, Reason, Rules, Source, Unreadable};
use crate::client::Client;
use crate::packet::{Coordinate, Kind, Prefix, Selector, Signer, Urc, Verifier};

const OPERATIONS: [Operation; 3] = [Operation::Read, Operation::Write, Operation::List];

/// Whose rights are in question.
#[derive(Debug, Clone)]
pub enum Subject {
    Anyone,
    /// One key in an account, or any of its members.
    Account(String, Option<Signer>),
    Group(String, Verifier),
}

#[derive(Debug)]
pub struct Verdict {
    pub operation: Operation,
    pub is_allowed: bool,
    /// The rule that decided, if one did.
    pub rule: Option<String>,
    pub reason: String,
}

#[derive(Debug)]
pub struct Explanation {
    pub verdicts: [Verdict; 3],
    /// Single versions under the address may get other answers.
    pub may_vary_by_version: bool,
}

/// Keeps the first failure, which voids the answer.
struct Remote<'a> {
    client: RefCell<&'a mut Client>,
    failure: RefCell<Option<AdminError>>,
}

impl Source for Remote<'_> {
    fn tip(
        &self,
        coordinate: &Coordinate,
        selector: &Selector,
    ) -> std::result::Result<Option<Bytes>, Unreadable> {
        let mut failure = self.failure.borrow_mut();
        if failure.is_none() {
            let address = Urc::Name(coordinate.clone(), *selector);
            match if_present(self.client.borrow_mut().headers(&address)) {
                Ok(head) => return Ok(head.map(|head| head.bytes().to_vec().into())),
                Err(error) => *failure = Some(error),
            }
        }
        Err(Unreadable)
    }
}

enum Target {
    Blob,
    /// What is checked for read and write, and what is checked for list.
    Named {
        versions: String,
        folder: String,
        is_one_version: bool,
    },
}

impl Admin {
    /// `address` is a URC or a prefix.
    pub fn explain(&mut self, subject: Subject, address: &str) -> Result<Explanation> {
        let target = self.target(address)?;
        let principal = match subject {
            Subject::Anyone => Principal::Anyone,
            Subject::Account(name, None) => Principal::Trusted { name },
            Subject::Account(name, Some(signer)) => Principal::Ring1 { name, signer },
            Subject::Group(group, key) => Principal::Ring2 { group, signer: Signer::Hsb3(key) },
        };
        let rules = self.rules_for(&principal)?;
        let grant = match rules.grant(&principal) {
            Ok(grant) => grant,
            Err(refusal) => {
                let reason = || refusal.detail.clone();
                let deny = |operation| plain(operation, false, reason());
                return Ok(Explanation {
                    verdicts: OPERATIONS.map(deny),
                    may_vary_by_version: false,
                });
            }
        };
        let mut verdicts = OPERATIONS.map(|operation| decide(grant, operation, &target));
        if matches!(principal, Principal::Ring2 { .. }) && grant.is_anyone() {
            for verdict in &mut verdicts {
                verdict.reason += " (as anyone: the key is not a member)";
            }
        }
        let is_many = matches!(target, Target::Named { is_one_version: false, .. });
        let may_vary_by_version = is_many && !grant.is_ring0() && grant.tells_versions_apart();
        Ok(Explanation { verdicts, may_vary_by_version })
    }

    fn target(&mut self, address: &str) -> Result<Target> {
        let one = |text: String| Target::Named {
            versions: text.clone(),
            folder: text,
            is_one_version: true,
        };
        if address.starts_with("////") {
            let urc = address.parse()?;
            if matches!(urc, Urc::Hash(hash) if hash.kind == Kind::Blob) {
                return Ok(Target::Blob);
            }
            let version = self.client.headers(&urc)?.head().version();
            return Ok(version.map_or(Target::Blob, |version| one(version.to_string())));
        }
        let folder = Prefix::folder(address)?.to_string();
        let versions = match address.parse() {
            Ok(Urc::Name(_, selector)) if selector.hash.is_some() => return Ok(one(folder)),
            Ok(Urc::Name(at, selector)) if !address.ends_with('/') => format!("{at}{selector}"),
            _ => folder.clone(),
        };
        Ok(Target::Named { versions, folder, is_one_version: false })
    }

    /// Reads only what bears on `principal`.
    fn rules_for(&mut self, principal: &Principal) -> Result<Rules> {
        let kind = match principal {
            Principal::Anyone | Principal::Requester(_) => ConfigKind::AccountAuth(ANYONE),
            Principal::Ring1 { name, .. } | Principal::Trusted { name } => {
                ConfigKind::AccountAuth(name)
            }
            Principal::Ring2 { group, .. } => ConfigKind::GroupAuth(group),
        };
        kind.coordinate()?;
        let mut rules = Rules::new(self.repository);
        let remote = Remote { client: RefCell::new(&mut self.client), failure: RefCell::default() };
        rules.reload(kind, &remote);
        if matches!(kind, ConfigKind::GroupAuth(_))
            && rules.grant(principal).is_ok_and(|grant| grant.is_anyone())
        {
            rules.reload(ConfigKind::AccountAuth(ANYONE), &remote);
        }
        remote.failure.into_inner().map_or(Ok(rules), Err)
    }
}

fn plain(operation: Operation, is_allowed: bool, reason: impl Into<String>) -> Verdict {
    Verdict { operation, is_allowed, rule: None, reason: reason.into() }
}

fn decide(grant: Grant<'_>, operation: Operation, target: &Target) -> Verdict {
    let address = match (target, operation) {
        (Target::Named { folder, .. }, Operation::List) => folder,
        (Target::Named { versions, .. }, _) => versions,
        (Target::Blob, Operation::Read) => {
            return plain(operation, true, "a Blob is readable by whoever knows its hash");
        }
        (Target::Blob, Operation::Write) => {
            let is_allowed = grant.check_may_store_blobs().is_ok();
            return plain(operation, is_allowed, "a Blob takes any write access outside //repo/");
        }
        (Target::Blob, Operation::List) => return plain(operation, false, "a Blob is not listed"),
    };
    match grant.decide(operation, address) {
        (is_allowed, Reason::Fixed(reason)) => plain(operation, is_allowed, reason),
        (is_allowed, Reason::NoRule) => plain(operation, is_allowed, "no rule decides"),
        (is_allowed, Reason::Rule(rule)) => Verdict {
            rule: Some(rule.to_string()),
            ..plain(operation, is_allowed, format!("rule {rule}"))
        },
    }
}
