//! What an open stream may show, kept apart from the snapshot that it came from.

use super::grant::Principal;
use super::policy::{Operation, Policy};
use super::rules::Rules;
use crate::packet::Tai;
use crate::wire::Refusal;

#[derive(Debug, Clone)]
pub(crate) struct Visibility {
    /// `None` for ring0, which sees everything.
    pub(super) policy: Option<Policy>,
    /// When it must be worked out again although the rules are the same.
    pub(crate) expiry: Option<Tai>,
    pub(crate) rules_version: u64,
}

impl Visibility {
    pub(crate) fn shows(&self, address: &str) -> bool {
        self.policy.as_ref().is_none_or(|policy| policy.allows(Operation::List, address))
    }

    /// By the policy alone, which has the last word outside the group `repo`.
    pub(crate) fn lets_read(&self, address: &str) -> bool {
        self.policy.as_ref().is_none_or(|policy| policy.allows(Operation::Read, address))
    }

    pub(crate) fn shows_the_same_as(&self, other: &Self) -> bool {
        self.policy == other.policy
    }
}

impl Rules {
    pub(crate) fn visibility(&self, principal: &Principal) -> Result<Visibility, Refusal> {
        let grant = self.grant(principal)?;
        Ok(Visibility {
            policy: (!grant.is_ring0()).then(|| grant.policy.clone()),
            expiry: grant.expiry,
            rules_version: self.version(),
        })
    }
}
